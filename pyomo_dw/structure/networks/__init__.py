"""Reading rows as the nodes of a network. Detection, unfolding and pricing share it."""
