"""Network blocks, priced as shortest paths."""
