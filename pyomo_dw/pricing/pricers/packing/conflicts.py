"""Pricing packing blocks by a search over bit sets.

This covers stable sets, knapsacks with conflicts or Ryan-Foster pairs, knapsacks with awkward
weights, and several knapsack rows. A search that grows too long is handed to the general pricer.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.items import Merged, open_items
from pyomo_dw.pricing.pricers.packing.recognition import Packing, recognise
from pyomo_dw.pricing.protocol import Priced, Pricer, Request

if TYPE_CHECKING:
    from pyomo_dw.pricing.pricers.packing.search import Search

_MOST_ITEMS = 6_000  # the conflict matrix is dense
_MOST_COLUMNS = 100
_TABLE, _FINE_TABLE = 200_000, 8_000_000  # entries
# Seconds of work for a search: the first try, one with columns in hand, and one without.
_QUICK, _PATIENT, _LONG = 3e-3, 3e-2, 1.0
_WALK, _WALK_COLUMNS = 2e-3, 20  # of a tabu search: the seconds of work, and the columns kept
_LONGEST_PAUSE = 15  # calls that find columns and try no proof, after proofs have kept failing
_CALL = 2e-4  # seconds of work around the search
_CLEARLY_BETTER = 1e-6  # relative: a gain that the master will not put down to its tolerances
_PER_POINT = 3e-6  # seconds of work that a listing may take for each point it is allowed


def as_packing(block: Problem) -> Packing | None:
    """The block's packing form, if it has one that this pricer takes."""
    if block.lower.min() < 0 or block.n_cols > _MOST_ITEMS:
        return None
    packing = recognise(block)
    return None if packing is None or packing.weights.min() < 0 else packing


def conflict_pricer(block: Problem, fallback: Pricer) -> Pricer | None:
    packing = as_packing(block)
    return None if packing is None else ConflictPricer(packing, fallback)


def large_clique(adjacent: Bools, clock: Clock) -> Ints:
    """The best clique that a short search finds, as a stable set of the complement."""
    from pyomo_dw.pricing.pricers.packing.search import Search

    ones, apart = np.ones(len(adjacent)), ~adjacent & ~np.eye(len(adjacent), dtype=bool)
    merged = Merged(Packing(0.0 * ones[None], np.zeros(1), True, apart, None), (), ())
    items = open_items(merged, Request(-ones, 0.0 * ones, ones), 0.0)
    assert items is not None
    search = Search(items, 0.0, clock)
    if not search.improve(_QUICK):
        search.walk(_WALK, 1, 1)
    return np.flatnonzero(max(search.points(), key=np.sum, default=[]))


class ConflictPricer:
    name = "packing search"
    carries_subset_rows = True

    def __init__(self, packing: Packing, fallback: Pricer) -> None:
        self._merged, self._fallback = Merged(packing, (), ()), fallback
        self._patience, self._walks = _LONG, 0
        self._idle = self._pause = 0  # calls since a proof was tried, and before the next try

    def price(self, request: Request, clock: Clock) -> Priced:
        from pyomo_dw.pricing.pricers.packing.search import Search

        if clock.expired():
            return Priced()
        closed = [np.zeros_like(request.cost)] if self._can_close(request) else []
        items = open_items(self._under_pairs(request), request, 0.0)
        if items is None:
            return Priced(0.0 if closed else math.inf, closed)
        known = min((_cost(request, x) for x in (*request.known[:1], *closed)), default=math.inf)
        floor = items.base_cost - known
        search = Search(items, floor, clock)
        most, is_stuck = self._in_stages(search, request, floor)
        if search.best > floor:
            search.diversify(_MOST_COLUMNS)
        work = _CALL + search.work
        priced = Priced(items.base_cost - most, [*search.points(), *closed], work=work)
        return self._handed_on(request, priced, clock) if is_stuck else priced

    def points_within(
        self, request: Request, limit: float, most: int, clock: Clock
    ) -> csr_array | None:
        from pyomo_dw.pricing.pricers.packing.search import Search

        closed = csr_array((int(self._can_close(request) and limit >= 0), len(request.cost)))
        items = open_items(self._under_pairs(request), request, math.inf)
        if (most := most - closed.shape[0]) < 0:
            return None
        if items is None:
            return closed
        search = Search(items, items.base_cost - limit - 1e-9 * (1.0 + abs(limit)), clock)
        search.tabulate(_TABLE)
        points = search.all_points(most, _QUICK + _PER_POINT * most)
        return None if points is None else vstack([points, closed], "csr")

    def _in_stages(self, search: Search, request: Request, floor: float) -> tuple[float, bool]:
        """A proved bound on the profit, and whether the general pricer has to do better."""
        search.tabulate(_TABLE)
        if search.improve(_QUICK):
            return search.best, False
        if search.is_stable_set:
            self._walks += 1
            search.walk(_WALK, _WALK_COLUMNS, self._walks)
        # With a column in hand that will change the prices, a proof at these is worth little.
        enough = floor + request.gap + _CLEARLY_BETTER * (1.0 + abs(search.best))
        has_column = search.best > enough
        self._idle += has_column
        if not request.exact or (has_column and self._idle <= self._pause):
            return search.bound(), False
        seconds = min(request.effort, _PATIENT if has_column else self._patience)
        if len(self._merged.weights) == 1:  # a surrogate row is too loose to deserve it
            search.tabulate(_FINE_TABLE)
        if search.improve(seconds, request.gap):
            self._pause //= 2
            return search.best + request.gap, False
        self._idle, self._pause = 0, min(2 * self._pause + 1, _LONGEST_PAUSE)
        return search.bound(), search.best <= enough and seconds < request.effort

    def _handed_on(self, request: Request, own: Priced, clock: Clock) -> Priced:
        """The general pricer's answer. Without the subset rows its bound is valid, but weak."""
        general = self._fallback.price(replace(request, subset_rows=()), clock)
        self._patience = max(general.work, _PATIENT)  # neither then wastes more than the other
        bound, work = max(own.bound, general.bound), own.work + general.work
        return Priced(bound, general.points + own.points, work=work)

    def _can_close(self, request: Request) -> bool:
        return self._merged.packing.setup is not None and not request.lower.any()

    def _under_pairs(self, request: Request) -> Merged:
        if self._merged.pairs != (request.together, request.apart):
            self._merged = Merged(self._merged.packing, request.together, request.apart)
        return self._merged


def _cost(request: Request, x: Floats) -> float:
    penalties = sum(cut.penalty * (round(x[cut.cols].sum()) // 2) for cut in request.subset_rows)
    return float(request.cost @ x) + penalties
