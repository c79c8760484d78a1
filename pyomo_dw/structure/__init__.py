"""Blocks and linking rows: finding them, checking them, storing them."""
