"""Column generation at one node: solve the master, price in stages, repeat."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.master.dual_bound import Certificate, best_totals
from pyomo_dw.master.inspection import Inspection
from pyomo_dw.master.restricted import RestrictedMaster
from pyomo_dw.master.solution import Optimum
from pyomo_dw.master.stabilisation import Smoothing
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints
from pyomo_dw.pricing.rounds import Costs, Pricing, Round
from pyomo_dw.structure.region import Columns, Region

_FEASIBLE = 1e-8  # the violation of the master rows that counts as none
_IMPROVING = 1e-8  # how far below zero a reduced cost must be
_COSTLY = 0.15  # work per exact round above which it pays to do much to save one
_FIRST_GAP = 16.0  # times the final one: a part's first point is wanted soon, its bound later
_POOL_SCAN = 20_000  # the newest columns that a search of the pool looks at
_POOL_IMPROVING = 1e-6  # a pool column has to gain more: it may have been purged for a reason
_POOL_COLUMNS = 50  # taken from the pool at once, beside one per master row
_PRICING_DOMINATES = 4.0  # a round's work over a master solve's, from which cheap stages pay
_HEURISTIC_STARTS = 12  # known points that a heuristic pricer may start from
_HEURISTIC_GAIN = 0.01  # of the slack: what a heuristic round must gain to put off an exact one
_LONGEST_PAUSE = 31  # rounds without heuristic pricing, after it has failed again and again
_TARGET_SHARE = 0.8  # of the slack, for the pricers' gaps; the rest lets the loop end sooner
_GAP_SHARE = 0.1  # of the gap still open, for the pricers' gaps: early prices need no precision
_PENALTY_GROWTH, _LARGEST_PENALTY = 4.0, 1e12  # after phase one; more would swamp the costs


class UnboundedRelaxation(Exception):
    """The master is feasible and unbounded, so the problem is unbounded or infeasible."""


class Goal(Protocol):
    """What the search wants of a node's relaxation."""

    def cutoff(self) -> float:
        """The bound from which the node is of no further interest."""

    def slack(self, value: float) -> float:
        """How far the bound may stay below this value of the master."""

    def observe(self, bound: float) -> None:
        """An exact round has ended with the node's bound at this."""

    def inspect(self, optimum: Optimum, settled: bool) -> None:
        """A chance to find solutions; `settled` if a costly round is about to begin."""


@dataclass(eq=False)
class Relaxation:
    bound: float  # proved; infinite for an infeasible node
    optimum: Optimum | None  # None when the node was cut off or has no feasible master solution
    certificate: Certificate
    stalled: bool = False  # pricing finds no column, yet proves no more than `bound`


class ColumnGeneration:
    """Works on whichever region the master holds."""

    def __init__(
        self, master: RestrictedMaster, pricing: Pricing, clock: Clock, smooth: bool
    ) -> None:
        self.master, self.pricing, self._clock = master, pricing, clock
        self._smoothing = Smoothing(smooth)
        self.inspection = Inspection(master)
        self.rounds = 0
        self.root_certificates: deque[Certificate] = deque(maxlen=40)  # for the next solve
        self.bound = -math.inf  # of the node in hand, also when it is cut short
        self._idle_heuristics = self._heuristic_pause = 0

    @property
    def is_costly(self) -> bool:
        if self.master.region.listed is not None:
            return False
        return not 0.0 < self.pricing.round_work <= _COSTLY  # presumed so until measured

    def solve(
        self, goal: Goal, centre: Certificate, bound: float, exact: bool = True
    ) -> Relaxation:
        """Continue from an ancestor's certificate and bound. Unless `exact`, prove nothing new."""
        master = self.master
        if not self.begin(goal, centre, bound):
            return Relaxation(self.bound, None, self.centre, self.bound < math.inf)
        proved_feasible = False
        while self.bound < goal.cutoff():
            optimum = master.solve()
            feasible = optimum is not None and (proved_feasible or optimum.violation <= _FEASIBLE)
            if optimum is not None:
                if feasible:
                    goal.inspect(optimum, settled=False)
                    if self._is_solved(optimum):
                        return Relaxation(self.bound, optimum, self.centre)
                if self._add_columns(optimum, feasible, exact):
                    continue
                if feasible:
                    stalled = exact and not self._is_solved(optimum)
                    return Relaxation(self.bound, optimum, self.centre, stalled)
                if not exact:
                    return Relaxation(self.bound, None, self.centre)
            elif proved_feasible:
                raise UnboundedRelaxation
            if self.bound >= goal.cutoff() or not self._phase_one():
                break
            proved_feasible = True
        return Relaxation(self.bound, None, self.centre, self.bound < goal.cutoff())

    def _is_solved(self, optimum: Optimum) -> bool:
        return self.bound >= self._target(optimum.value)

    def _target(self, value: float) -> float:
        """The bound that would end the work here, if the master's value stayed at this."""
        cutoff = self._goal.cutoff()
        return cutoff if value >= cutoff else value - self._goal.slack(value)

    def begin(self, goal: Goal, centre: Certificate, bound: float) -> bool:
        """Take up the master's region, and say whether every part has a point in it."""
        master = self.master
        self.centre = centre.within(master.region, len(master.rows))
        self.bound, self._goal, self._precision = bound, goal, 1.0
        self._scanned = self._recentred = False
        if bound == math.inf:
            return False
        parts = master.parts_without_point()
        if len(parts):
            recent = np.arange(self._scan_start(), len(master.pool))
            master.activate(*master.candidates(recent, parts))
            parts = master.parts_without_point()
        if not self.rounds or self.centre.value == -math.inf:
            parts = np.union1d(parts, np.flatnonzero(self.centre.bounds == -np.inf))
        while len(parts):
            budget = self._goal.slack(self.bound) if math.isfinite(self.bound) else 0.0
            priced, _ = self.evaluate(self.centre.prices, parts, _FIRST_GAP * budget)
            master.add(priced.columns, priced.parts, priced.is_ray)
            self._clock.check()
            parts = master.parts_without_point()
            if self.bound == math.inf or not (len(parts) and self.pricing.try_harder()):
                break
        return not len(master.parts_without_point())

    # The stages of pricing

    def _add_columns(self, optimum: Optimum, feasible: bool, exact: bool) -> bool:
        """Whether the master, the bound or the precision moved, so that another pass is due."""
        self.master.purge(optimum)
        if self.master.region.listed is not None:  # inspection is exact, and the cheapest stage
            return self._from_exact_pricing(optimum, feasible)
        if self._from_pool(optimum) or self._from_heuristics(optimum, forced=not exact):
            return True
        if not exact:
            return False
        if feasible and self.is_costly:
            self._goal.inspect(optimum, settled=True)
            if self._is_solved(optimum) or self._tighten_centre(optimum):
                return True
        return self._from_exact_pricing(optimum, feasible)

    def _scan_start(self) -> int:
        return max(0, len(self.master.pool) - _POOL_SCAN)

    def _from_pool(self, optimum: Optimum) -> bool:
        master, pool, first = self.master, self.master.pool, self._scan_start()
        # Where a round costs no more than the master does, one look per node is enough.
        if len(pool) == len(master.ids) or (self._scanned and not self._pricing_dominates()):
            return False
        self._scanned = True
        region = master.region
        values = master.rows.values(
            pool.view(np.arange(first, len(pool))), optimum.prices, master.phase_one
        )
        highest = np.full(len(master.form.groups), -np.inf)
        open_parts, recent = np.flatnonzero(~region.is_fixed), slice(first, len(pool))
        np.maximum.at(highest, region.layout.group[open_parts], optimum.convexity[open_parts])
        duals = np.where(pool.is_ray[recent], 0.0, highest[pool.group[recent]])
        promising = first + np.flatnonzero(values - duals < -_POOL_IMPROVING)
        ids, parts = master.candidates(promising, open_parts)
        reduced = values[ids - first] - optimum.convexity[parts] * ~pool.is_ray[ids]
        best = np.argsort(reduced, kind="stable")[: _POOL_COLUMNS + len(master.rows)]
        best = best[reduced[best] < -_POOL_IMPROVING]
        return master.activate(ids[best], parts[best]) > 0

    def _pricing_dominates(self) -> bool:
        return self.pricing.round_work > _PRICING_DOMINATES * self.master.last_work

    def _from_heuristics(self, optimum: Optimum, forced: bool) -> bool:
        master = self.master
        if self.pricing.is_batched and not forced:
            return False  # a batch is exact at no extra cost
        if not (forced or self.is_costly or self.pricing.is_custom):
            if not self._pricing_dominates():
                return False
            self._idle_heuristics += 1
            if self._idle_heuristics <= self._heuristic_pause:
                return False
        parts = np.flatnonzero(~master.region.is_fixed)
        known = master.known(optimum.prices, _HEURISTIC_STARTS)
        priced = self.pricing.price(self.costs(optimum.prices), master.region, parts, known, False)
        # Slight improvements are left to the exact round, which also says how much is missing.
        threshold = _HEURISTIC_GAIN * self._goal.slack(optimum.value) / max(len(parts), 1)
        found = self._add_improving(priced, optimum, threshold)
        self._idle_heuristics = 0
        self._heuristic_pause = 0 if found else min(2 * self._heuristic_pause + 1, _LONGEST_PAUSE)
        return found

    def _from_exact_pricing(self, optimum: Optimum, feasible: bool) -> bool:
        master, centre = self.master, self.centre.prices
        parts = np.flatnonzero(~master.region.is_fixed)
        budget = self._budget(optimum.value) if feasible else self._budget(self.bound)
        has_centre = math.isfinite(self.centre.value)
        trials = self._smoothing.trials(centre, optimum.prices) if has_centre else [optimum.prices]
        for attempt, prices in enumerate(trials):
            priced, reduced = self.evaluate(prices, parts, budget)
            if attempt == 0:
                totals = best_totals(priced, reduced, master.region)
                totals[: len(optimum.primal.master_only)] = optimum.primal.master_only
                subgradient = master.rows.subgradient(prices, totals)
                self._smoothing.learn(subgradient, centre, optimum.prices)
            if self._add_improving(priced, optimum) or self.bound >= self._goal.cutoff():
                return True
            if feasible and self._is_solved(optimum):
                return False
            if self.pricing.try_harder():
                return True
        # No column at the master's own prices: only the pricers' gaps can hold the bound down.
        self._precision = 0.0 if self._precision < 0.1 else self._precision / 4.0
        return feasible and budget > 0.0

    def _budget(self, value: float) -> float:
        """The gap that all pricers together may leave: loose while far from the end."""
        if not (math.isfinite(value) and math.isfinite(self.bound)):
            return 0.0
        return self._precision * max(
            _TARGET_SHARE * (value - self._target(value)), _GAP_SHARE * (value - self.bound)
        )

    def _tighten_centre(self, optimum: Optimum) -> bool:
        """Where the best prices so far could end the work, price only the loosest parts at them."""
        master, centre, region = self.master, self.centre, self.master.region
        reduced = master.rows.reduced_costs(centre.prices)
        known, target = master.known_values(centre.prices), self._target(optimum.value)
        budget = 0.9 * (master.rows.bound(centre.prices, reduced, known, region) - target)
        if self._recentred or budget < 0.4 * (optimum.value - target):
            return False
        looseness = region.layout.count * np.maximum(known - centre.bounds, 0.0)
        order = np.argsort(looseness, kind="stable")
        # A part keeps its bound if that leaves the others at least half an equal share each.
        share = budget / len(order)
        left = budget - np.cumsum(looseness[order])
        kept = int(np.argmin(left >= 0.5 * share * np.arange(len(order))[::-1]))
        priced, _ = self.evaluate(
            centre.prices, np.sort(order[kept:]), left[kept - 1] if kept else budget
        )
        self._recentred = not self._add_improving(priced, optimum)
        return True

    def _add_improving(self, priced: Round, optimum: Optimum, threshold: float = 0.0) -> bool:
        master = self.master
        values = master.rows.values(Columns.of(priced.columns), optimum.prices, master.phase_one)
        improving = (
            values - optimum.convexity[priced.parts] * ~priced.is_ray < -_IMPROVING - threshold
        )
        if not improving.any() and not self.is_costly:
            return False
        ids = master.pool.add(
            priced.columns, master.region.layout.group[priced.parts], priced.is_ray
        )
        found = master.activate(ids[improving], priced.parts[improving])
        if self.is_costly:
            master.activate(ids, priced.parts)  # too dear to lose, and good starts for pricing
        return found > 0

    def evaluate(self, prices: Floats, parts: Ints, budget: float) -> tuple[Round, Floats]:
        """An exact round, which raises the bound and moves the centre if it can."""
        master, region = self.master, self.master.region
        priced, bounds, reduced = self._price(prices, parts, budget)
        if prices is self.centre.prices:
            bounds = np.maximum(bounds, self.centre.bounds)
        value = master.rows.bound(prices, reduced, bounds, region)
        if region is master.form.root:
            self.root_certificates.append(Certificate(prices, bounds, value))
        if value > self.centre.value or prices is self.centre.prices:
            self._recentred = self._recentred and prices is self.centre.prices
            self.centre = Certificate(prices, bounds, max(value, self.centre.value))
        self.bound = max(self.bound, value)
        self._goal.observe(self.bound)
        return priced, reduced

    def costs(self, prices: Floats) -> Costs:
        rows = self.master.rows
        return Costs(rows.reduced_costs(prices, self.master.phase_one), rows.subset_rows(prices))

    def _price(self, prices: Floats, parts: Ints, budget: float) -> tuple[Round, Floats, Floats]:
        """The round, a bound for every part, and the reduced costs."""
        self._clock.check()
        master, region = self.master, self.master.region
        costs, gap = self.costs(prices), budget / max(region.layout.count[parts].sum(), 1)
        self.rounds += 1
        if region.listed is not None:
            priced, self.pricing.was_capped = self.inspection.price(prices), False
            return priced, priced.bounds, costs.linear
        priced = self.pricing.price(costs, region, parts, master.known(prices, 1), True, gap)
        if not region.is_fixed.any():
            return priced, priced.bounds, costs.linear
        settled = np.where(region.is_fixed, _fixed_costs(costs, region), -np.inf)
        return priced, np.maximum(settled, priced.bounds), costs.linear

    def _phase_one(self) -> bool:
        """Make the master feasible, or prove by a positive bound that it cannot be."""
        master = self.master
        master.begin_phase_one()
        parts = np.flatnonzero(~master.region.is_fixed)
        while True:
            optimum = master.solve()
            assert optimum is not None
            if optimum.value <= _FEASIBLE:
                break
            if self._from_pool(optimum):
                continue
            priced, bounds, reduced = self._price(optimum.prices, parts, 0.0)
            if master.rows.bound(optimum.prices, reduced, bounds, master.region, True) > TOLERANCE:
                self.bound = math.inf
                return False
            if not (self._add_improving(priced, optimum) or self.pricing.try_harder()):
                self._clock.check()
                if optimum.value > 2 * TOLERANCE:
                    return False  # the pricers prove too little to settle it
                break
        master.penalty = np.minimum(master.penalty * _PENALTY_GROWTH, _LARGEST_PENALTY)
        master.end_phase_one()
        return True


def _fixed_costs(costs: Costs, region: Region) -> Floats:
    """Per part whose bounds leave a single point: what that point costs."""
    layout = region.layout
    values = np.where(np.append(region.is_fixed, False)[layout.part], region.lower, 0.0)
    total = layout.total(costs.linear[layout.compact] * values)
    if costs.subset_rows:
        held = np.flatnonzero(values)
        points = np.zeros((layout.n_parts, len(costs.linear)))
        points[layout.part[held], layout.compact[held]] = values[held]
        total += sum(row.penalty * (points[:, row.cols].sum(1) // 2) for row in costs.subset_rows)
    return total
