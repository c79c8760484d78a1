"""Close a small gap by listing every column within it (Baldacci, Christofides and Mingozzi, 2008).

A column whose reduced cost exceeds the gap is in no better solution. Once the others are listed,
pricing is a look at the list, every rise of the bound shortens it, and a short list is one MIP.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Ints
from pyomo_dw.search.context import Context
from pyomo_dw.search.enumeration import list_mip, partitioning
from pyomo_dw.search.fixing import certified_bound, room_left
from pyomo_dw.structure.region import Columns, Region

_LIST = 60_000  # columns that inspection handles at about the cost of a master solve
_MIP = 5_000  # columns beyond which a MIP's pivots are slower than cuts and branching on the list
_SHRUNK = 0.7  # of the room or the list at which a try failed, before the next
_WORK_PER_COLUMN = 2e-6
_QUICK = 0.08  # work for a try before the cuts are exhausted
_PATIENT, _PATIENT_SHARE = 1.2, 0.3  # what tries after that may waste: at first, and of all work
_WIDEST_GUESS = 0.02  # of the bound
_GUESSES = 3  # halvings of the room, in search of a list that is short enough
_GUESS_WORK = 0.3


class Enumeration:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._is_on = context.uses("enumeration") and context.form.problem.nonlinear is None
        self._is_partitioning = partitioning.is_partitioning(context.form)
        self._failed_room = math.inf
        self._failed_columns = {False: math.inf, True: math.inf}  # by whether the try was patient
        self._wasted, self._has_guessed = 0.0, False

    def listed(self, certificate: Certificate) -> Region | None:
        """The master's region with its list of columns, if that is short enough to make."""
        region = self._context.master.region
        ids = self._list_all(certificate, _LIST) if _is_unbranched(region) else None
        return None if ids is None else replace(region, listed=ids)

    def bound(self, certificate: Certificate, patient: bool) -> float:
        """What a search of the list proves for the master's region, if it is worth a try."""
        context, region = self._context, self._context.master.region
        work = _PATIENT + _PATIENT_SHARE * context.work - self._wasted if patient else _QUICK
        ids = None
        if region.listed is not None:
            ids = np.unique(context.generation.inspection.columns()[0])
        elif patient and not _is_unbranched(region):
            ids = self._list_all(certificate, _MIP)
        if ids is None or len(ids) > _SHRUNK * self._failed_columns[patient] or work <= 0:
            return -math.inf
        before, room = context.work, room_left(context, certificate)
        bound = self._search(certificate, ids, room, work, region.listed is not None)
        if bound < context.progress.cutoff():
            self._failed_columns[patient] = len(ids)
            self._wasted += context.work - before
        return bound

    def guess(self, certificate: Certificate) -> float:
        """The same under a guessed cutoff, which often yields the optimum."""
        context, bound = self._context, certified_bound(self._context, certificate)
        if self._has_guessed or not (self._is_on and math.isfinite(bound)):
            return -math.inf
        self._has_guessed = True
        room = min(room_left(context, certificate), _WIDEST_GUESS * abs(bound))
        for _ in range(_GUESSES):
            room /= 2.0
            if (ids := self._list(certificate, room, _MIP // 2)) is not None:
                return min(self._search(certificate, ids, room, _GUESS_WORK, False), bound + room)
        return -math.inf

    def _list_all(self, certificate: Certificate, most: int) -> Ints | None:
        if not self._is_on or self._context.master.region.listed is not None:
            return None
        room = room_left(self._context, certificate)
        if not room < _SHRUNK * self._failed_room:
            return None
        ids = self._list(certificate, room, most)
        self._failed_room = room if ids is None else self._failed_room
        return ids

    def _list(self, certificate: Certificate, room: float, most: int) -> Ints | None:
        context, master = self._context, self._context.master
        costs, limits = context.generation.costs(certificate.prices), certificate.bounds + room
        if master.region.listed is not None:
            ids = context.generation.inspection.within(certificate.prices, limits)
            return ids if len(ids) <= most else None
        found = context.pricing.points_within(costs, master.region, limits, most)
        context.other_work += _WORK_PER_COLUMN * (most // 4 if found is None else len(found[1]))
        if found is None:
            return None
        columns, parts = found
        values = master.rows.values(Columns.of(columns), certificate.prices)
        useful = np.flatnonzero(values <= limits[parts])
        groups, is_ray = master.region.layout.group[parts[useful]], np.zeros(len(useful), bool)
        return np.unique(master.pool.add(columns[useful], groups, is_ray))

    def _search(
        self, certificate: Certificate, ids: Ints, room: float, work: float, branching_rows: bool
    ) -> float:
        context, master = self._context, self._context.master
        ids, parts = master.candidates(ids, np.arange(master.region.layout.n_parts))
        if len(np.unique(parts)) < master.region.layout.n_parts:
            return context.progress.cutoff(strict=True)
        if self._is_partitioning and math.isfinite(room):
            share = work if len(ids) > _MIP else min(work / 2.0, _QUICK)
            bound = partitioning.search(context, certificate, ids, parts, room, share)
            if bound > -math.inf:
                return bound
        if len(ids) > _MIP:
            return -math.inf
        return list_mip.search(context, ids, parts, branching_rows, work)


def _is_unbranched(region: Region) -> bool:
    """Whether the master holds no branching rows.

    A pricer lists one of the points that look alike to the linking rows, which need not be the one
    that meets a branching row. So a list is used only without the branching rows that preceded it.
    """
    return all(row.is_cut for row in region.rows)
