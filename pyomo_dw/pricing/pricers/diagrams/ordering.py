"""An order of the variables in which few rows are open at a time, found from the rows alone."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.kernels import call
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.pricers.diagrams.building_kernels import greedy_order

_SWEEPS = 3  # each starts where the last one ended, which is at an end of the structure


def variable_order(matrix: csr_array, clock: Clock) -> Ints:
    """The best of the given order and of a few greedy ones."""
    size, by_column = matrix.shape[1], matrix.tocsc()
    patterns = [
        (m.indptr.astype(np.int64), m.indices.astype(np.int64)) for m in (matrix, by_column)
    ]
    orders, restarts = [np.arange(size)], np.zeros(0, dtype=np.int64)
    for _ in range(_SWEEPS):
        orders.append(np.empty(size, dtype=np.int64))
        call(clock, greedy_order, *patterns, restarts, orders[-1])
        restarts = orders[-1][::-1].copy()
    is_lone = np.diff(by_column.indptr) == 1
    orders = [_lone_ones_last(matrix, order, is_lone) for order in orders]
    return min(orders, key=lambda order: int(np.diff(spans(matrix, order), axis=0).sum()))


def spans(matrix: csr_array, order: Ints) -> tuple[Ints, Ints]:
    """Per row: the first and last position of its variables."""
    positions, starts = np.argsort(order)[matrix.indices], matrix.indptr[:-1]
    return np.minimum.reduceat(positions, starts), np.maximum.reduceat(positions, starts)


def _lone_ones_last(matrix: csr_array, order: Ints, is_lone: np.ndarray) -> Ints:
    """A variable with one row, such as a slack, directly follows the others of that row."""
    if not is_lone.any():
        return order
    key, lone = np.argsort(order).astype(float), is_lone[matrix.indices]
    last = np.maximum.reduceat(np.where(lone, -1.0, key[matrix.indices]), matrix.indptr[:-1])
    after = np.repeat(last, np.diff(matrix.indptr))
    moved = lone & (after >= 0)
    key[matrix.indices[moved]] = after[moved] + 0.5
    return np.argsort(key, kind="stable")
