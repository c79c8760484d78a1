"""Read a model's objective, constraints and variables into arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.core import Var
from pyomo.core.expr import identify_variables
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.components import describe, one_line
from pyomo_dw.model.expressions import Term, Terms, number
from pyomo_dw.model.problem import Bools, Floats, Problem

INFINITE = 1e20  # a bound this large is no bound, as in HiGHS and in model files
_BAD_DATA = (ValueError, TypeError, ArithmeticError, AttributeError, PyomoException)


@dataclass(eq=False)
class LinearPart:
    """All that is linear in a model. Fixed variables are still columns, with equal bounds."""

    problem: Problem
    variables: list[Any]
    column: dict[int, int]  # by the id of a variable
    nonlinear: dict[int, list[Term]]  # the terms left out of each row; -1 is the objective

    def relaxation(self) -> Problem:
        """The problem without its nonlinear constraints."""
        rows = [i for i in range(self.problem.n_rows) if i not in self.nonlinear]
        return self.problem.restrict(np.array(rows, dtype=int), np.arange(self.problem.n_cols))


def read_linear(
    model: Any, objective: Any, constraints: list[Any], also: list[Any], clock: Clock
) -> LinearPart:
    """The columns are the variables in use and those in `also`, in order of declaration."""
    terms = Terms()
    sides, ends, nonlinear = _read_rows(terms, [objective, *constraints], clock)
    also = also + [v for row in nonlinear.values() for _, e in row for v in identify_variables(e)]
    ids = list(map(id, terms.variables))
    used = dict(zip(ids, terms.variables, strict=True)) | {id(v): v for v in also}
    declared = model.component_data_objects(Var, descend_into=True)
    variables = [v for v in declared if used.pop(id(v), None) is not None] + list(used.values())
    column = {id(v): j for j, v in enumerate(variables)}
    clock.check()

    indices = np.fromiter(map(column.__getitem__, ids), np.int32, len(ids))
    data = np.array(terms.coefficients, dtype=float)
    matrix = csr_array((data, indices, ends), shape=(len(sides), len(variables)))
    _check_finite(matrix, sides, [objective, *constraints], variables)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lower, upper = _widen(sides[1:, 0], sides[1:, 1])
    problem = Problem(
        matrix[[0]].toarray().ravel(),
        matrix[1:],
        lower - sides[1:, 2],
        upper - sides[1:, 2],
        *_read_columns(variables, clock),
        offset=float(sides[0, 2]),
    )
    return LinearPart(problem, variables, column, nonlinear)


def _read_rows(
    terms: Terms, rows: list[Any], clock: Clock
) -> tuple[Floats, Any, dict[int, list[Term]]]:
    """Lower side, upper side and constant of each row; the first is the objective, minimised."""
    sides, ends, nonlinear = [], [0], {}
    for i, row in enumerate(rows):
        if not i % 64:
            clock.check()
        body = None
        try:
            lower, body, upper = row.to_bounded_expression() if i else (None, row.expr, None)
            if body is None:
                raise ValueError("it has no expression")
            constant, rest = terms.add(body, 1.0 if i else float(row.sense))
            lower = -math.inf if lower is None else number(lower)
            upper = math.inf if upper is None else number(upper)
        except _BAD_DATA as error:
            for variable in identify_variables(body):
                if variable.fixed:
                    _fixed_value(variable)
            raise InputError(f"Cannot evaluate {describe(row)}: {one_line(error)}") from error
        sides.append((lower, upper, constant))
        ends.append(len(terms.variables))
        if rest:
            nonlinear[i - 1] = rest
    return np.array(sides), np.array(ends, dtype=np.int32), nonlinear


def _check_finite(matrix: csr_array, sides: Floats, rows: list[Any], variables: list[Any]) -> None:
    for k in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row = rows[np.searchsorted(matrix.indptr, k, side="right") - 1]
        raise InputError(
            f"The coefficient of '{variables[matrix.indices[k]].name}' in {describe(row)} is "
            f"{_spell(matrix.data[k])}. Check the data it is computed from."
        )
    valid = np.c_[sides[:, 0] < math.inf, sides[:, 1] > -math.inf, np.isfinite(sides[:, 2])]
    for i, k in np.argwhere(~valid)[:1]:
        raise InputError(
            f"The {('lower bound', 'upper bound', 'constant')[k]} of {describe(rows[i])} is "
            f"{_spell(sides[i, k])}. Check the data it is computed from."
        )


def _spell(value: float) -> str:
    return "NaN" if math.isnan(value) else "infinite"


def _widen(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.where(lower > -INFINITE, lower, -np.inf), np.where(upper < INFINITE, upper, np.inf)


def _read_columns(variables: list[Any], clock: Clock) -> tuple[Floats, Floats, Bools]:
    bounds, integral = [], []
    domains: dict[int, bool] = {}
    for j, variable in enumerate(variables):
        if not j % 4096:
            clock.check()
        if variable.fixed:  # a constant, whatever its bounds and domain: Pyomo's convention
            bounds.append((_fixed_value(variable),) * 2)
            integral.append(False)
            continue
        key = id(getattr(variable, "domain", variable))  # a kernel variable has no domain set
        if key not in domains:
            domains[key] = _is_integer(variable)
        integral.append(domains[key])
        try:
            bounds.append(variable.bounds)
        except _BAD_DATA as error:
            raise InputError(f"The bounds of {describe(variable)} are invalid: {error}") from error
    lower, upper = _widen(*np.array(bounds, dtype=float).reshape(-1, 2).T)  # None reads as NaN
    integer = np.array(integral, dtype=bool)
    lower[integer] = np.ceil(lower[integer] - 1e-9) + 0.0  # adding zero turns -0.0 into 0.0
    upper[integer] = np.floor(upper[integer] + 1e-9)
    return lower, upper, integer


def _is_integer(variable: Any) -> bool:
    if variable.is_integer():
        return True
    if variable.is_continuous():
        return False
    raise InputError(
        f"The domain of {describe(variable)} is not a range of reals or of consecutive integers. "
        "Write it in terms of an integer variable, or of one binary variable per value."
    )


def _fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        state = "has no value" if variable.value is None else f"is {_spell(variable.value)}"
        raise InputError(
            f"The {describe(variable)} is fixed but {state}. Fix it at a number, or unfix it."
        )
    return float(variable.value)
