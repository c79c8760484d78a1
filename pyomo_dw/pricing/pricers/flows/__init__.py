"""Flow blocks: lot sizing and shortest paths."""
