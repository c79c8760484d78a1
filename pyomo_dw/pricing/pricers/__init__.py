"""A folder per kind of block: what recognises it, and the algorithm that solves it."""
