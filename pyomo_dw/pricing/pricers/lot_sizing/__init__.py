"""Single-item lot sizing."""
