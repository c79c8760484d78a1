"""A Lagrangian tree on set-ups, priced by the volume algorithm, for network design and its kin."""
