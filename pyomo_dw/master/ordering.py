"""What modellers add to break the symmetry of identical blocks, and which so hides it.

That is rows such as `used[k] >= used[k + 1]` and, in packings, items that are fixed to the first
bins or kept out of late ones, and rows that close an empty bin. They can all be left out, because
sorting the members of a group afterwards satisfies them and changes nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from pyomo_dw.master.covering import DemandRows
from pyomo_dw.master.propagation import Propagator
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.conflicts import as_packing
from pyomo_dw.pricing.pricers.packing.recognition import Packing
from pyomo_dw.structure.identical import Group, identical_groups
from pyomo_dw.structure.rows import entry_rows, per_row
from pyomo_dw.structure.split import Split


@dataclass(frozen=True, eq=False)
class Ordering:
    """Members go by the first of `items` that they hold, and then by falling key."""

    cols: Ints  # a row per member of the group, in order
    key: Floats  # per column of a member
    items: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    closes: bool = False  # whether a member that holds nothing but the key's set-up gives that up

    def apply(self, x: Floats) -> None:
        points = x[self.cols]
        if self.closes:
            points[~points[:, self.key == 0].any(axis=1)] = 0.0
        first = np.c_[points[:, self.items] > 0.5, np.ones(len(points))].argmax(axis=1)
        x[self.cols] = points[np.lexsort((-(points @ self.key), first))]


def without_ordering_rows(problem: Problem, split: Split) -> tuple[Problem, list[Ordering]]:
    """The problem with such rows emptied and such bounds opened, and the sorts that make up."""
    if problem.nonlinear is not None or not problem.integer.any():  # LPs need all duals
        return problem, []
    rows = _comparing_rows(problem, split)
    is_fixed = (problem.lower == problem.upper) & np.isin(problem.lower, (0, 1)) & problem.integer
    is_fixed &= split.col_block >= 0
    if is_fixed.any() and (found := _for_a_packing(problem, split, rows, is_fixed)):
        return found
    # A bin whose given item is a constant differs from the others. It is open, so its row is idle.
    if len(idle := _implied(problem, rows)):
        problem, rows = _emptied(problem, idle), np.setdiff1d(rows, idle)
    found = _for_a_packing(problem, split, rows, np.zeros_like(is_fixed))
    return found or _for_rows(problem, split, rows) or (problem, [])


def _emptied(problem: Problem, rows: Ints) -> Problem:
    matrix = problem.matrix.copy()
    matrix.data[np.isin(entry_rows(matrix), rows)] = 0.0
    matrix.eliminate_zeros()
    return replace(problem, matrix=matrix)


def _implied(problem: Problem, rows: Ints) -> Ints:
    """Those of the rows that hold within the bounds which all other rows imply."""
    if not len(rows):
        return rows
    sides = problem.row_lower, problem.row_upper
    propagator = Propagator(_emptied(problem, rows).matrix, *sides, problem.integer)
    if (bounds := propagator.tighten(problem.lower, problem.upper)) is None:
        return rows[:0]
    own = problem.matrix[rows]
    a = _as_at_most(problem, rows)
    worst = a * np.where(a > 0, bounds[1][own.indices], bounds[0][own.indices])
    return rows[per_row(np.add, worst, own) <= 0]


def _for_rows(problem: Problem, split: Split, rows: Ints) -> tuple[Problem, list[Ordering]] | None:
    if not len(rows):
        return None
    freed, orderings = _emptied(problem, rows), []
    home = split.col_block[problem.matrix.indices[problem.matrix.indptr[rows]]]
    for group in identical_groups(freed, split):
        if len(mine := rows[np.isin(home, group.blocks)]):
            if (ordering := _ordering(problem, mine, group)) is None:
                return None
            orderings.append(ordering)
    return freed, orderings


def _comparing_rows(problem: Problem, split: Split) -> Ints:
    """One-sided linking rows against zero that compare two blocks."""
    rows = split.linking_rows[_is_against_zero(problem, split.linking_rows)]
    matrix = problem.matrix[rows]
    balanced = np.abs(matrix.sum(axis=1)) <= 1e-12 * abs(matrix).sum(axis=1)
    touched = (
        split.col_block[matrix.indices[a:b]]
        for a, b in zip(matrix.indptr[:-1][balanced], matrix.indptr[1:][balanced], strict=True)
    )
    compares = [len(set(blocks.tolist())) == 2 and blocks.min() >= 0 for blocks in touched]
    return rows[balanced][np.array(compares, dtype=bool)]


def _ordering(problem: Problem, rows: Ints, group: Group) -> Ordering | None:
    """If every row reads `key @ a >= key @ b` for two members, with one key and in no cycle."""
    member, position = np.full(problem.n_cols, -1), np.zeros(problem.n_cols, dtype=int)
    member[group.cols], position[group.cols] = np.indices(group.cols.shape)
    sorter, key = TopologicalSorter[int](dict.fromkeys(range(len(group.cols)), ())), None
    for row in rows:
        entries = slice(problem.matrix.indptr[row], problem.matrix.indptr[row + 1])
        cols, sign = (
            problem.matrix.indices[entries],
            1.0 if np.isinf(problem.row_upper[row]) else -1.0,
        )
        if member[cols].min() < 0:
            return None
        pair, side = np.unique(member[cols], return_inverse=True)
        terms = np.zeros((2, group.cols.shape[1]))
        terms[side, position[cols]] = sign * problem.matrix.data[entries]
        key = terms[0] if key is None else key
        first = int(not np.array_equal(terms[0], key))
        if not (np.array_equal(terms[first], key) and np.array_equal(terms[1 - first], -key)):
            return None
        sorter.add(int(pair[1 - first]), int(pair[first]))
    try:
        return None if key is None else Ordering(group.cols[list(sorter.static_order())], key)
    except CycleError:
        return None


def _for_a_packing(
    problem: Problem, split: Split, rows: Ints, is_fixed: Bools
) -> tuple[Problem, list[Ordering]] | None:
    """Where the rows, these fixed variables and the closing rows are all in one group of bins."""
    closing = _closing_rows(problem, split)
    if not (is_fixed.any() or len(closing)) or not problem.integer[split.col_block >= 0].all():
        return None
    lower, upper = np.where(is_fixed, 0.0, problem.lower), np.where(is_fixed, 1.0, problem.upper)
    freed = replace(_emptied(problem, np.append(rows, closing)), lower=lower, upper=upper)
    linking, demand = freed.matrix[split.linking_rows], DemandRows(freed, split.linking_rows)
    once = linking[demand.at_most_one].indices
    if not np.isin(np.flatnonzero(is_fixed), once).all():
        return None
    group = max(identical_groups(freed, split), key=lambda group: len(group.blocks))
    if len(group.blocks) == 1 or is_fixed[group.cols].sum() < is_fixed.sum():
        return None
    block = freed.restrict(np.flatnonzero(split.row_block == group.blocks[0]), group.cols[0])
    if (packing := as_packing(block)) is None or packing.setup is None:
        return None
    key, setups = 1.0 * (np.arange(block.n_cols) == packing.setup), group.cols[:, packing.setup]
    if len(closing):
        is_free = block.cost[packing.setup] > 0 and not block.lower.any()
        is_free &= not np.isin(setups, linking.indices).any()
        closed = problem.matrix[closing].indices[_as_at_most(problem, closing) > 0]
        if not (is_free and np.isin(closed, setups).all()):
            return None
    if len(rows):
        by_rows = _ordering(problem, rows, group)
        if by_rows is None or not np.array_equal(by_rows.key != 0, key):
            return None
        cols = by_rows.cols if by_rows.key.sum() > 0 else by_rows.cols[::-1]
    else:
        has_none = ~problem.lower[group.cols].any(axis=1)
        cols = group.cols[np.lexsort((is_fixed[group.cols].sum(axis=1), has_none))]
    # A row asks for an item if it holds nothing else than that item's variables.
    asks = demand.at_most_one & ((demand.tight[0] > 0) | (demand.tight[1] < 0))
    asks &= np.diff(linking.indptr) == len(cols)
    is_required = np.isin(cols[0], linking[asks].indices)
    is_given, is_barred = problem.lower[cols] > lower[cols], problem.upper[cols] < upper[cols]
    items = _item_order(is_given, is_barred, is_required, packing)
    return None if items is None else (freed, [Ordering(cols, key, items, len(closing) > 0)])


def _item_order(
    is_given: Bools, is_barred: Bools, is_required: Bools, packing: Packing
) -> Ints | None:
    """Items by which to sort any solution's bins, so that each has its given one and none barred.

    Both have a row per bin. Bin k then holds none of the first k items. If the first few items are
    required and exclude one another, it holds the k-th of them and none of the others.
    """
    bins, given = np.nonzero(is_given)
    if not (np.array_equal(bins, np.arange(len(bins))) and is_required[given].all()):
        return None
    weights, capacities = packing.weights[:, given], packing.capacities[:, None, None]
    apart = (weights[:, :, None] + weights[:, None, :] > capacities).any(axis=0)
    if packing.conflicts is not None:
        apart |= packing.conflicts[np.ix_(given, given)]
    if len(set(given.tolist())) < len(given) or not (apart | np.eye(len(given), dtype=bool)).all():
        return None
    bars = is_barred.sum(axis=0)
    bars[given] = 0
    others = np.argsort(-bars, kind="stable")[: np.count_nonzero(bars)]
    barred_bins, place = np.nonzero(is_barred[:, others])
    return np.append(given, others) if (len(given) + place < barred_bins).all() else None


def _closing_rows(problem: Problem, split: Split) -> Ints:
    """Rows that read `one variable <= the sum of all others of its block`, in any scale."""
    matrix, widths = problem.matrix, np.bincount(split.col_block[split.col_block >= 0])
    rows = np.flatnonzero(split.row_block >= 0)
    rows = rows[np.diff(matrix.indptr)[rows] == widths[split.row_block[rows]]]
    rows = rows[_is_against_zero(problem, rows)]
    own = matrix[rows]
    a = _as_at_most(problem, rows)
    is_plain = per_row(np.maximum, a, own) == per_row(np.minimum, np.abs(a), own)
    return rows[is_plain & (per_row(np.add, 1 * (a > 0), own) == 1) & (np.diff(own.indptr) > 2)]


def _as_at_most(problem: Problem, rows: Ints) -> Floats:
    """The entries of rows against zero, with the signs that make each read `<= 0`."""
    own = problem.matrix[rows]
    return own.data * np.where(problem.row_upper[rows] == 0, 1.0, -1.0)[entry_rows(own)]


def _is_against_zero(problem: Problem, rows: Ints) -> Bools:
    lower, upper = problem.row_lower[rows], problem.row_upper[rows]
    return ((lower == 0) & np.isinf(upper)) | ((upper == 0) & np.isinf(lower))
