"""Rows made ready for the propagation kernel."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats
from pyomo_dw.structure.region import Columns, Layout


class Propagator:
    def __init__(self, matrix: csr_array, lower: Floats, upper: Floats, integer: Bools) -> None:
        above, below = np.isfinite(upper), np.isfinite(lower)
        by_column = Columns.of(vstack([matrix[above], -matrix[below]]).T.tocsr())
        self._rows = *by_column[:3], np.concatenate([upper[above], -lower[below]]), integer.copy()

    def tighten(
        self, lower: Floats, upper: Floats, layout: Layout | None = None
    ) -> tuple[Floats, Floats] | None:
        """The tightened bounds, of the columns or a layout's variables; None if they cross."""
        from pyomo_dw.master.propagation_kernel import tighten

        column = np.arange(len(lower)) if layout is None else layout.compact.astype(np.int64)
        times = np.ones(len(lower)) if layout is None else layout.multiplicity
        bounds = lower.copy(), upper.copy()
        return bounds if tighten(*self._rows, column, times, TOLERANCE, *bounds) else None
