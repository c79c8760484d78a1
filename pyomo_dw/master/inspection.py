"""Pricing by inspection, once all the columns that a node can still use have been listed."""

from __future__ import annotations

import numpy as np

from pyomo_dw.master.columns import dot
from pyomo_dw.master.restricted import RestrictedMaster
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.rounds import Round
from pyomo_dw.structure.region import Columns, Region

_COLUMNS = 150  # per round, beside the best of each part
_WORK_PER_ENTRY = 4e-9


class Inspection:
    """Works on the list of whichever region the master holds."""

    def __init__(self, master: RestrictedMaster) -> None:
        self._master = master
        self._region: Region | None = None
        self.work = 0.0

    def columns(self) -> tuple[Ints, Ints]:
        """The listed columns that the region admits, and their parts, sorted by part."""
        self._follow_master()
        return self._ids, self._parts

    def price(self, prices: Floats) -> Round:
        values, master = self._values(prices), self._master
        bounds = np.full(master.region.layout.n_parts, np.inf)
        first = np.flatnonzero(np.diff(self._parts, prepend=-1))
        bounds[self._parts[first]] = np.minimum.reduceat(values, first) if len(first) else []
        excess = values - bounds[self._parts]
        best = np.flatnonzero(excess == 0)
        best = best[np.diff(self._parts[best], prepend=-1) > 0]
        good = np.argpartition(excess, min(_COLUMNS, len(excess)) - 1) if len(excess) else best
        chosen = np.union1d(best, good[:_COLUMNS])
        columns = master.pool.columns(self._ids[chosen])
        return Round(bounds, columns, self._parts[chosen], np.zeros(len(chosen), dtype=bool))

    def within(self, prices: Floats, limits: Floats) -> Ints:
        """The listed columns that cost no more than the limit of a part that admits them."""
        values = self._values(prices)
        return np.unique(self._ids[values <= limits[self._parts]])

    def _values(self, prices: Floats) -> Floats:
        self._follow_master()
        self.work += 2e-4 + _WORK_PER_ENTRY * len(self._entries.data)
        return (0.0 if self._master.phase_one else self._cost) - dot(self._entries, prices)

    def _follow_master(self) -> None:
        master, region = self._master, self._master.region
        if region is self._region:
            return
        assert region.listed is not None
        ids, parts = master.candidates(region.listed, np.arange(region.layout.n_parts))
        order = np.argsort(parts, kind="stable")
        self._region, self._ids, self._parts = region, ids[order], parts[order]
        columns = master.pool.view(self._ids)
        self._cost = dot(columns, master.form.cost)
        self._entries = Columns(*master.rows.entries(columns), np.arange(len(ids)))
        self.work += 20 * _WORK_PER_ENTRY * len(self._entries.data)
