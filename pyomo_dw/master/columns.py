"""Arithmetic on columns. It runs in kernels, as SciPy's overhead would be most of a node's time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.structure.region import Columns

_ENTRIES_PER_COLUMN = 32  # a first guess, which is doubled until they fit


class Entries(NamedTuple):
    """Columns of the master, compressed."""

    indptr: Ints
    rows: Ints
    values: Floats


def dot(columns: Columns, vector: Floats) -> Floats:
    from pyomo_dw.master import column_kernels

    return column_kernels.dot(*columns, vector)


def weighted_sum(columns: Columns, weights: Floats, shift: Ints, size: int) -> Floats:
    """The sum of the columns, each times its weight and moved right by its shift."""
    from pyomo_dw.master import column_kernels

    total = np.zeros(size)
    column_kernels.accumulate(*columns, shift.astype(np.int64), weights.astype(float), total)
    return total


def entries(columns: Columns, matrix: Columns, is_subset_row: Bools, convexity: Ints) -> Entries:
    """The columns times `matrix`, with a one in each column's `convexity` row unless negative."""
    from pyomo_dw.master import column_kernels

    indptr, room = np.empty(len(convexity) + 1, np.int64), _ENTRIES_PER_COLUMN * len(convexity)
    while True:
        room = 2 * room + len(is_subset_row) + 1
        out = indptr, np.empty(room, dtype=np.int64), np.empty(room)
        size = column_kernels.entries(*columns, *matrix[:3], is_subset_row, convexity, *out)
        if size >= 0:
            return Entries(indptr, out[1][:size], out[2][:size])
