"""Ordinary Pyomo models with synthetic data. Each module has `build(size, seed)`."""
