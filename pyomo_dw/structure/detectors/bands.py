"""Knapsack rows in a band, where each item is in a run of consecutive rows: the temporal knapsack.

No small cut separates it. Blocks of consecutive rows, with the items that straddle two of them as
linking variables, still give a far stronger bound (Caprara, Furini and Malaguti, 2013).
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Problem
from pyomo_dw.structure.rows import UnitRows
from pyomo_dw.structure.split import Split, column_blocks

_SPANS_PER_BLOCK = 2.0  # rows, in mean spans of an item: about half of the items then lie inside
_LEAST_SPAN, _LEAST_BLOCKS = 3.0, 4
_LEEWAY = 0.2  # of a block's length: how far its end may move, to cut fewer items


def band_split(problem: Problem) -> Split | None:
    """The rows are taken in the order in which they were written."""
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    if problem.nonlinear is not None or not is_binary.all():
        return None
    if np.isfinite(problem.row_upper - problem.row_lower).any():
        return None
    by_column = problem.matrix.tocsc()
    spans = np.diff(by_column.indptr)
    ends, spans = by_column.indptr[1:][spans > 0], spans[spans > 0]
    first, last = by_column.indices[ends - spans], by_column.indices[ends - 1]
    length = round(_SPANS_PER_BLOCK * spans.mean())
    if (last - first >= spans).any() or spans.mean() < _LEAST_SPAN:
        return None
    # With equal weights the LP is integral already.
    if problem.n_rows < _LEAST_BLOCKS * length or UnitRows(problem).unit.mean() > 0.5:
        return None
    begun, ended = (np.bincount(rows, minlength=problem.n_rows) for rows in (first, last))
    straddling = np.cumsum(begun - ended)[:-1]  # per row: the items that go on in the next
    if np.count_nonzero(straddling == 0) * _LEAST_BLOCKS * length > problem.n_rows:
        return None  # it falls apart by itself
    row_block, end, leeway = np.zeros(problem.n_rows, dtype=int), 0, int(_LEEWAY * length)
    while end + 1.5 * length < problem.n_rows:
        earliest = end + length - leeway
        end = earliest + int(straddling[earliest - 1 : end + length + leeway].argmin())
        row_block[end:] += 1
    return Split(row_block, column_blocks(problem, row_block))
