"""Pricing blocks that are one vehicle's route.

Labelling searches a relaxation of the block, and its best route is optimal if it passes the
block's own check. Otherwise the request goes on to the general pricer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.routes.memory import Cut
from pyomo_dw.pricing.pricers.routes.recognition import RouteBlock, read_route
from pyomo_dw.pricing.protocol import Block, Priced, Pricer, Request

if TYPE_CHECKING:  # these load numba
    from pyomo_dw.pricing.pricers.routes.labelling import Search
    from pyomo_dw.pricing.pricers.routes.passes import Labeller
    from pyomo_dw.pricing.pricers.routes.points import Points

_MAX_COLUMNS = 100
_BOUND_BUDGET = 0.03  # work for an exact search, where there are improving routes already
_BOUND_SHARE, _ROUND = 0.4, 4e-3  # of the other work goes into those; that of a round elsewhere
_FIXING_BUDGET = 0.5
_LISTING_BUDGET, _LISTING_LABELS = 1e-5, 10  # per route that may be listed
_FEW_LABELS, _FEW_ROUTES = 30_000, 3_000  # allowed beside those, as they take only milliseconds
_ROUNDING = 1e-7
_CUTS_KEPT = 2_000


def route_pricer(block: Block, fallback: Pricer) -> Pricer | None:
    route = read_route(block)
    return None if route is None else RoutePricer(block, route, fallback)


class RoutePricer:
    name = "route labelling"
    carries_subset_rows = True

    def __init__(self, block: Block, route: RouteBlock, fallback: Pricer) -> None:
        self._block, self._linking = block.problem, block.linking
        self._route, self._fallback = route, fallback
        self.uses_dominance = route.uses_links  # its bounds then rest on the linking rows
        self._is_binary = ~route.definitions.is_defined
        self._is_binary[route.levels] = False
        self._credit = _BOUND_BUDGET  # work that may yet go into bounds which are not needed
        self._cuts: dict[bytes, tuple[Cut, Floats | None]] = {}

    @cached_property
    def _labeller(self) -> Labeller:
        from pyomo_dw.pricing.pricers.routes.passes import Labeller

        return Labeller(self._route.network, self._route.on_arcs(self._block.cost))

    @cached_property
    def _points(self) -> Points:
        from pyomo_dw.pricing.pricers.routes.points import Points

        return Points(self._route)

    def price(self, request: Request, clock: Clock) -> Priced:
        if not self._suits(request):
            return self._fallback.price(replace(request, subset_rows=()), clock)
        before = self._points.work
        known = _costs(request.known, request).min(initial=math.inf)
        idle, at_home = self._idle(request, clock)
        search = self._search(request, min(known, at_home), clock)
        search.guess()
        self._credit += _BOUND_SHARE * (search.work + _ROUND)
        points = self._checked(search.routes()[:_MAX_COLUMNS], request, clock)
        if request.exact:
            improves = len(points) and math.isfinite(known) and search.best < known - request.gap
            guessed, guessing = search.best, search.work
            if not improves:
                search.prove(request.gap, request.effort)
            elif self._credit > 0:
                search.prove(request.gap, min(guessing + _BOUND_BUDGET, request.effort))
                self._credit -= search.work - guessing
            if search.best < guessed:
                points = self._checked(search.routes()[:_MAX_COLUMNS], request, clock)
        points += idle if at_home < known else []
        work = search.work + self._points.work - before + 1e-8 * len(points) * len(request.cost)
        best = min(known, _costs(points, request).min(initial=math.inf))
        bound = min(search.bound, best)
        is_proved = bound > -math.inf and best <= bound + request.gap + _ROUNDING * (1 + abs(bound))
        is_cut_short = search.bound < search.best and (
            best < known - request.gap or work >= request.effort
        )
        if not request.exact or is_proved or is_cut_short or clock.expired():
            return Priced(bound, points, work=work)
        starts = sorted([*points, *request.known], key=lambda x: float(request.cost @ x))
        priced = self._fallback.price(replace(request, known=starts, subset_rows=()), clock)
        return Priced(
            max(bound, priced.bound), priced.points + points, priced.rays, work + priced.work
        )

    def conditional_optima(self, request: Request, clock: Clock) -> tuple[Floats, Floats] | None:
        """Values more than `request.gap` above the optimum are understated."""
        if not self._suits(request):
            return None
        at_home = self._idle(request, clock)[1]
        best = min(_costs(request.known, request).min(initial=math.inf), at_home)
        threshold = best + 1.01 * request.gap + _ROUNDING
        if not math.isfinite(threshold):
            return None
        through = self._search(request, threshold, clock).arc_bounds(threshold, _FIXING_BUDGET)
        if through is None:
            return None
        expansion = self._route.expansion
        at_one = np.full(self._block.n_cols, -np.inf)
        set_by_arcs = np.flatnonzero(np.diff(expansion.indptr))
        at_one[set_by_arcs] = np.minimum.reduceat(
            through[expansion.indices], expansion.indptr[set_by_arcs]
        )
        at_one[self._route.spare] = -np.inf
        return np.full(len(at_one), -np.inf), at_one

    def points_within(
        self, request: Request, limit: float, most: int, clock: Clock
    ) -> csr_array | None:
        linking, route = self._linking, self._route
        if linking is None or not self._suits(request):
            return None
        # Whole multipliers keep the sums exact, so equal linking entries give equal keys.
        key = linking @ np.random.default_rng(0).integers(1, 2**40, linking.shape[1]).astype(float)
        if route.on_levels(key).any() or route.on_levels(self._block.cost).any():
            return None  # a route would then stand for many columns
        kept = np.c_[route.on_arcs(self._block.cost), route.on_arcs(key), route.on_arcs(-key)]
        threshold = limit + _ROUNDING * (1.0 + abs(limit))
        search = self._search(request, threshold, clock)
        labels, budget = _FEW_LABELS + _LISTING_LABELS * most, _LISTING_BUDGET * most
        routes = search.listing(
            threshold, kept, labels, most + _FEW_ROUTES, _FIXING_BUDGET + budget
        )
        if routes is None:
            return None
        routes = _cheapest_of_each(routes, kept[:, 1], kept[:, 0])
        if len(routes) > most:
            return None
        points, passed = self._points.of(routes, request.lower, request.upper, clock)
        if not passed.all():
            return None  # it may have dominated a feasible one
        idle = [
            csr_array(x[None]) for x in self._idle(request, clock)[0] if request.cost @ x <= limit
        ]
        points = vstack([points, *idle], format="csr")
        points.eliminate_zeros()
        points.sort_indices()
        return points if points.shape[0] <= most else None

    def _suits(self, request: Request) -> bool:
        """Whether costs and pairs leave the levels alone."""
        pairs = [col for pair in (*request.together, *request.apart) for col in pair]
        return not self._route.on_levels(request.cost).any() and bool(self._is_binary[pairs].all())

    def _idle(self, request: Request, clock: Clock) -> tuple[list[Floats], float]:
        """The points without a route that the request admits, and the least of their costs."""
        points = [x for x in self._checked(self._points.idle, request, clock) if request.admits(x)]
        return points, min((float(request.cost @ x) for x in points), default=math.inf)

    def _checked(self, routes: list[Ints], request: Request, clock: Clock) -> list[Floats]:
        if not routes:
            return []
        points, passed = self._points.of(routes, request.lower, request.upper, clock)
        return [x for x, ok in zip(points.toarray(), passed, strict=True) if ok]

    def _search(self, request: Request, cutoff: float, clock: Clock) -> Search:
        from pyomo_dw.pricing.pricers.routes.labelling import Search
        from pyomo_dw.pricing.pricers.routes.passes import Terms

        network, cost = self._route.network, self._route.on_arcs(request.cost)
        cost[self._route.by_arc @ (request.upper < 0.5).astype(float) > 0] = np.inf
        required = np.flatnonzero((request.lower > 0.5) & self._is_binary).tolist()
        pairs = (zip(required, required, strict=True), request.together, request.apart)
        rules = [(i, j, forbidden) for forbidden in range(3) for i, j in pairs[forbidden]]
        table, marks = np.array(rules, np.int64).reshape(-1, 3), np.zeros((len(cost), 0), bool)
        if rules:
            cols = np.unique(table[:, :2])
            table[:, :2] = np.searchsorted(cols, table[:, :2])
            marks = self._route.expansion[cols].toarray().T > 0
        for arcs in marks.T[table[: len(required), 0]]:
            for ends in (network.tail, network.head):
                if len(nodes := np.unique(ends[arcs])) == 1:  # a route passes a node only once
                    cost[(ends == nodes[0]) & ~arcs] = np.inf
        cuts = []
        for row in request.subset_rows:
            cut, paid_at_once = self._cut(row.cols)
            cuts.append(cut)
            if paid_at_once is not None:
                cost += row.penalty * paid_at_once
        penalties = np.array([row.penalty for row in request.subset_rows])
        return Search(self._labeller, Terms(cost, marks, table, cuts, penalties), cutoff, clock)

    def _cut(self, cols: Ints) -> tuple[Cut, Floats | None]:
        """The subset row on the arcs, and how often each arc pays by itself, if any does."""
        key = cols.tobytes()
        if key not in self._cuts:
            if len(self._cuts) >= _CUTS_KEPT:
                self._cuts.clear()
            counts = self._route.by_arc @ np.bincount(cols, minlength=self._block.n_cols)
            twice, once = np.divmod(counts, 2)
            self._cuts[key] = self._labeller.memory.cut(once > 0), twice if twice.any() else None
        return self._cuts[key]


def _costs(points: Sequence[Floats], request: Request) -> Floats:
    dense = np.array(points).reshape(len(points), len(request.cost))
    costs = np.einsum("ij,j->i", dense, request.cost)  # `@` would wake BLAS's threads
    for cols, penalty in request.subset_rows:
        costs += penalty * np.floor(dense[:, cols].sum(axis=1) / 2 + 1e-6)
    return costs


def _cheapest_of_each(routes: list[Ints], key: Floats, cost: Floats) -> list[Ints]:
    """Of the routes with the same sum of `key` over their arcs, one with the least of `cost`."""
    if not routes:
        return routes
    arcs, starts = np.concatenate(routes), np.cumsum([0, *map(len, routes[:-1])])
    keys, costs = np.add.reduceat(key[arcs], starts), np.add.reduceat(cost[arcs], starts)
    order = np.lexsort((costs, keys))
    return [routes[k] for k in order[np.diff(keys[order], prepend=-np.inf) != 0].tolist()]
