"""An order of the rows in which each column's entries are consecutive.

Rows that are close in such an order share the most columns (Kendall, 1969). Similarity-first
search finds it from those counts (Laurent and Seminaroti, 2017). The result is checked.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_dw.model.problem import Ints

_SWEEPS = 4  # the theory allows one per row; time-indexed models need two
_MOST_ROWS = 4_000  # the counts are a dense square
_MOST_PRODUCTS = 1e9  # about a second of counting


def interval_order(matrix: csr_array) -> tuple[Ints, Ints, Ints] | None:
    """The rows in order, and each column's first and last position. No column may be empty."""
    by_column, order = matrix.tocsc(), np.arange(matrix.shape[0])
    if (ends := _ends(by_column, order)) is not None:
        return order, *ends
    products = (np.diff(by_column.indptr).astype(float) ** 2).sum()
    if len(order) > min(_MOST_ROWS, matrix.shape[1]) or products > _MOST_PRODUCTS:
        return None
    pattern = csr_array((np.ones(matrix.nnz, np.int32), matrix.indices, matrix.indptr))
    shared = (pattern @ pattern.T).toarray()
    for _ in range(_SWEEPS):
        order = _sweep(shared, order)
        if (ends := _ends(by_column, order)) is not None:
            return order, *ends
    return None


def _ends(by_column: csc_array, order: Ints) -> tuple[Ints, Ints] | None:
    position, starts = np.argsort(order)[by_column.indices], by_column.indptr[:-1]
    first, last = np.minimum.reduceat(position, starts), np.maximum.reduceat(position, starts)
    return (first, last) if (last - first + 1 == np.diff(by_column.indptr)).all() else None


def _sweep(shared: Ints, before: Ints) -> Ints:
    """Take next the row most like the earliest ones taken; ties go to the latest of `before`."""
    order = before[::-1].copy()
    tie = np.zeros(len(order), dtype=int)  # per position: rows that nothing has told apart yet
    for taken in range(1, len(order)):
        rest = order[taken:]
        key = tie[taken:] * 2**32 - shared[order[taken - 1], rest]
        ranking = np.argsort(key, kind="stable")
        order[taken:], key = rest[ranking], key[ranking]
        tie[taken:] = np.cumsum(np.diff(key, prepend=key[0]) > 0)
        if tie[-1] == len(rest) - 1:
            break
    return order
