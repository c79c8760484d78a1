"""Three-index routing models whose vehicles share one load, time or order for each customer.

The rows of Miller, Tucker and Zemlin (1960) then tie all vehicles together, though a customer's
level matters only to the vehicle that visits it.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Ints, Problem
from pyomo_dw.structure.rows import entry_rows, per_row
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks

_ARCS = 0.8  # of the binaries must be in balances
_COMPARISONS = 0.5  # of the rows with shared levels must compare two of them under an arc
_FEWEST_BALANCES = 3  # per vehicle


def vehicle_split(problem: Problem) -> Split | None:
    """A block for each vehicle, if they share levels. Flow conservation tells them apart."""
    matrix, binary = problem.matrix, _binary(problem)
    balances = _balances(problem, binary)
    if balances.sum() < 2 * _FEWEST_BALANCES or not _comparisons(problem, ~binary).any():
        return None
    vehicle = _vehicles(matrix[np.flatnonzero(balances)])
    if vehicle.max() < 1 or (vehicle[binary] >= 0).mean() < _ARCS:
        return None
    # A vehicle's other variables are those that meet no other vehicle in any row of theirs.
    row_block, entries = _owners(matrix, vehicle), entry_rows(matrix)
    met = np.where(row_block[entries] == SHARED, MASTER, row_block[entries])
    col_block = np.where(vehicle >= 0, vehicle, _combined(matrix.indices, met, problem.n_cols))
    on_fleet = np.bincount(matrix.indices, row_block[entries] == SHARED, problem.n_cols) > 0
    col_block[on_fleet & ~binary & (vehicle < 0) & _is_compared(problem, ~binary)] = SHARED
    row_block = np.maximum(_owners(matrix, np.maximum(col_block, MASTER)), MASTER)
    split = Split(row_block, column_blocks(problem, row_block))
    return split if shared_levels(problem, split).any() else None


def shared_levels(problem: Problem, split: Split) -> Bools:
    """Columns outside the blocks of which each block may have a copy, tied to no other.

    That is a relaxation: they cost nothing, and in their linking rows one block's variables only
    take room from another's. All False unless the blocks are flows and these their levels.
    """
    matrix, binary, none = problem.matrix, _binary(problem), np.zeros(problem.n_cols, dtype=bool)
    outside = (split.col_block < 0) & ~binary
    if not outside.any() or split.n_blocks < 2 or problem.nonlinear is not None:
        return none
    levels, cols, row = _is_compared(problem, outside), matrix.indices, entry_rows(matrix)
    rows = per_row(np.logical_or, levels[cols], matrix)
    is_flow = np.bincount(split.row_block[_balances(problem, binary)] + 1, None, split.n_blocks + 1)
    if not levels.any() or problem.cost[levels].any() or is_flow[1:].min() < _FEWEST_BALANCES:
        return none
    if (split.col_block[~levels] == SHARED).any():
        return none
    others = rows[row] & ~levels[cols] & (split.row_block[row] == MASTER)
    free_side = np.where(matrix.data > 0, -problem.row_lower[row], problem.row_upper[row]) == np.inf
    takes_room = free_side & (problem.lower[cols] >= 0) & (split.col_block[cols] >= 0)
    is_typical = _comparisons(problem, levels).sum() >= _COMPARISONS * rows.sum()
    return levels if is_typical and takes_room[others].all() else none


def _binary(problem: Problem) -> Bools:
    return problem.integer & (problem.lower >= 0) & (problem.upper <= 1)


def _balances(problem: Problem, binary: Bools) -> Bools:
    matrix = problem.matrix
    is_zero = (problem.row_lower == 0) & (problem.row_upper == 0) & (np.diff(matrix.indptr) > 1)
    return is_zero & per_row(np.logical_and, binary[matrix.indices], matrix)


def _comparisons(problem: Problem, levels: Bools) -> Bools:
    """Per row: whether it holds two of the levels, with opposite signs, and something else."""
    matrix = problem.matrix
    signs = (np.sign(matrix.data) * levels[matrix.indices]).astype(int)
    is_pair = (per_row(np.add, np.abs(signs), matrix) == 2) & (per_row(np.add, signs, matrix) == 0)
    return is_pair & (np.diff(matrix.indptr) > 2)


def _is_compared(problem: Problem, levels: Bools) -> Bools:
    cols = problem.matrix[np.flatnonzero(_comparisons(problem, levels))].indices
    return levels & (np.bincount(cols, minlength=problem.n_cols) > 0)


def _vehicles(balances: csr_array) -> Ints:
    """Per column: its set of connected balances, numbered from 0; MASTER outside the large ones."""
    width, leader = balances.shape[1], balances.indices[balances.indptr[:-1]]
    links = np.ones(balances.nnz), (leader[entry_rows(balances)], balances.indices)
    label = connected_components(csr_array(links, shape=(width, width)), directed=False)[1]
    is_large = np.bincount(label[leader], minlength=width) >= _FEWEST_BALANCES
    return np.where(is_large[label], (np.cumsum(is_large) - 1)[label], MASTER)


def _owners(matrix: csr_array, col_block: Ints) -> Ints:
    return _combined(entry_rows(matrix), col_block[matrix.indices], matrix.shape[0])


def _combined(index: Ints, blocks: Ints, size: int) -> Ints:
    """Per index: the one block that occurs with it, SHARED for several, MASTER for none."""
    index, blocks, found = index[blocks >= 0], blocks[blocks >= 0], np.full(size, MASTER)
    found[index] = blocks
    found[index[found[index] != blocks]] = SHARED
    return found
