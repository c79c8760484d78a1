"""Linking rows that only put identical blocks in order, such as `used[k] >= used[k + 1]`.

Modellers add them to break symmetry, and so hide it. They can be left out of the master, because
sorting the members of a group afterwards satisfies them and changes nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.structure.identical import Group, identical_groups
from pyomo_dw.structure.split import Split


@dataclass(frozen=True, eq=False)
class Ordering:
    cols: Ints  # a row per member of the group, the one with the largest key first
    key: Floats  # per column of a member

    def apply(self, x: Floats) -> None:
        x[self.cols] = x[self.cols][np.argsort(-(x[self.cols] @ self.key), kind="stable")]


def without_ordering_rows(problem: Problem, split: Split) -> tuple[Problem, list[Ordering]]:
    """The problem with such rows emptied, and the sorts that make up for them."""
    rows = _candidates(problem, split)
    if (
        not len(rows) or problem.nonlinear is not None or not problem.integer.any()
    ):  # LPs need all duals
        return problem, []
    matrix = problem.matrix.copy()
    matrix.data[np.isin(np.repeat(np.arange(problem.n_rows), np.diff(matrix.indptr)), rows)] = 0.0
    matrix.eliminate_zeros()
    freed = replace(problem, matrix=matrix)
    home = split.col_block[problem.matrix.indices[problem.matrix.indptr[rows]]]
    orderings = []
    for group in identical_groups(freed, split):
        mine = rows[np.isin(home, group.blocks)]
        if len(mine):
            if (ordering := _ordering(problem, mine, group)) is None:
                return problem, []
            orderings.append(ordering)
    return freed, orderings


def _candidates(problem: Problem, split: Split) -> Ints:
    """One-sided linking rows against zero that compare two blocks."""
    rows = split.linking_rows
    lower, upper = problem.row_lower[rows], problem.row_upper[rows]
    rows = rows[((lower == 0) & np.isinf(upper)) | ((upper == 0) & np.isinf(lower))]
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
