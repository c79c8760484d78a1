"""The tree, its branching rules and primal heuristics, and the methods built on them."""
