"""Blocks of no known kind."""
