"""Cutting planes for the master: a file per separator."""
