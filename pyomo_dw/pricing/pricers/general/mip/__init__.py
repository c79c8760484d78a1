"""A compiled branch-and-cut for one block. `solver.py` is the way in."""
