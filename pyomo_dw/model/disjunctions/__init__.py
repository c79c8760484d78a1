"""Disjunctions and logic, as rows."""
