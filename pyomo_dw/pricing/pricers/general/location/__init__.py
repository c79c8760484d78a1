"""Blocks in which set-ups feed demands through a network, priced as facility location."""
