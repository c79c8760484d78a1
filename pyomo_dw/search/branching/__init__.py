"""Branching rules. Each maps a master solution to candidates; `selection` picks among them."""
