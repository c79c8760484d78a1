"""Branching rules. Each maps a fractional mix to candidates; `selection` picks among them."""
