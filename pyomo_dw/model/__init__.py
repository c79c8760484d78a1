"""From a Pyomo model or a model file to sparse arrays."""
