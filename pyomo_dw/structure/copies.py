"""Turn linking variables into linking rows, by giving each block its own copy."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Ints, NonlinearRows, Problem
from pyomo_dw.structure.split import MASTER, SHARED, Split


def copy_linking_variables(problem: Problem, split: Split) -> tuple[Problem, Split, Ints]:
    """An equivalent problem and split without SHARED columns, and each column's original.

    A shared column stays, with its cost and linking coefficients, in the first block that uses
    it. Each other block gets a copy, and a new linking row `copy - original = 0`. Old rows and
    columns keep their indices.
    """
    n_rows, n_cols = problem.n_rows, problem.n_cols
    shared = split.col_block == SHARED
    if not shared.any():
        return problem, split, np.arange(n_cols)

    entries = problem.matrix.tocoo()
    rows, cols = entries.row, entries.col.astype(np.int64)
    uses = np.flatnonzero(shared[cols] & (split.row_block[rows] >= 0))
    pairs, pair_of_use = np.unique(
        cols[uses] * split.n_blocks + split.row_block[rows[uses]], return_inverse=True
    )
    original, block = np.divmod(pairs, split.n_blocks)
    is_copy = np.diff(original, prepend=-1) == 0
    copied = original[is_copy]
    copies, ties = n_cols + np.arange(len(copied)), n_rows + np.arange(len(copied))
    cols[uses] = np.where(is_copy, n_cols + np.cumsum(is_copy) - 1, original)[pair_of_use]

    zeros, ones = np.zeros(len(copied)), np.ones(len(copied))
    matrix = csr_array(
        (np.r_[entries.data, ones, -ones], (np.r_[rows, ties, ties], np.r_[cols, copies, copied])),
        shape=(n_rows + len(copied), n_cols + len(copied)),
    )
    matrix.sort_indices()
    source = np.r_[np.arange(n_cols), copied]
    col_block = np.r_[np.where(shared, MASTER, split.col_block), block[is_copy]]
    col_block[original[~is_copy]] = block[~is_copy]
    extended = Problem(
        np.r_[problem.cost, zeros],
        matrix,
        np.r_[problem.row_lower, zeros],
        np.r_[problem.row_upper, zeros],
        problem.lower[source],
        problem.upper[source],
        problem.integer[source],
        problem.offset,
        _on_originals(problem.nonlinear, n_cols),
    )
    return extended, Split(np.r_[split.row_block, np.full(len(copied), MASTER)], col_block), source


def _on_originals(nonlinear: NonlinearRows | None, n_cols: int) -> NonlinearRows | None:
    if nonlinear is None:
        return None
    return NonlinearRows(nonlinear.rows, lambda x: nonlinear.satisfied(x[:n_cols]))
