"""Recognise continuous knapsacks behind set-ups, in all blocks at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem


class Knapsacks(NamedTuple):
    fits: Bools  # per block
    size: Floats  # per column: the most that it can be
    weight: Floats  # per column: the share of its block's capacity that a unit takes


def read_knapsacks(problem: Problem, row_block: Ints, col_block: Ints) -> Knapsacks:
    """A block fits if it has flows from zero up, and at most one binary, which they all need.

    Each row must be `flows <= side + capacity * set-up`; one per block may have several flows.
    Rows with a negative label are ignored.
    """
    rows, integer, n = np.flatnonzero(row_block >= 0), problem.integer, col_block.max() + 1
    matrix, m = problem.matrix[rows], len(rows)
    row, col = np.repeat(np.arange(m), np.diff(matrix.indptr)), matrix.indices
    is_flow = ~integer[col]
    count = np.bincount(row, is_flow, m)
    sign = np.sign(np.bincount(row, np.sign(matrix.data) * is_flow, m))
    values = matrix.data * sign[row]
    closed = np.where(sign > 0, problem.row_upper[rows], -problem.row_lower[rows])
    floor = np.where(sign > 0, problem.row_lower[rows], -problem.row_upper[rows])
    gate = np.bincount(row, values * ~is_flow, m)
    capacity = closed - gate
    is_odd_row = (sign == 0) | (floor > np.minimum(gate, 0.0)) | (np.minimum(closed, capacity) < 0)
    is_odd_row[row[is_flow & (values <= 0)]] = True
    is_knapsack = (count > 1) & (capacity > 0) & np.isfinite(capacity)
    row, col, values = (a[is_flow & ~is_odd_row[row]] for a in (row, col, values))

    may_close = np.bincount(col_block, integer & (problem.lower <= 0), n) > 0
    is_shut = ~may_close[col_block] | (problem.upper == 0)
    is_shut[col[closed[row] == 0]] = True
    is_binary = np.isin(problem.lower, (0, 1)) & np.isin(problem.upper, (0, 1))
    is_sound = np.where(integer, is_binary, is_shut & (problem.lower == 0))
    flaws = np.bincount(col_block, ~is_sound | (problem.lower > problem.upper), n)
    flaws += np.bincount(row_block[rows], is_odd_row, n)
    is_single = np.bincount(col_block, integer, n) <= 1
    is_single &= np.bincount(row_block[rows], is_knapsack, n) <= 1

    size, weight, packed = problem.upper.copy(), np.zeros(problem.n_cols), is_knapsack[row]
    np.minimum.at(size, col, capacity[row] / values)
    weight[col[packed]] = values[packed] / capacity[row[packed]]
    return Knapsacks(is_single & (flaws == 0), size, weight)
