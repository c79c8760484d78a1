"""Levels that a fleet shares, as a copy for each vehicle: see `networks.vehicles`.

A vehicle leaves the levels of customers that it does not visit at their least, so the way back is
to take the highest copy. Like every solution, the result is checked against the rows as written.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Ints, Problem
from pyomo_dw.structure.networks.vehicles import shared_levels
from pyomo_dw.structure.rows import entry_rows, per_row
from pyomo_dw.structure.split import MASTER, Split


def copy_shared_levels(problem: Problem, split: Split) -> tuple[Problem, Split, Ints] | None:
    """A relaxation whose blocks share no level, and each column's original; None if none do.

    The first block keeps the given columns, and its part of their linking rows. The other blocks'
    come last.
    """
    levels = shared_levels(problem, split)
    if not levels.any():
        return None
    matrix, blocks, shared = problem.matrix, split.n_blocks, np.flatnonzero(levels)
    is_divided = per_row(np.logical_or, levels[matrix.indices], matrix) & (
        split.row_block == MASTER
    )
    divided, others = np.flatnonzero(is_divided), np.arange(1, blocks)

    # Each entry goes to its own block, and that of a level in a linking row to every block.
    row, col, value = entry_rows(matrix), matrix.indices, matrix.data
    block = np.maximum(np.where(is_divided[row], split.col_block[col], split.row_block[row]), 0)
    again = np.flatnonzero(is_divided[row] & levels[col])
    entries = np.r_[np.arange(len(row)), np.tile(again, blocks - 1)]
    row, col, block = row[entries], col[entries], np.r_[block, np.repeat(others, len(again))]

    source = np.r_[np.arange(problem.n_cols), np.tile(shared, blocks - 1)]
    origin = np.r_[np.arange(problem.n_rows), np.tile(divided, blocks - 1)]
    places = _number(row, block, is_divided), _number(col, block, levels)
    matrix = csr_array((value[entries], places), shape=(len(origin), len(source)))
    matrix.sort_indices()
    relaxed = Problem(
        problem.cost[source],
        matrix,
        problem.row_lower[origin],
        problem.row_upper[origin],
        problem.lower[source],
        problem.upper[source],
        problem.integer[source],
        problem.offset,
    )
    row_block = np.r_[np.where(is_divided, 0, split.row_block), np.repeat(others, len(divided))]
    col_block = np.r_[np.where(levels, 0, split.col_block), np.repeat(others, len(shared))]
    return relaxed, Split(row_block, col_block), source


def _number(index: Ints, block: Ints, is_copied: np.ndarray) -> Ints:
    """The numbers of these rows, or columns, in these blocks."""
    first = len(is_copied) + np.cumsum(is_copied) - 1
    return np.where(
        is_copied[index] & (block > 0), first[index] + (block - 1) * is_copied.sum(), index
    )
