"""Ruin and recreate for a fleet of routes, under annealing (Christiaens and Vanden Berghe, 2020).

It knows the blocks' resources and the visit rows. Its plan is checked like any other solution, and
its routes are good columns even where another linking row rejects the whole.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_dw.master.dual_bound import Certificate, MasterRows
from pyomo_dw.master.fleet import Fleet, read_fleet
from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.routes.network import EARLIEST, FAR, STEP

if TYPE_CHECKING:
    from pyomo_dw.search.context import Context

_ITERATIONS = 2  # of the first run, per pair of customers; each further run is twice as long
_SHORTEST, _LONGEST = 2_000, 400_000
_MOST_ENTRIES = 4_000_000  # groups by arcs by resources
_STEP, _ITERATION = 5e-9, 1e-6  # seconds
_HEAT = 0.5  # the first temperature, as a share of a typical arc's cost


def route_search(context: Context) -> RouteSearch | None:
    fleet = read_fleet(context.form)
    if fleet is None:
        return None
    entries = sum(len(route.network.resources) for route in fleet.routes) * len(fleet.rows) ** 2
    return RouteSearch(context, fleet) if entries <= _MOST_ENTRIES else None


class RouteSearch:
    """Numbers the depot 0 and the fleet's customers from 1. Arrays over arcs are dense by group."""

    def __init__(self, context: Context, fleet: Fleet) -> None:
        from pyomo_dw.pricing.pricers.routes.points import Points  # loads numba

        self._context, self._fleet, form = context, fleet, context.form
        self._points, groups = [Points(route) for route in fleet.routes], len(fleet.routes)
        shape = groups, len(fleet.rows) + 1, len(fleet.rows) + 1
        resources = max(len(route.network.resources) for route in fleet.routes)
        self._arc, self._cost = np.full(shape, -1), np.full(shape, np.inf)
        self._limits = np.tile([FAR, -FAR, -FAR], (*shape, resources, 1))
        for group in range(groups):
            self._read_arcs(group)
        ruinous = 4.0 * np.abs(self._cost[np.isfinite(self._cost)]).max(initial=0.0) + 1.0
        self._idle = [self._stay_at_home(group, 2.0 * ruinous) for group in range(groups)]
        self._skipping, self._stand_ins = self._ways_to_skip(ruinous)
        self._kind = np.repeat(np.arange(groups, dtype=np.int64), form.root.layout.count)
        self._iterations = max(_ITERATIONS * len(fleet.rows) ** 2, _SHORTEST)
        self._seed = np.ones(1, dtype=np.int64)
        self._best = np.zeros((len(self._kind), shape[1] + 2), dtype=np.int64)

    def run(self) -> None:
        """Search on from the plan of the last run, and offer the result."""
        from pyomo_dw.kernels.calls import call, stop_flag
        from pyomo_dw.search.heuristics.route_kernels import ruin_and_recreate

        clock, iterations = self._context.clock, min(self._iterations, _LONGEST)
        nearest, temperature = self._geography()
        data = self._cost, self._limits, self._kind, self._skipping, nearest, self._orders()
        plans, options = (
            (self._best.copy(), self._best.copy(), self._best),
            (iterations, temperature),
        )
        steps = call(clock, ruin_and_recreate, data, plans, options, self._seed, stop_flag(clock))
        self._context.other_work += _STEP * steps + _ITERATION * iterations
        self._iterations *= 2
        self._offer(self._best)
        if self._context.centre is None and self._fleet.is_required.all():
            self._suggest_prices(self._best)

    def _read_arcs(self, group: int) -> None:
        route, number = self._fleet.routes[group], self._fleet.customers(group) + 1
        number[1:][number[1:] == 0] = -1  # nodes without a visit row are not used
        star = route.network.stars[0]
        cost = route.on_arcs(self._context.form.blocks[group].problem.cost)
        kept = np.flatnonzero((number[star.tail] >= 0) & (number[star.head] >= 0))
        kept = kept[np.argsort(-cost[star.arcs[kept]], kind="stable")]  # the nearest depot wins
        place, arcs = (group, number[star.tail[kept]], number[star.head[kept]]), star.arcs[kept]
        self._arc[place], self._cost[place] = arcs, cost[arcs]
        self._limits[(*place, slice(star.limits.shape[1]))] = star.limits[kept]

    def _stay_at_home(self, group: int, ruinous: float) -> Ints:
        """The cheapest of the group's ways to have no route. It sets the cost of that."""
        block, points = self._context.form.blocks[group].problem, self._points[group]
        idle, passed = points.of(points.idle, block.lower, block.upper, self._context.clock)
        costs = np.where(passed, idle @ block.cost, ruinous)
        self._cost[group, 0, 0] = costs.min()
        return points.idle[costs.argmin()]

    def _ways_to_skip(self, ruinous: float) -> tuple[Floats, list[tuple[int, int, float]]]:
        """The cost of leaving out each customer; and customers with a variable that stands in."""
        form, fleet = self._context.form, self._fleet
        needed = np.where(fleet.units > 0, form.row_lower[fleet.rows], form.row_upper[fleet.rows])
        skipping, stand_ins = np.r_[0.0, np.where(needed / fleet.units > 0, ruinous, 0.0)], []
        entries = form.linking[fleet.rows][:, : len(form.master_only)].tocoo()
        for k, variable, weight in zip(entries.row, entries.col, entries.data, strict=True):
            if skipping[k + 1] == ruinous and (value := needed[k] / weight) > 0:
                skipping[k + 1] = form.cost[variable] * value
                stand_ins.append((k + 1, variable, value))
        return skipping, stand_ins

    def _geography(self) -> tuple[Ints, float]:
        """Per customer, all of them from the nearest on; and a first temperature to match."""
        distance = self._cost.min(axis=0)
        for axis in (0, 1):  # prizes and fixed costs belong to the nodes
            least = distance.min(axis=axis, keepdims=True)
            distance = distance - np.where(np.isfinite(least), least, 0.0)
        distance = np.minimum(distance, distance.T)[:, 1:]
        typical = distance[np.isfinite(distance)]
        np.fill_diagonal(distance[1:], -1.0)
        nearest = 1 + np.argsort(distance, axis=1, kind="stable").astype(np.int64)
        return nearest, _HEAT * float(typical.mean()) if len(typical) else 0.0

    def _orders(self) -> Floats:
        """Keys for the order of insertion: heavy customers first, or far, or early, or near."""
        limits = np.where(self._arc[..., None] >= 0, self._limits[:, :, :, 0], FAR)
        heavy = -limits[:, 1:, :, STEP].min(axis=(0, 1))
        there_and_back = (self._cost[:, 0] + self._cost[:, :, 0]).min(axis=0)
        early = limits[..., EARLIEST].min(axis=(0, 1))
        return np.array([heavy, heavy, -there_and_back, -there_and_back, early, there_and_back])

    def _suggest_prices(self, plan: Ints) -> None:
        """Start from each customer's share of its route: closer than the LP's prices, and free.

        It pays its own detour, and of the rest the more, the farther out and the heavier it is.
        """
        context, fleet, shares = self._context, self._fleet, np.full(len(self._skipping), np.nan)
        heavy = np.clip(-self._orders()[0], 1e-9, FAR)
        for group, row in zip(self._kind, plan, strict=True):
            cost, stops = self._cost[group], row[: row[-1] + 2]
            before, own, after = stops[:-2], stops[1:-1], stops[2:]
            detours = np.maximum(cost[before, own] + cost[own, after] - cost[before, after], 0.0)
            trips = np.nan_to_num(cost[0, own] + cost[own, 0], posinf=0.0)
            weights = heavy[own] * np.maximum(trips, 1e-9)
            rest = cost[stops[:-1], stops[1:]].sum() - detours.sum()
            shares[own] = detours + rest * weights / weights.sum() if len(own) else 0.0
        if np.isfinite(shares[1:]).all():
            prices = np.zeros(len(context.form.row_lower))
            prices[fleet.rows] = shares[1:] / fleet.units
            unknown = np.full(len(fleet.routes), -np.inf)
            context.centre = Certificate(MasterRows(context.form).clip(prices), unknown, -np.inf)

    def _offer(self, plan: Ints) -> None:
        context, form = self._context, self._context.form
        points, is_feasible = [], []
        for group, block in enumerate(form.blocks):
            routes = [
                self._arc[group, row[: row[-1] + 1], row[1 : row[-1] + 2]]
                if row[-1]
                else self._idle[group]
                for row in plan[self._kind == group]
            ]
            bounds = block.problem.lower, block.problem.upper
            rows, passed = self._points[group].of(routes, *bounds, context.clock)
            dense = rows.toarray()
            points += list(dense)
            is_feasible += list(passed & (dense >= bounds[0]).all(axis=1))
        kept = np.flatnonzero(is_feasible)
        ids = context.add_points([points[k] for k in kept], self._kind[kept])
        if len(kept) < len(plan):
            return
        n = len(form.master_only)
        own = np.clip(0.0, form.root.lower[:n], form.root.upper[:n])
        served = {customer for row in plan.tolist() for customer in row[1 : row[-1] + 1]}
        for customer, variable, value in self._stand_ins:
            own[variable] = 0.0 if customer in served else value
        pool, weights = context.master.pool, np.ones(len(ids))
        primal = MasterSolution(form, pool, form.root, own, ids, self._kind, weights)
        context.offer(primal.disaggregate())
