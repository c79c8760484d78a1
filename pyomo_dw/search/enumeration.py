"""Close a small gap by listing every column within it (Baldacci, Christofides and Mingozzi, 2008).

A column whose reduced cost exceeds the gap is in no better solution. Once the others are listed,
pricing is a look at the list, every rise of the bound shortens it, and a short list is one MIP.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_dw.highs.solver import Outcome
from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Ints
from pyomo_dw.search import partitioning
from pyomo_dw.search.context import Context
from pyomo_dw.search.fixing import certified_bound, room_left
from pyomo_dw.search.heuristics.master_mip import solve_over
from pyomo_dw.structure.region import Columns, Region

_LIST = 60_000  # columns that inspection handles at about the cost of a master solve
_MIP = 1_500  # columns from which on HiGHS is slower than cuts and branching on the list
_MIP_NODES = 500
_NODES_SAVED = 8.0  # a MIP that costs more than this many nodes should have been smaller
_SEARCH_WORK, _SEARCH_SHARE = 0.1, 0.25  # what searches without LP may waste: at first, and of all
_RETRY = 0.7  # of the room at which listing last failed, before it is tried again
_WORK_PER_COLUMN = 2e-6
_WIDEST_GUESS = 0.02  # of the bound
_GUESSES = 3  # halvings of the room, in search of a list that is short enough


class Enumeration:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._is_on = context.uses("enumeration") and context.form.problem.nonlinear is None
        self._failed_room = math.inf
        self._mip_columns, self._search_columns = _MIP, _LIST
        self._wasted = self._last_waste = 0.0
        self._is_partitioning = partitioning.is_partitioning(context.form)

    def listed(self, certificate: Certificate) -> Region | None:
        """The master's region with its list of columns, if that is short enough to make."""
        region = self._context.master.region
        ids = self._list_all(certificate, _LIST) if _is_unbranched(region) else None
        return None if ids is None else replace(region, listed=ids)

    def bound(self, certificate: Certificate) -> float:
        """What one MIP proves for the master's region, if few enough columns are left for it."""
        context, region = self._context, self._context.master.region
        if region.listed is not None:
            ids = np.unique(context.generation.inspection.columns()[0])
            return self._solve(certificate, ids, room_left(context, certificate), True)
        few = None if _is_unbranched(region) else self._list_all(certificate, self._mip_columns)
        return (
            -math.inf
            if few is None
            else self._solve(certificate, few, room_left(context, certificate), False)
        )

    def guess(self, certificate: Certificate) -> float:
        """The same under a guessed cutoff, which often yields the optimum."""
        context, bound = self._context, certified_bound(self._context, certificate)
        if not (self._is_on and math.isfinite(bound) and context.master.region.listed is None):
            return -math.inf
        room = min(room_left(context, certificate), _WIDEST_GUESS * abs(bound))
        for _ in range(_GUESSES):
            room /= 2.0
            if (ids := self._list(certificate, room, self._mip_columns)) is not None:
                return min(self._solve(certificate, ids, room, False), bound + room)
        return -math.inf

    def _list_all(self, certificate: Certificate, most: int) -> Ints | None:
        if not self._is_on or self._context.master.region.listed is not None:
            return None
        room = room_left(self._context, certificate)
        if not room < _RETRY * self._failed_room:
            return None
        ids = self._list(certificate, room, most)
        self._failed_room = room if ids is None else self._failed_room
        return ids

    def _list(self, certificate: Certificate, room: float, most: int) -> Ints | None:
        context, master = self._context, self._context.master
        costs, limits = context.generation.costs(certificate.prices), certificate.bounds + room
        found = context.pricing.points_within(costs, master.region, limits, most)
        context.other_work += _WORK_PER_COLUMN * (most if found is None else len(found[1]))
        if found is None:
            return None
        columns, parts = found
        values = master.rows.values(Columns.of(columns), certificate.prices)
        useful = np.flatnonzero(values <= limits[parts])
        groups, is_ray = master.region.layout.group[parts[useful]], np.zeros(len(useful), bool)
        return np.unique(master.pool.add(columns[useful], groups, is_ray))

    def _solve(
        self, certificate: Certificate, ids: Ints, room: float, branching_rows: bool
    ) -> float:
        context, master = self._context, self._context.master
        ids, parts = master.candidates(ids, np.arange(master.region.layout.n_parts))
        if len(np.unique(parts)) < master.region.layout.n_parts:
            return context.progress.cutoff(strict=True)
        if self._is_partitioning:  # branching until the search succeeds beats HiGHS on these
            return self._search(certificate, ids, parts, room)
        if len(ids) > self._mip_columns:
            return -math.inf
        before, nodes = context.work, context.progress.nodes
        outcome, bound = solve_over(context, ids, parts, _MIP_NODES, branching_rows)
        is_dear = nodes > 1 and context.work - before > _NODES_SAVED * before / nodes
        if outcome is Outcome.LIMIT or is_dear:
            self._mip_columns = min(self._mip_columns, len(ids) // 2)
        return bound

    def _search(self, certificate: Certificate, ids: Ints, parts: Ints, room: float) -> float:
        """After a failure, wait for a shorter list or until the tree has earned a longer try."""
        context = self._context
        work = _SEARCH_WORK + _SEARCH_SHARE * context.work - self._wasted
        is_due = len(ids) <= self._search_columns or work > 2.0 * self._last_waste
        if not (is_due and work > 0 and math.isfinite(room)):
            return -math.inf
        work = work if work > 2.0 * self._last_waste else min(work, self._last_waste)
        bound = partitioning.search(context, certificate, ids, parts, room, work)
        if bound == -math.inf:
            self._search_columns, self._last_waste = int(_RETRY * len(ids)), work
            self._wasted += work
        return bound


def _is_unbranched(region: Region) -> bool:
    """Whether the master holds no branching rows.

    A pricer lists one of the points that look alike to the linking rows, which need not be the one
    that meets a branching row. So a list is used only without the branching rows that preceded it.
    """
    return all(row.is_cut for row in region.rows)
