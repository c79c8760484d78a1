"""Compile a Pyomo model, once, to sparse arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Constraint, SOSConstraint

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model import components
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.file_model import FileModel
from pyomo_dw.model.linear import read_linear
from pyomo_dw.model.problem import Bools, Problem
from pyomo_dw.model.runtime import gc_paused


def compile_model(
    model: Any, *, gdp: str = "bigm", nonlinear: bool = False, clock: Clock | None = None
) -> Compiled:
    """The arrays of `model`, which is left as it was."""
    components.check_model(model)
    with gc_paused():
        objective = components.the_objective(model)
        if components.needs_reformulation(model) or components.active(model, SOSConstraint):
            raise InputError("Disjunctions and SOS constraints are not supported yet.")
        constraints = components.active(model, Constraint)
        also = model.columns() if isinstance(model, FileModel) else []
        part = read_linear(model, objective, constraints, also, clock or Clock())
        for row in part.nonlinear:
            source = objective if row < 0 else constraints[row]
            raise InputError(f"The {components.describe(source)} is nonlinear.")
        fixed = np.array([v.fixed for v in part.variables], dtype=bool)
        problem = _without_fixed(part.problem, fixed)
        variables = [v for v in part.variables if not v.fixed]
        bundle = np.full(len(constraints), -1)
        return Compiled(problem, int(objective.sense), objective, variables, constraints, bundle)


def _without_fixed(problem: Problem, fixed: Bools) -> Problem:
    if not fixed.any():
        return problem
    x = np.where(fixed, problem.lower, 0.0)
    activity = problem.matrix @ x
    return replace(
        problem.restrict(np.arange(problem.n_rows), np.flatnonzero(~fixed)),
        row_lower=problem.row_lower - activity,
        row_upper=problem.row_upper - activity,
        offset=problem.objective(x),
    )
