"""Scaling and reductions that keep the blocks, and the way back from them."""
