"""Pricing tiny integer blocks from a list of all their points."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers, sparse_rows
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region, ranges

_MOST_POINTS = 1024  # in a block's box
_MOST_ENTRIES = 3_000_000  # in all the lists together


class Enumeration:
    name = "list of points"

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self.covers = np.zeros(len(blocks), dtype=bool)
        self._counts, points, entries = np.zeros(len(blocks), dtype=int), list[Floats](), 0
        for group in wanted.tolist():
            clock.check()
            found = _all_points(blocks[group].problem) if entries < _MOST_ENTRIES else None
            if found is not None:
                self.covers[group], self._counts[group] = True, len(found)
                points.extend(found)
                entries += found.size
        self._first = np.cumsum(self._counts) - self._counts
        offsets = np.repeat(layout.start[:-1], self._counts)
        self._points = sparse_rows(points, offsets, len(layout.compact))

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        points, owner, values = self._priced(cost, region, parts)
        bounds = np.full(len(parts), np.inf)
        np.minimum.at(bounds, owner, values)
        ties = np.flatnonzero((values < np.inf) & (values == bounds[owner]))
        best = ties[np.diff(owner[ties], prepend=-1) > 0]
        settled, work = np.ones(len(parts), dtype=bool), 4e-4 + 5e-8 * points.nnz
        return Answers(bounds, settled, points[best], parts[owner[best]], work)

    def points_within(
        self, cost: Floats, region: Region, parts: Ints, limits: Floats, most: int, clock: Clock
    ) -> tuple[csr_array, Ints] | None:
        points, owner, values = self._priced(cost, region, parts)
        within = np.flatnonzero((values < np.inf) & (values <= limits[owner] + 1e-9))
        return None if len(within) > most else (points[within], parts[owner[within]])

    def _priced(self, cost: Floats, region: Region, parts: Ints) -> tuple[csr_array, Ints, Floats]:
        """The points, the positions of their parts, and their costs: infinite if not admitted."""
        groups = region.layout.group[parts]
        points = self._points[ranges(self._first[groups], self._counts[groups])]
        owner = np.repeat(np.arange(len(parts)), self._counts[groups])
        admitted = region.admits(points, parts[owner], np.zeros(len(owner), dtype=bool))
        return points, owner, np.where(admitted, points @ cost, np.inf)


def _all_points(block: Problem) -> Floats | None:
    sizes = np.maximum(block.upper - block.lower + 1, 1)
    if block.n_cols > 30 or not block.integer.all() or sizes.prod() > _MOST_POINTS:
        return None
    box = block.lower + _grid(tuple(sizes.astype(int).tolist()))
    activity = (block.matrix @ box.T).T
    inside = (activity >= block.row_lower - TOLERANCE) & (activity <= block.row_upper + TOLERANCE)
    return box[inside.all(axis=1) & (box <= block.upper).all(axis=1)]


@lru_cache(maxsize=64)
def _grid(sizes: tuple[int, ...]) -> Ints:
    return np.indices(sizes).reshape(len(sizes), -1).T
