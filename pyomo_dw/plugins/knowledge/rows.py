"""The constraints that the user's callbacks return, as rows of the compiled model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array, vstack

from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Floats, Problem

Row = tuple[tuple[int, ...], tuple[float, ...], float, float]  # columns, coefficients, sides
_RELATIONS = (EqualityExpression, InequalityExpression, RangedExpression)


class Values(Mapping[Any, float]):
    """A point, read as `values[model.x[3]]`. The model's own values stay as they are."""

    def __init__(self, variables: list[Any], columns: dict[int, int], x: Floats) -> None:
        self._variables, self._columns, self._x = variables, columns, x.tolist()

    def __getitem__(self, variable: Any) -> float:
        if id(variable) in self._columns:
            return self._x[self._columns[id(variable)]]
        if getattr(variable, "fixed", False):
            return variable.value
        raise KeyError(f"'{variable}' is no variable of the active constraints or the objective")

    def __iter__(self) -> Iterator[Any]:
        return (variable for variable in self._variables if variable is not None)

    def __len__(self) -> int:
        return len(self._columns)


class AddedRows:
    def __init__(self, compiled: Compiled, tolerance: float) -> None:
        self._compiled, self._tolerance = compiled, tolerance
        self._columns = {id(v): j for j, v in enumerate(compiled.variables) if v is not None}
        self._rows: dict[Row, None] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def values(self, x: Floats) -> Values:
        return Values(self._compiled.variables, self._columns, x)

    def separate(self, option: str, function: Callable[[Values], Any], x: Floats) -> bool:
        """Keep the constraints that `function` returns at `x`; says whether `x` breaks any."""
        returned = function(self.values(x))
        if isinstance(returned, (*_RELATIONS, bool)):
            returned = [returned]
        rows = [row for relation in returned or () for row in self._parse(option, relation)]
        self._rows |= dict.fromkeys(rows)
        added = self._as_problem(rows)
        return bool(rows) and len(added.broken_rows(x, self._tolerance)) > 0

    def problem(self) -> Problem:
        """The model with the rows so far, which come last."""
        base, added = self._compiled.problem, self._as_problem(list(self._rows))
        return replace(
            base,
            matrix=vstack([base.matrix, added.matrix], format="csr"),
            row_lower=np.append(base.row_lower, added.row_lower),
            row_upper=np.append(base.row_upper, added.row_upper),
        )

    def _as_problem(self, rows: list[Row]) -> Problem:
        base = self._compiled.problem
        cols = np.array([j for row in rows for j in row[0]], dtype=base.matrix.indices.dtype)
        indptr = np.cumsum([0, *(len(row[0]) for row in rows)], dtype=cols.dtype)
        data = np.array([a for row in rows for a in row[1]], dtype=float)
        matrix = csr_array((data, cols, indptr), shape=(len(rows), base.n_cols))
        lower, upper = np.array([row[2:] for row in rows], dtype=float).reshape(-1, 2).T
        return replace(base, matrix=matrix, row_lower=lower, row_upper=upper, nonlinear=None)

    def _parse(self, option: str, relation: Any) -> list[Row]:
        if isinstance(relation, bool):  # all that Pyomo leaves of a relation without variables
            return [] if relation else [((), (), 1.0, math.inf)]
        if not isinstance(relation, _RELATIONS) or np.any(getattr(relation, "strict", False)):
            raise InputError(
                f"The {option} function returned {relation!s}. Return constraints written with "
                "<=, >= or ==, such as `sum(model.x[a] for a in arcs) <= 3`."
            )
        least = 0.0 if isinstance(relation, EqualityExpression) else -math.inf
        sides = zip(relation.args, relation.args[1:], strict=False)
        return [self._row(option, left - right, least) for left, right in sides]

    def _row(self, option: str, body: Any, least: float) -> Row:
        """`least <= body <= 0`."""
        repn = generate_standard_repn(body, quadratic=False)
        if not repn.is_linear() or not np.isfinite(repn.linear_coefs).all():
            raise InputError(f"The {option} function returned a constraint that is not linear.")
        for variable in repn.linear_vars:
            if id(variable) not in self._columns:
                raise InputError(
                    f"The {option} function returned a constraint on '{variable.name}', which "
                    "the solver does not know. Use it in an active constraint of the model too."
                )
        pairs = zip(repn.linear_vars, repn.linear_coefs, strict=True)
        terms = sorted((self._columns[id(variable)], float(a)) for variable, a in pairs if a)
        cols, values = tuple(j for j, _ in terms), tuple(a for _, a in terms)
        return cols, values, least - repn.constant, -float(repn.constant)
