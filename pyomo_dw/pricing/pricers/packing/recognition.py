"""Recognise blocks that pack items: knapsack rows and conflicts, behind an optional set-up.

Rows are judged by what they say, in any scale and direction. A pair, a clique and a big-M row
`sum(x[clashes]) <= M * (1 - x[i])` all become edges of one conflict graph.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem

_EPSILON = 1e-9  # on a row, times its largest coefficient if that is below one
_ROUNDING = 1e-14  # times the sum of a row's absolute terms
_MOST_IN_CONFLICT = 6_000  # variables of a block with conflicts: their matrix is dense
_MOST_WEIGHTS = 4_000_000  # knapsack rows times variables
_MOST_COMPARED = 32  # knapsack rows among which those that others imply are looked for


@dataclass(frozen=True, eq=False)
class Packing:
    """Bounded integers with `weights @ x <= capacities`, and no two binaries in conflict.

    If there is a set-up variable, that describes the block with it at one; at zero, so is
    everything else. Weights and lower bounds are negative only with a lone knapsack row and no
    set-up. Variables that the block fixes have no weight: the capacities allow for them.
    """

    weights: Floats  # a row per knapsack, and one at least
    capacities: Floats
    whole: bool  # whether there is one row, of whole numbers
    conflicts: Bools | None  # symmetric; true on the diagonal for a variable that must be zero
    setup: int | None

    @property
    def is_knapsack(self) -> bool:
        """Whether one row is all there is."""
        return len(self.weights) == 1 and self.conflicts is None


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows `a @ x <= side`, as a list of entries."""

    row: Ints
    col: Ints
    a: Floats
    side: Floats
    tolerance: Floats

    def __len__(self) -> int:
        return len(self.side)

    @property
    def limit(self) -> Floats:
        return self.side + self.tolerance

    def total(self, terms: Floats | Bools) -> Floats:
        return np.bincount(self.row, terms, len(self)).astype(float)

    def least(self, among: Bools) -> Floats:
        """Per row: the least coefficient among these entries."""
        least = np.full(len(self), np.inf)
        np.minimum.at(least, self.row[among], self.a[among])
        return least

    def only(self, rows: Bools) -> _Rows:
        kept, number = rows[self.row], np.cumsum(rows) - 1
        entries = number[self.row[kept]], self.col[kept], self.a[kept]
        return _Rows(*entries, self.side[rows], self.tolerance[rows])

    def fixing(self, variables: Bools, values: Floats) -> _Rows:
        rest = ~variables[self.col]
        side = self.side - self.total(np.where(rest, 0.0, self.a * values[self.col]))
        return _Rows(self.row[rest], self.col[rest], self.a[rest], side, self.tolerance)

    def binding(self, block: Problem) -> _Rows:
        """Without the rows that the bounds imply."""
        worst = np.where(self.a > 0, block.upper[self.col], block.lower[self.col])
        return self.only(self.total(self.a * worst) > self.limit)


def recognise(block: Problem) -> Packing | None:
    """The block as a `Packing`, if it is one. Its bounds should be propagated already."""
    if not (block.integer.all() and np.isfinite([block.lower, block.upper]).all()):
        return None
    rows = _inequalities(block).fixing(block.lower == block.upper, block.lower).binding(block)
    setup = _find_setup(rows, block)
    if setup is not None:
        rows = rows.fixing(np.arange(block.n_cols) == setup, np.ones(block.n_cols)).binding(block)
    if len(rows) <= 1:
        return _packing(rows, None, setup, block)
    if block.lower.min() < 0 or rows.a.min(initial=0) < 0:
        return None
    says_conflicts = _says_only_conflicts(rows, block) & (block.n_cols <= _MOST_IN_CONFLICT)
    knapsacks = rows.only(~says_conflicts)
    if len(knapsacks) * block.n_cols > _MOST_WEIGHTS:
        return None
    conflicts = _graph(rows.only(says_conflicts), block.n_cols) if says_conflicts.any() else None
    return _packing(knapsacks, conflicts, setup, block)


def _inequalities(block: Problem) -> _Rows:
    matrix, count = block.matrix, block.n_rows
    row = np.repeat(np.arange(count), np.diff(matrix.indptr))
    largest = np.zeros(count)
    np.maximum.at(largest, row, np.abs(matrix.data))
    tolerance = _EPSILON * np.minimum(largest, 1.0)
    tolerance += _ROUNDING * np.bincount(row, np.abs(matrix.data), count)
    sides = np.append(block.row_upper, -block.row_lower)
    entries = np.append(row, row + count), np.tile(matrix.indices, 2)
    both = _Rows(*entries, np.append(matrix.data, -matrix.data), sides, np.tile(tolerance, 2))
    return both.only(sides < np.inf)


def _find_setup(rows: _Rows, block: Problem) -> int | None:
    """The one binary that makes room, if without it every other variable must be zero."""
    negative = rows.col[rows.a < 0]
    if not len(negative) or (negative != negative[0]).any() or block.lower.min() < 0:
        return None
    setup, limit = int(negative[0]), rows.limit
    forced = block.upper == 0
    forced[setup] = True
    forced[rows.col[rows.a > limit[rows.row]]] = True
    return setup if block.upper[setup] <= 1 and forced.all() and limit.min() >= 0 else None


def _is_heavy(rows: _Rows) -> Bools:
    """Per entry: whether it takes more than half of its row."""
    return 2.0 * rows.a > rows.limit[rows.row]


def _says_only_conflicts(rows: _Rows, block: Problem) -> Bools:
    """Per row: whether each heavy binary excludes all others, and the light ones fit together."""
    heavy, limit = _is_heavy(rows), rows.limit
    is_binary = rows.total(block.upper[rows.col] > 1) == 0
    light_ones_fit = rows.total(np.where(heavy, 0.0, rows.a)) <= limit
    return is_binary & light_ones_fit & (rows.least(heavy) + rows.least(~heavy) > limit)


def _graph(rows: _Rows, size: int) -> Bools:
    def pattern(among: Bools) -> csr_array:
        return csr_array((among[among], (rows.row[among], rows.col[among])), (len(rows), size))

    conflicts = (pattern(_is_heavy(rows)).T @ pattern(rows.a > 0)).toarray()
    conflicts = np.ascontiguousarray(conflicts | conflicts.T)
    np.fill_diagonal(conflicts, False)
    too_heavy = rows.col[rows.a > rows.limit[rows.row]]
    conflicts[too_heavy, too_heavy] = True
    return conflicts


def _packing(rows: _Rows, conflicts: Bools | None, setup: int | None, block: Problem) -> Packing:
    weights = np.zeros((max(len(rows), 1), block.n_cols))
    weights[rows.row, rows.col] = rows.a
    capacities = rows.limit if len(rows) else np.zeros(1)
    if 1 < len(rows) <= _MOST_COMPARED and capacities.min() > 0:
        kept = _undominated(weights / capacities[:, None])
        weights, capacities = weights[kept], capacities[kept]
    if len(weights) > 1:
        return Packing(weights, capacities, False, conflicts, setup)
    unit = common_step(weights[0])
    if unit is not None:
        weights, capacities = np.round(weights / unit), np.floor(capacities / unit + 1e-7)
    if conflicts is not None and len(rows):
        first, second = np.nonzero(conflicts)
        if (weights[0, first] + weights[0, second] * (first != second) > capacities[0]).all():
            conflicts = None  # the knapsack row says as much
    return Packing(weights, capacities, unit is not None, conflicts, setup)


def _undominated(shares: Floats) -> list[int]:
    """The rows that no other implies, given each item's share of each row's capacity."""
    kept: list[int] = []
    for k in np.argsort(-shares.sum(axis=1), kind="stable").tolist():
        if not (shares[kept] * (1.0 + 4 * _ROUNDING) >= shares[k]).all(axis=1).any():
            kept.append(k)
    return sorted(kept)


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
