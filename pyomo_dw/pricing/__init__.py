"""Subproblem solvers: costs and bounds in, columns and a proved bound out."""
