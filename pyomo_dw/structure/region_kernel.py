"""The compiled test of whether a region admits columns, which every node runs."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Bools, Floats, Ints


@kernel
def admit(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    ids: Ints,
    is_ray: Bools,
    shift: Ints,
    needed: Ints,
    lower: Floats,
    upper: Floats,
    pairs: Ints,
    tolerance: float,
    admitted: Bools,
) -> None:
    """Whether each column meets the bounds at its shift, and no pair has its forbidden sum.

    A column lists only its nonzeros, so `needed` counts those that have to be there.
    """
    dense = np.zeros(len(lower) if len(pairs) else 0)
    for k in range(len(ids)):
        first, last, ray = indptr[ids[k]], indptr[ids[k] + 1], is_ray[k]
        fits, present = True, 0
        for e in range(first, last):
            j, value = indices[e] + shift[k], data[e] * np.inf if ray else data[e]
            if value < lower[j] - tolerance or value > upper[j] + tolerance:
                fits = False
                break
            present += lower[j] > tolerance or upper[j] < -tolerance
        fits = fits and (ray or present == needed[k])
        if fits and len(pairs):
            for e in range(first, last):
                dense[indices[e]] = data[e]
            for p in range(len(pairs)):
                fits = fits and dense[pairs[p, 0]] + dense[pairs[p, 1]] != pairs[p, 2]
            for e in range(first, last):
                dense[indices[e]] = 0.0
        admitted[k] = fits
