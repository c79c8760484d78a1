"""Read the objective and the constraints into a table, or only those that may have changed.

Pyomo never alters an expression once it is built. So a row reads the same for as long as it has
the same expression, the named expressions in that have the same content, and none of its numbers
came from a parameter or a fixed variable. Any other row is read again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    identify_variables,
)
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.columns import fixed_value, ids, number_columns, spell
from pyomo_dw.model.components import BAD_DATA, describe, one_line
from pyomo_dw.model.expressions import VOLATILE, Term, Terms, Watch
from pyomo_dw.model.problem import Floats, Ints


@dataclass(frozen=True, eq=False)
class Table:
    """Row 0 is the objective, minimised. The constraints follow."""

    matrix: csr_array  # a term that cancels out stays as a zero, since its variable is in use
    sides: Floats  # per row: lower side, upper side and constant
    nonlinear: dict[int, list[Term]]  # by row: the terms that are left out
    variables: list[Any]
    variable_ids: Ints
    sense: int
    expressions: list[Any]  # per row: what was read, or None if Pyomo does not keep that
    watches: dict[int, list[Watch]]  # by row: what else it was read from

    def unchanged(self, expressions: list[Any], sense: int) -> Ints:
        """Per expression: the row here that still stands for it, or -1."""
        if not self.expressions:
            return np.full(len(expressions), -1)
        place = dict(zip(map(id, self.expressions), range(len(self.expressions)), strict=True))
        rows = np.fromiter(map(place.get, map(id, expressions), repeat(-1)), int, len(expressions))
        stale = [i for i, watches in self.watches.items() if not all(map(Watch.holds, watches))]
        rows[np.isin(rows, stale + [0] * (sense != self.sense))] = -1
        return rows


_EMPTY = Table(csr_array((0, 0)), np.zeros((0, 3)), {}, [], ids([]), 1, [], {})


@dataclass(eq=False)
class _Read:
    """Rows as they come from Pyomo, before the variables have columns."""

    terms: Terms = field(default_factory=Terms)
    sides: list[float] = field(default_factory=list)
    ends: list[int] = field(default_factory=lambda: [0])
    nonlinear: dict[int, list[Term]] = field(default_factory=dict)
    watches: dict[int, list[Watch]] = field(default_factory=dict)


def read_table(
    model: Any, rows: list[Any], also: list[Any], clock: Clock, earlier: Table | None = None
) -> Table:
    """The columns are the variables in use and those in `also`, in order of declaration."""
    earlier = earlier or _EMPTY
    sense, expressions = int(rows[0].sense), _expressions(rows)
    source = earlier.unchanged(expressions, sense)
    fresh, kept = np.flatnonzero(source < 0), np.flatnonzero(source >= 0)
    read, old = _read_rows(rows, fresh.tolist(), clock), earlier.matrix[source[kept]]
    uses, data = read.terms.variables, _floats(read.terms.coefficients)
    uses += also
    uses += [v for row in read.nonlinear.values() for _, e in row for v in identify_variables(e)]
    still = np.flatnonzero(np.bincount(old.indices))
    if (numbered := number_columns(model, uses, earlier.variable_ids[still])) is None:
        return read_table(model, rows, also, clock)
    variables, variable_ids, columns = numbered
    clock.check()

    arrays = data, columns[: len(data)], np.array(read.ends, dtype=np.int32)
    matrix = csr_array(arrays, shape=(len(fresh), len(variables)))
    sides = _floats(read.sides).reshape(-1, 3)
    if len(kept):
        moved = np.zeros(old.shape[1], dtype=np.int32)
        moved[still] = columns[len(uses) :]
        old = csr_array((old.data, moved[old.indices], old.indptr), (len(kept), len(variables)))
        order = np.argsort(np.append(fresh, kept), kind="stable")
        matrix = csr_array(vstack([matrix, old], format="csr"))[order]
        sides = np.vstack([sides, earlier.sides[source[kept]]])[order]
        for i in np.flatnonzero(np.isin(source, list(earlier.watches))).tolist():
            read.watches[i] = earlier.watches[source[i]]
    _check_finite(matrix, sides, rows, variables)
    matrix.sum_duplicates()
    origins = sense, expressions, read.watches
    return Table(matrix, sides, read.nonlinear, variables, variable_ids, *origins)


def _floats(values: list[float]) -> Floats:
    return np.fromiter(values, float, len(values))


def _expressions(rows: list[Any]) -> list[Any]:
    constraints = map(getattr, rows[1:], repeat("_expr"), repeat(None))
    return [getattr(rows[0], "expr", None), *constraints]


def _read_rows(rows: list[Any], chosen: list[int], clock: Clock) -> _Read:
    read = _Read()
    terms, sides = read.terms, read.sides
    for k, i in enumerate(chosen):
        if not k % 64:
            clock.check()
        row, body, subtracted = rows[i], None, None
        try:
            lower, body, subtracted, upper = (
                _parts(row, terms) if i else (None, row.expr, None, None)
            )
            if body is None:
                raise ValueError("it has no expression")
            constant, rest = terms.add(body, 1.0 if i else float(row.sense))
            if subtracted is not None:
                other, more = terms.add(subtracted, -1.0)
                constant, rest = constant + other, rest + more
            lower = -math.inf if lower is None else terms.number(lower)
            upper = math.inf if upper is None else terms.number(upper)
        except BAD_DATA as error:
            for variable in (*identify_variables(body), *identify_variables(subtracted)):
                if variable.fixed:
                    fixed_value(variable)
            raise InputError(f"Cannot evaluate {describe(row)}: {one_line(error)}") from error
        sides += lower, upper, constant
        read.ends.append(len(terms.variables))
        if rest:
            read.nonlinear[i] = rest
        if terms.watches:
            read.watches[i], terms.watches = terms.watches, []
    return read


def _parts(constraint: Any, terms: Terms) -> tuple[Any, Any, Any, Any]:
    """As `lower <= body - subtracted <= upper`. Pyomo would build that difference, at some cost."""
    relation: Any = getattr(constraint, "_expr", None)
    if (kind := relation.__class__) is InequalityExpression or kind is EqualityExpression:
        left, right = relation.args
        is_equation = kind is EqualityExpression
        if right.__class__ in native_types:
            return right if is_equation else None, left, None, right
        if left.__class__ in native_types:
            if right.is_potentially_variable():
                return left, right, None, left if is_equation else None
        elif left.is_potentially_variable() and right.is_potentially_variable():
            return 0 if is_equation else None, left, right, 0
    elif kind is not RangedExpression:
        terms.watches.append(VOLATILE)
    lower, body, upper = constraint.to_bounded_expression()
    return lower, body, None, upper


def _check_finite(matrix: csr_array, sides: Floats, rows: list[Any], variables: list[Any]) -> None:
    for k in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row = rows[np.searchsorted(matrix.indptr, k, side="right") - 1]
        raise InputError(
            f"The coefficient of '{variables[matrix.indices[k]].name}' in {describe(row)} is "
            f"{spell(matrix.data[k])}. Check the data it is computed from."
        )
    valid = np.c_[sides[:, 0] < math.inf, sides[:, 1] > -math.inf, np.isfinite(sides[:, 2])]
    for i, k in np.argwhere(~valid)[:1]:
        raise InputError(
            f"The {('lower bound', 'upper bound', 'constant')[k]} of {describe(rows[i])} is "
            f"{spell(sides[i, k])}. Check the data it is computed from."
        )
