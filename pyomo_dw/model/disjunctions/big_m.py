"""Find the bounds and big Ms that the constraints of disjuncts need."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Constraint
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr import identify_variables

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.bounds import ImpliedBounds
from pyomo_dw.model.components import active, describe, the_objective
from pyomo_dw.model.linear import LinearPart, read_linear
from pyomo_dw.model.nonlinear import refuse_nonlinear
from pyomo_dw.model.problem import Floats


def supply_bounds(
    model: Any, constraints: list[Any], hull: bool, nonlinear: bool, clock: Clock
) -> Any:
    """Put implied bounds on the variables of `constraints`; return Ms for Pyomo to use.

    Pyomo's own estimate wants both bounds of a body, where an inequality needs only one.
    """
    inside = read_linear(model, the_objective(model), constraints, [], clock)
    for row in () if nonlinear else inside.nonlinear:
        raise refuse_nonlinear(the_objective(model) if row < 0 else constraints[row])
    problem = inside.problem
    if np.isfinite(problem.upper - problem.lower).all():
        return None

    @cache
    def implied() -> tuple[LinearPart, ImpliedBounds]:
        rows = active(model, Constraint)
        part = read_linear(model, the_objective(model), rows, inside.variables, clock)
        wanted = np.array([part.column[id(v)] for v in inside.variables])
        return part, ImpliedBounds(part.relaxation(), wanted, clock)

    def bound(col: int, side: int, constraint: Any) -> float:
        known = (problem.upper if side > 0 else problem.lower)[col]
        if math.isfinite(known):
            return float(known)
        variable, (part, bounds) = inside.variables[col], implied()
        limit = bounds.prove(part.column[id(variable)], side)
        if math.isinf(limit):
            raise _needs_bound(variable, side, constraint, hull)
        (variable.setub if side > 0 else variable.setlb)(limit)
        return limit

    suffixes, ms = SuffixFinder("BigM"), ComponentMap()
    for i, constraint in enumerate(constraints):
        clock.check()
        if not hull and suffixes.find(constraint) is not None:
            continue
        if not hull and i not in inside.nonlinear:
            ms[constraint] = _linear_m(inside, i, constraint, bound)
        elif hull or None in compute_bounds_on_expr(constraint.body):
            for variable in identify_variables(constraint.body, include_fixed=False):
                for side in (-1, 1):
                    bound(inside.column[id(variable)], side, constraint)
    return ms


def _linear_m(
    part: LinearPart, row: int, constraint: Any, bound: Callable[[int, int, Any], float]
) -> tuple[float, float]:
    """How far the body can fall below its lower side, and rise above its upper side."""
    matrix = part.problem.matrix
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    entries = list(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))

    def reach(sides: Floats, direction: int) -> float:
        if math.isinf(sides[row]):
            return 0.0
        terms = (
            a * bound(col, direction if a > 0 else -direction, constraint) for col, a in entries
        )
        return float(sum(terms) - sides[row])

    return reach(part.problem.row_lower, -1), reach(part.problem.row_upper, 1)


def _needs_bound(variable: Any, side: int, constraint: Any, hull: bool) -> InputError:
    return InputError(
        f"The {describe(variable)} needs {'an upper' if side > 0 else 'a lower'} bound to relax "
        f"{describe(constraint)} of a disjunct: it has none, and the constraints imply none. "
        + ("Give it one." if hull else "Give it one, or give the constraint an M in a BigM suffix.")
    )
