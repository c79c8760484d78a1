"""Primal heuristics. Each takes the context and a node's relaxation, and offers what it finds."""
