"""Automatic Dantzig-Wolfe decomposition and branch-and-price for Pyomo."""
