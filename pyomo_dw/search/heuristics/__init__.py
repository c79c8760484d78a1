"""Primal heuristics, and the schedule that runs them."""
