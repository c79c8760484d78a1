"""The transformation `dw.reformulate`, and the Pyomo blocks that it adds."""
