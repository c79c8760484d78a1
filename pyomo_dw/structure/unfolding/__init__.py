"""Unfolding: a block that is a flow of several paths or routes becomes that many copies of one.

Each variable of the block is then the sum of its copies. Since the copies are alike, one set of
columns and a count stand for them all, and the master sees a group of identical blocks.
"""
