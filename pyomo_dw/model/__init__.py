"""From a Pyomo model or a model file to sparse arrays."""

from pyomo_dw.model.quick_scipy import load_scipy

load_scipy()
