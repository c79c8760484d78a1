"""The arrays behind `model.dw`. Like all arrays here, they are for a minimisation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_dw.errors import InputError
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.structure.copies import copy_linking_variables
from pyomo_dw.structure.decomposition import Decomposition, compiled_of, split_of
from pyomo_dw.structure.split import MASTER

_DUAL_TOLERANCE = 1e-7  # what LP solvers leave on a reduced cost that should be zero


class Column(NamedTuple):
    block: int
    values: Floats  # of the block's variables
    ray: bool


class Form:
    """A model as it was when it was transformed, each linking variable copied into its blocks."""

    def __init__(self, decomposition: Decomposition) -> None:
        given = split_of(decomposition)
        assert given is not None
        self.compiled = compiled = compiled_of(decomposition)
        self.sign = compiled.sign
        self.problem, split, self.source = copy_linking_variables(compiled.problem, given)
        names = compiled.col_names()
        self.col_names = [names[j] for j in self.source]
        copies = range(compiled.problem.n_cols, self.problem.n_cols)
        ties = [f"{self.col_names[j]}~copy{split.col_block[j]}" for j in copies]
        self.row_names = compiled.row_names() + ties

        binding = np.isfinite(self.problem.row_lower) | np.isfinite(self.problem.row_upper)
        self.linking_rows = split.linking_rows[binding[split.linking_rows]]
        self.linking_names = [self.row_names[i] for i in self.linking_rows]
        self.master_cols = np.flatnonzero(split.col_block == MASTER)
        self.block_rows, self.block_cols = split.block_rows(), split.block_cols()
        self.linking = self.problem.restrict(self.linking_rows, np.arange(self.problem.n_cols))

    def block(self, k: int) -> Problem:
        return self.problem.restrict(self.block_rows[k], self.block_cols[k])

    def names(self, cols: Ints) -> list[str]:
        return [self.col_names[j] for j in cols]

    def penalty(self) -> float:
        """A cost of breaking a linking row that should exceed its optimal price."""
        cost, entries = np.abs(self.problem.cost), np.abs(self.linking.matrix.data)
        scale = max(entries.min(initial=1.0), 1e-4)
        return float(1e4 * (cost.max(initial=0.0) or 1.0) / scale)

    def values_from(self, k: int, given: Mapping[Any, float]) -> Floats:
        """Block `k`'s values, from the user's variables or their names; the others are zero."""
        cols = self.block_cols[k]
        position: dict[Any, int] = {name: j for j, name in enumerate(self.names(cols))}
        position |= {id(self.compiled.variables[col]): j for j, col in enumerate(self.source[cols])}
        values = np.zeros(len(cols))
        for key, value in given.items():
            j = position.get(key if isinstance(key, str) else id(key))
            if j is None:
                raise InputError(f"'{key}' is not a variable of subproblem {k}. Leave it out.")
            values[j] = value
        return values

    def checked(self, k: int, values: Floats, ray: bool) -> Column:
        """The column with these values, which must be a point or a ray of block `k`."""
        block = _recession_cone(self.block(k)) if ray else self.block(k)
        values = snapped(block, values)
        if block.is_feasible(values):
            return Column(k, values, ray)
        activity = block.matrix @ values
        excess = np.r_[
            np.maximum(block.lower - values, values - block.upper),
            np.maximum(block.row_lower - activity, activity - block.row_upper),
            np.abs(values - np.round(values)) * block.integer,
        ]
        variables = self.names(self.block_cols[k])
        culprits = [f"the bounds of '{name}'" for name in variables]
        culprits += [f"constraint '{self.row_names[i]}'" for i in self.block_rows[k]]
        culprits += [f"the integrality of '{name}'" for name in variables]
        raise InputError(
            f"The column breaks {culprits[np.argmax(excess)]}. Solve subproblem {k} first, "
            f"or give the values of a feasible {'ray' if ray else 'point'}."
        )

    def with_valid_signs(self, prices: Floats) -> Floats:
        prices = np.where(np.isfinite(self.linking.row_lower), prices, np.minimum(prices, 0))
        return np.where(np.isfinite(self.linking.row_upper), prices, np.maximum(prices, 0))

    def master_term(self, prices: Floats) -> float:
        """The Lagrangian bound at these prices, less the subproblems' terms."""
        linking, cols = self.linking, self.master_cols
        reduced = (linking.cost - prices @ linking.matrix)[cols]
        noise = _DUAL_TOLERANCE * (1 + np.abs(linking.cost[cols]))
        lower, upper = linking.lower[cols], linking.upper[cols]
        unbounded = ~np.isfinite(np.where(reduced > 0, lower, upper))
        reduced[unbounded & (np.abs(reduced) <= noise)] = 0.0
        rows = _least(prices, linking.row_lower, linking.row_upper)
        return self.problem.offset + rows + _least(reduced, lower, upper)

    def carry_over(self, columns: list[Column], onto: Decomposition) -> list[tuple[int, Floats]]:
        """The points, for a later state of the model. The search drops those that no longer fit."""
        compiled, split = compiled_of(onto), split_of(onto)
        if not columns or split is None:
            return []
        col_of = {name: j for j, name in enumerate(compiled.col_names())}
        new_cols = np.array([col_of.get(name, -1) for name in self.col_names])
        block_of = dict(zip(compiled.row_names(), split.row_block.tolist(), strict=True))
        new_blocks = [
            max(block_of.get(self.row_names[i], MASTER) for i in rows) for rows in self.block_rows
        ]
        carried = []
        for k, values, ray in columns:
            if not ray and new_blocks[k] != MASTER:
                x = np.clip(0.0, compiled.problem.lower, compiled.problem.upper)
                cols = new_cols[self.block_cols[k]]
                x[cols[cols >= 0]] = values[cols >= 0]
                carried.append((new_blocks[k], x))
        return carried


def snapped(problem: Problem, x: Floats) -> Floats:
    """`x` without a solver's noise on its integer variables."""
    whole = np.round(x)
    return np.where(problem.integer & (np.abs(x - whole) <= 10 * TOLERANCE), whole, x) + 0.0


def _least(weights: Floats, lower: Floats, upper: Floats) -> float:
    """The minimum of `weights @ x` over a box."""
    used = weights != 0
    return math.fsum(weights[used] * np.where(weights > 0, lower, upper)[used])


def _recession_cone(block: Problem) -> Problem:
    sides = {name: getattr(block, name) for name in ("row_lower", "row_upper", "lower", "upper")}
    cone: dict[str, Any] = {name: np.where(np.isfinite(s), 0.0, s) for name, s in sides.items()}
    return replace(block, integer=np.zeros(block.n_cols, bool), **cone)
