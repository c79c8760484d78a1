"""The only code Pyomo calls: solver, transformation, command and options."""
