"""A tree on the set-ups of a network design, started by the volume algorithm."""
