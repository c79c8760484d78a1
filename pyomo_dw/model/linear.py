"""A model's objective, constraints and variables as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.columns import read_columns, widen
from pyomo_dw.model.expressions import Term
from pyomo_dw.model.problem import Bools, Problem
from pyomo_dw.model.rows import Table, read_table


@dataclass(eq=False)
class LinearPart:
    """All that is linear in a model. Fixed variables are still columns, with equal bounds."""

    problem: Problem
    variables: list[Any]
    fixed: Bools
    nonlinear: dict[int, list[Term]]  # the terms left out of each row; -1 is the objective
    table: Table

    @cached_property
    def column(self) -> dict[int, int]:
        """By the id of a variable."""
        return dict(zip(map(id, self.variables), range(len(self.variables)), strict=True))

    def relaxation(self) -> Problem:
        """The problem without its nonlinear constraints."""
        rows = [i for i in range(self.problem.n_rows) if i not in self.nonlinear]
        return self.problem.restrict(np.array(rows, dtype=int), np.arange(self.problem.n_cols))


def read_linear(
    model: Any,
    objective: Any,
    constraints: list[Any],
    also: list[Any],
    clock: Clock,
    earlier: Table | None = None,
) -> LinearPart:
    """Variables in `also` get a column even if no row has them."""
    table = read_table(model, [objective, *constraints], also, clock, earlier)
    matrix, (lower, upper, constant) = table.matrix[1:], table.sides[1:].T
    matrix.eliminate_zeros()
    row_lower, row_upper = (side - constant for side in widen(lower, upper))
    lower, upper, integer, fixed = read_columns(table.variables, clock)
    cost, offset = table.matrix[:1].toarray().ravel(), float(table.sides[0, 2])
    problem = Problem(cost, matrix, row_lower, row_upper, lower, upper, integer, offset)
    nonlinear = {i - 1: terms for i, terms in table.nonlinear.items()}
    return LinearPart(problem, table.variables, fixed, nonlinear, table)
