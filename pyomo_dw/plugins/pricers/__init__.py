"""Pricing by the user's own solvers and functions, here or on a Dask cluster."""
