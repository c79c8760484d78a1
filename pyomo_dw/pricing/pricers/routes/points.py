"""From a route's arcs to a point of its block: visits, times, loads and flows."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.routes.point_kernels import FIXED, FREE, complete_points
from pyomo_dw.pricing.pricers.routes.recognition import RouteBlock

_FAR_BELOW = -1e6  # where a level without a lower bound starts
_STEP, _CALL = 6e-9, 2e-4  # seconds for a matrix entry, and around a call


class Points:
    """Levels get the least values that the rows allow, and every row is checked."""

    def __init__(self, route: RouteBlock) -> None:
        self._definitions, self._levels = route.definitions, route.levels
        self._block = block = route.definitions.problem
        n_arcs, n_spare = route.expansion.shape[1], len(route.spare)
        spare = csr_array(
            (np.ones(n_spare), (range(n_spare), route.spare)), (n_spare, block.n_cols)
        )
        by_arc = vstack([route.by_arc, spare], format="csr")
        self._by_arc, self._set_by_arc = _arrays(by_arc)[:2], np.diff(by_arc.indptr).max()
        self._by_row, self._by_col = _arrays(block.matrix), _arrays(csr_array(block.matrix.T))
        self._carrier = np.full(block.n_cols, FIXED, dtype=np.int64)
        self._carrier[route.levels] = np.where(route.arc_of < 0, FREE, route.arc_of)[route.levels]
        self._free = int((self._carrier == FREE).sum())
        self._per_arc = self._set_by_arc + np.bincount(route.arc_of + 1)[1:].max(initial=0)
        # The vehicle stays at home: with no arc, or with the spare binary as if it were one.
        self.idle = [np.arange(n_arcs, n_arcs + k) for k in range(1 + n_spare)]
        self.work = 0.0

    def of(
        self, routes: list[Ints], lower: Floats, upper: Floats, clock: Clock
    ) -> tuple[csr_array, Bools]:
        """A row per route, and which are feasible with the levels within these bounds."""
        block, rest = self._block, np.zeros(self._block.n_cols)
        rest[self._levels] = np.maximum(lower, np.minimum(upper, _FAR_BELOW))[self._levels]
        activity, nonzero = block.matrix @ rest, np.flatnonzero(rest)
        broken = np.flatnonzero((activity < block.row_lower) | (activity > block.row_upper))
        starts = np.cumsum([0, *map(len, routes)], dtype=np.int64)
        arcs = np.concatenate([np.zeros(0, dtype=np.int64), *routes])
        room = len(arcs) * self._per_arc + len(routes) * (len(nonzero) + self._free)
        indptr, passed = np.zeros(len(starts), dtype=np.int64), np.empty(len(routes), dtype=bool)
        cols, values = np.empty(room, dtype=np.int64), np.empty(room)
        limits = (np.array(side, dtype=float) for side in (block.row_lower, block.row_upper, upper))
        steps = call(
            clock,
            complete_points,
            (starts, arcs),
            self._by_arc,
            self._by_row,
            self._by_col,
            (*limits, block.integer.copy(), self._carrier),
            (rest, activity, nonzero, broken),
            (indptr, cols, values, passed),
        )
        self.work += _CALL + _STEP * (steps + block.matrix.nnz)
        entries = values[: indptr[-1]], cols[: indptr[-1]], indptr
        points = csr_array(entries, shape=(len(routes), block.n_cols))
        points, fits = self._definitions.restored(points, lower, upper)
        return points, passed & fits


def _arrays(matrix: csr_array) -> tuple[Ints, Ints, Floats]:
    return (
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data.astype(float),
    )
