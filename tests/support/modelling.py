"""Solve compiled models with SciPy, apart from the product's own search."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_dw.model.compile import compile_model


def optimum(model, **options):
    """The user's optimal objective, with the solution loaded; None if infeasible."""
    compiled = compile_model(model, **options)
    p = compiled.problem
    assert p.matrix.has_sorted_indices and p.matrix.data.all()
    assert len(set(compiled.row_names())) == len(compiled.bundle) == p.n_rows
    assert len(set(compiled.col_names())) == p.n_cols
    named = zip(compiled.variables, compiled.col_names(), strict=True)
    assert all(variable is None or variable.name == name for variable, name in named)
    for presolve in (False, True):  # without it, older SciPy has no verdict on a false empty row
        result = milp(
            p.cost,
            constraints=LinearConstraint(p.matrix, p.row_lower, p.row_upper),
            integrality=p.integer,
            bounds=Bounds(p.lower, p.upper),
            options={"mip_rel_gap": 0, "presolve": presolve},
        )
        if result.status != 4:
            break
    if result.status == 2:
        return None
    assert result.status == 0, result.message
    compiled.load(result.x)
    return compiled.sign * p.objective(np.asarray(result.x))
