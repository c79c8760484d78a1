"""Piecewise-linear functions, however they are spelled. `ordered_sets.py` is the way in."""
