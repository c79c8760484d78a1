"""Scenario blocks: a few linked binaries, and the recourse to them."""
