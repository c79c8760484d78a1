"""Benders decomposition, for blocks that a few first-stage variables hold together."""
