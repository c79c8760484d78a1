"""An order of the variables in which few rows are open at a time, found from the rows alone."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Bools, Ints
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
    uses = np.diff(by_column.indptr)
    in_two = abs(matrix).sign() @ (uses == 2)  # per row; the slack of an absolute value is in two
    is_slack = (uses == 1) | ((uses == 2) & ((in_two > 1) @ abs(matrix) == 0))
    orders = [_slacks_last(matrix, order, is_slack) for order in orders]
    return min(orders, key=lambda order: int(np.diff(spans(matrix, order), axis=0).sum()))


def row_by_row(matrix: csr_array, start: int) -> Ints:
    """Always the rest of the row that is nearest to complete, beginning with row `start`.

    It suits variables that each stand for a stretch of days, whose rows are all open for long.
    Deciding them by their first day shows at once when a day is left uncovered.
    """
    by_column, lengths = matrix.T.tocsr(), np.diff(matrix.indptr)
    placed, is_placed, order = np.zeros(len(lengths)), np.zeros(matrix.shape[1], dtype=bool), []
    while placed[start] < lengths[start]:
        cols = matrix.indices[matrix.indptr[start] : matrix.indptr[start + 1]]
        order.append(cols := cols[~is_placed[cols]])
        is_placed[cols] = True
        placed += np.bincount(by_column[cols].indices, minlength=len(lengths))
        nearness = placed / np.maximum(lengths - 1, 1)  # a row's last variable is as good as placed
        start = int(np.where(placed < lengths, nearness, -1.0).argmax())
    return np.concatenate([*order, np.flatnonzero(~is_placed)])


def spans(matrix: csr_array, order: Ints) -> tuple[Ints, Ints]:
    """Per row: the first and last position of its variables."""
    positions, starts = np.argsort(order)[matrix.indices], matrix.indptr[:-1]
    return np.minimum.reduceat(positions, starts), np.maximum.reduceat(positions, starts)


def _slacks_last(matrix: csr_array, order: Ints, is_slack: Bools) -> Ints:
    """Each slack directly follows the other variables of its rows."""
    key, held = np.argsort(order).astype(float), is_slack[matrix.indices]
    last = np.maximum.reduceat(np.where(held, -1.0, key[matrix.indices]), matrix.indptr[:-1])
    after = np.full(len(key), -1.0)
    np.maximum.at(after, matrix.indices[held], np.repeat(last, np.diff(matrix.indptr))[held])
    return np.argsort(np.where(after >= 0, after + 0.5, key), kind="stable")
