"""Production optimisation for a synthetic oil field shaped like Troll C. See docs/troll.md."""
