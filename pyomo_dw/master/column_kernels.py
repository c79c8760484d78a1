"""Compiled loops over the pool's columns, which every round and node runs.

`indptr`, `indices` and `data` are the pool's; `ids` says which of its columns to take.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Bools, Floats, Ints


@kernel
def dot(indptr: Ints, indices: Ints, data: Floats, ids: Ints, vector: Floats) -> Floats:
    products = np.empty(len(ids))
    for k in range(len(ids)):
        total = 0.0
        for e in range(indptr[ids[k]], indptr[ids[k] + 1]):
            total += data[e] * vector[indices[e]]
        products[k] = total
    return products


@kernel
def accumulate(
    indptr: Ints, indices: Ints, data: Floats, ids: Ints, shift: Ints, weights: Floats, into: Floats
) -> None:
    """Add each column, times its weight and moved by its shift, to `into`."""
    for k in range(len(ids)):
        for e in range(indptr[ids[k]], indptr[ids[k] + 1]):
            into[indices[e] + shift[k]] += weights[k] * data[e]


@kernel
def entries(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    ids: Ints,
    starts: Ints,
    rows: Ints,
    values: Floats,
    is_subset_row: Bools,
    convexity: Ints,
    out_indptr: Ints,
    out_rows: Ints,
    out_values: Floats,
) -> int:
    """The columns' entries in the master rows, given by variable in `starts`, `rows`, `values`.

    A column gets a one in the row `convexity`, unless that is negative. Returns the number of
    entries, or -1 if they do not fit.
    """
    activity, last_seen = np.zeros(len(is_subset_row)), np.zeros(len(is_subset_row))
    size = 0
    for k in range(len(ids)):
        if size + len(activity) + 1 > len(out_rows):
            return -1
        out_indptr[k] = end = size
        for e in range(indptr[ids[k]], indptr[ids[k] + 1]):
            for f in range(starts[indices[e]], starts[indices[e] + 1]):
                if last_seen[rows[f]] != k + 1:
                    last_seen[rows[f]], activity[rows[f]], out_rows[end] = k + 1, 0.0, rows[f]
                    end += 1
                activity[rows[f]] += values[f] * data[e]
        for slot in range(size, end):
            row = out_rows[slot]
            value = np.floor(activity[row] / 2.0 + 1e-6) if is_subset_row[row] else activity[row]
            if value != 0.0:
                out_rows[size], out_values[size] = row, value
                size += 1
        if convexity[k] >= 0:
            out_rows[size], out_values[size] = convexity[k], 1.0
            size += 1
    out_indptr[len(ids)] = size
    return size
