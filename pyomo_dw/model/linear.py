"""Read a model's objective, constraints and variables into arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import native_types
from pyomo.core import Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, identify_variables
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.components import describe, one_line
from pyomo_dw.model.expressions import Term, Terms, number
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem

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
    data = np.fromiter(terms.coefficients, float, len(terms.coefficients))
    terms.variables += also
    variables, indices = _columns(model, terms.variables)
    column = dict(zip(map(id, variables), range(len(variables)), strict=True))
    clock.check()

    matrix = csr_array((data, indices[: len(data)], ends), shape=(len(sides), len(variables)))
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


def _columns(model: Any, uses: list[Any]) -> tuple[list[Any], Ints]:
    """The distinct variables, the model's own first, and the column of each use."""
    variables = list(model.component_data_objects(Var, descend_into=True))
    place = dict(zip(map(id, variables), range(len(variables)), strict=True))
    try:
        places = np.fromiter(map(place.__getitem__, map(id, uses)), np.int32, len(uses))
    except KeyError:  # some are declared outside the model
        variables += {id(v): v for v in uses if id(v) not in place}.values()
        place = dict(zip(map(id, variables), range(len(variables)), strict=True))
        places = np.fromiter(map(place.__getitem__, map(id, uses)), np.int32, len(uses))
    used = np.bincount(places, minlength=len(variables)) > 0
    return list(compress(variables, used.tolist())), (np.cumsum(used, dtype=np.int32) - 1)[places]


def _read_rows(
    terms: Terms, rows: list[Any], clock: Clock
) -> tuple[Floats, Any, dict[int, list[Term]]]:
    """Lower side, upper side and constant of each row; the first is the objective, minimised."""
    sides: list[float] = []
    ends, nonlinear = [0], {}
    for i, row in enumerate(rows):
        if not i % 64:
            clock.check()
        body = subtracted = None
        try:
            lower, body, subtracted, upper = _parts(row) if i else (None, row.expr, None, None)
            if body is None:
                raise ValueError("it has no expression")
            constant, rest = terms.add(body, 1.0 if i else float(row.sense))
            if subtracted is not None:
                other, more = terms.add(subtracted, -1.0)
                constant, rest = constant + other, rest + more
            lower = -math.inf if lower is None else number(lower)
            upper = math.inf if upper is None else number(upper)
        except _BAD_DATA as error:
            for variable in (*identify_variables(body), *identify_variables(subtracted)):
                if variable.fixed:
                    _fixed_value(variable)
            raise InputError(f"Cannot evaluate {describe(row)}: {one_line(error)}") from error
        sides += lower, upper, constant
        ends.append(len(terms.variables))
        if rest:
            nonlinear[i - 1] = rest
    table = np.fromiter(sides, float, len(sides)).reshape(-1, 3)
    return table, np.array(ends, dtype=np.int32), nonlinear


def _parts(constraint: Any) -> tuple[Any, Any, Any, Any]:
    """As `lower <= body - subtracted <= upper`. Pyomo would build that difference, at some cost."""
    if constraint.__class__ is ConstraintData:
        relation = constraint.expr
        if (kind := relation.__class__) is InequalityExpression or kind is EqualityExpression:
            left, right = relation.args
            is_equation = kind is EqualityExpression
            if right.__class__ in native_types:
                return right if is_equation else None, left, None, right
            is_variable = left.__class__ not in native_types and left.is_potentially_variable()
            if is_variable and right.is_potentially_variable():
                return 0 if is_equation else None, left, right, 0
    lower, body, upper = constraint.to_bounded_expression()
    return lower, body, None, upper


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
    kinds: list[tuple[Any, Any, bool]] = []  # bounds and integrality, which many variables share
    known: dict[tuple[int, Any, Any], int] = {}
    kind_of = []
    for j, variable in enumerate(variables):
        if not j % 4096:
            clock.check()
        kind = len(kinds)
        if variable.__class__ is VarData and not variable.fixed:
            own = variable._lb, variable._ub  # `bounds` asks the domain each time, which is slow
            if own[0].__class__ in native_types and own[1].__class__ in native_types:
                kind = known.setdefault((id(variable.domain), *own), kind)
        if kind == len(kinds):
            kinds.append(_read_column(variable))
        kind_of.append(kind)
    table = np.array(kinds, dtype=float).reshape(-1, 3)[kind_of]  # None reads as NaN
    (lower, upper), integer = _widen(table[:, 0], table[:, 1]), table[:, 2] > 0
    lower[integer] = np.ceil(lower[integer] - 1e-9) + 0.0  # adding zero turns -0.0 into 0.0
    upper[integer] = np.floor(upper[integer] + 1e-9)
    return lower, upper, integer


def _read_column(variable: Any) -> tuple[Any, Any, bool]:
    if variable.fixed:  # a constant, whatever its bounds and domain: Pyomo's convention
        return _fixed_value(variable), _fixed_value(variable), False
    is_integer = _is_integer(variable)
    try:
        lower, upper = variable.bounds
    except _BAD_DATA as error:
        raise InputError(f"The bounds of {describe(variable)} are invalid: {error}") from error
    return lower, upper, is_integer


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
