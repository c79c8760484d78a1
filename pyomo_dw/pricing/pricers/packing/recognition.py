"""Recognise blocks that pack items: knapsack rows and conflicts, behind an optional set-up."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pyomo_dw.model.problem import Floats, Ints, Problem

_EPSILON = 1e-9
_Row = tuple[Ints, Floats, float]  # variables, coefficients, and the upper side


@dataclass(frozen=True, eq=False)
class Packing:
    """Bounded integers with `weights @ x <= capacities` and at most one variable per clique.

    If there is a set-up variable, that describes the block with it at one; at zero, so is
    everything else. Weights are negative only in a lone knapsack row without a set-up.
    """

    weights: Floats  # a row per knapsack; whole numbers where `whole`
    capacities: Floats
    whole: bool
    cliques: list[Ints]
    setup: int | None


def recognise(block: Problem) -> Packing | None:
    """The block as a `Packing`, if it is one. Its bounds should be propagated already."""
    if not (block.integer.all() and np.isfinite([block.lower, block.upper]).all()):
        return None
    rows = [row for row in _inequalities(block) if _can_bind(row, block)]
    setup = _find_setup(rows, block)
    if setup is not None:
        rows = [row for row in (_opened(row, setup) for row in rows) if _can_bind(row, block)]
    if len(rows) <= 1:
        return _packing(rows, [], setup, block)
    if (
        (block.lower < 0).any()
        or (block.upper > 1).any()
        or any(a.min(initial=0) < 0 for _, a, _ in rows)
    ):
        return None
    knapsacks = [row for row in rows if not _is_clique(row)]
    return _packing(knapsacks, [row[0] for row in rows if _is_clique(row)], setup, block)


def _inequalities(block: Problem) -> list[_Row]:
    rows, matrix = [], block.matrix
    for i in range(block.n_rows):
        entries = slice(matrix.indptr[i], matrix.indptr[i + 1])
        for sign, side in ((1.0, block.row_upper[i]), (-1.0, block.row_lower[i])):
            if np.isfinite(side):
                rows.append((matrix.indices[entries], sign * matrix.data[entries], sign * side))
    return rows


def _can_bind(row: _Row, block: Problem) -> bool:
    variables, a, side = row
    return bool(
        a @ np.where(a > 0, block.upper[variables], block.lower[variables]) > side + _EPSILON
    )


def _find_setup(rows: list[_Row], block: Problem) -> int | None:
    """The one binary that makes room, if without it every other variable must be zero."""
    negative = {int(j) for variables, a, _ in rows for j in variables[a < 0]}
    if len(negative) != 1 or block.lower.min() < 0:
        return None
    (setup,) = negative
    forced = block.upper == 0
    forced[setup] = True
    for variables, a, side in rows:
        if side < -_EPSILON:
            return None
        forced[variables[a > side + _EPSILON]] = True
    return setup if block.upper[setup] <= 1 and forced.all() else None


def _opened(row: _Row, setup: int) -> _Row:
    variables, a, side = row
    others = variables != setup
    return variables[others], a[others], side - float(a[~others].sum())


def _is_clique(row: _Row) -> bool:
    _, a, side = row
    return len(a) > 1 and a.max() <= side + _EPSILON < np.partition(a, 1)[:2].sum()


def _packing(
    knapsacks: list[_Row], cliques: list[Ints], setup: int | None, block: Problem
) -> Packing:
    weights = np.zeros((max(len(knapsacks), 1), block.n_cols))
    capacities = np.zeros(len(weights))
    for k, (variables, a, side) in enumerate(knapsacks):
        weights[k, variables], capacities[k] = a, side
    unit = common_step(weights[0]) if len(weights) == 1 else None
    if unit is not None:
        weights, capacities = np.round(weights / unit), np.floor(capacities / unit + 1e-7)
    return Packing(weights, capacities, unit is not None, cliques, setup)


def common_step(values: Floats) -> float | None:
    """The largest number of which all values are whole multiples, if there is a plain one."""
    sizes = np.unique(np.abs(values[values != 0]))
    if not len(sizes):
        return 1.0
    step = float(sizes[0])
    while sizes[-1] <= 1e8 * step:
        ratios = sizes / step
        awkward = ratios[np.abs(ratios - np.round(ratios)) > 1e-14 * ratios]
        if not len(awkward):
            return step
        divisor = Fraction(awkward[0]).limit_denominator(10**7).denominator
        if divisor == 1:
            break
        step /= divisor
    return None
