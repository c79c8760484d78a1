"""On/off units: binaries that form a small automaton, and one output that ramps."""
