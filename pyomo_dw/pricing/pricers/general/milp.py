"""Pricing any linear block with HiGHS: its LP relaxation first, then the MIP."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import LEAN_MIP, Outcome, Solver
from pyomo_dw.model.problem import TOLERANCE, Floats, Problem
from pyomo_dw.presolve.big_m import leak_sides, with_modest_ms
from pyomo_dw.presolve.digits import in_digits
from pyomo_dw.presolve.magnitudes import magnitudes
from pyomo_dw.pricing.protocol import Priced, Request
from pyomo_dw.structure.region import Pair

_CONFIGURATIONS = 3  # known integer assignments that one heuristic call re-optimises
_NODE_WORK, _LEAST_NODES = 5e-4, 50  # until measured; and the fewest that a search is allowed
_LARGE = 1e3  # in a scaled block, no smaller coefficient is a huge M
_MOST_SPLITS = 40  # on integers that leak, in one call
_ENDLESS_NODES = 3_000  # a search over unbounded integers may never end; its bound so far will do


class HighsPricer:
    """Keeps its HiGHS models between calls; only costs and bounds change."""

    name = "HiGHS"

    def __init__(self, problem: Problem) -> None:
        self._block = problem
        self._integers = np.flatnonzero(problem.integer)
        self._everything = np.arange(problem.n_cols)
        self._pairs: tuple[tuple[Pair, ...], tuple[Pair, ...]] = ((), ())
        self._problem = problem  # with a row for each of the pairs
        self._work, self._splits = 0.0, 0
        is_endless = np.isinf(problem.upper - problem.lower)[self._integers].any()
        self._most_nodes = _ENDLESS_NODES if is_endless else 2**31 - 1
        self._node_work = _NODE_WORK

    @cached_property
    def _lp(self) -> Solver:
        return Solver(_relaxation(self._problem), presolve="off")

    @cached_property
    def _mip(self) -> Solver:
        options = {"mip_rel_gap": 0.0, "mip_improving_solution_save": True, **LEAN_MIP}
        return Solver(in_digits(self._problem), **options)

    @cached_property
    def _modest(self) -> HighsPricer | None:
        """For a block with a huge M, on which HiGHS may miss the optimum: a sound restriction."""
        block = self._block
        if np.abs(block.matrix.data).max(initial=0.0) < _LARGE:
            return None
        modest = with_modest_ms(block, magnitudes(block))
        if modest is block:
            return None
        pricer = HighsPricer(modest)
        pricer._modest = None
        return pricer

    def price(self, request: Request, clock: Clock) -> Priced:
        self._work, self._splits = 0.0, 0
        self._impose_pairs(request)
        priced = self._prove(request, clock) if request.exact else self._improve(request, clock)
        priced.work = self._work
        if request.exact and priced.bound > -math.inf and self._modest is not None:
            second = self._modest.price(replace(request, known=()), clock)
            priced.bound, priced.work = min(priced.bound, second.bound), priced.work + second.work
            priced.points += second.points
        return priced

    def _impose_pairs(self, request: Request) -> None:
        pairs = (request.together, request.apart)
        if pairs != self._pairs:
            self._pairs, self._problem = pairs, with_pairs(self._block, *pairs)
            for stale in ("_lp", "_mip"):
                vars(self).pop(stale, None)

    def _run(self, solver: Solver, request: Request, clock: Clock) -> Outcome:
        solver.set_costs(request.cost)
        solver.set_bounds(self._everything, request.lower, request.upper)
        if solver.is_mip:
            solver.set(mip_abs_gap=max(request.gap, 1e-9))
            if len(request.known) and solver.api.getNumCol() == len(request.cost):
                solver.set_start(request.known[0])
        outcome = solver.run(clock)
        self._work += solver.work
        if self._is_doubtful(solver, outcome, request):
            outcome = solver.rerun(clock)
            self._work += solver.work
        return outcome

    def _is_doubtful(self, solver: Solver, outcome: Outcome, request: Request) -> bool:
        """Whether a known point beats the bound, or "infeasible" came without evidence."""
        if not len(request.known):
            return outcome is Outcome.INFEASIBLE and not solver.is_certified()
        known = float(request.cost @ request.known[0])
        return solver.bound(outcome) > known + 1e-5 * (1.0 + abs(known))

    def _prove(self, request: Request, clock: Clock) -> Priced:
        outcome = self._run(self._lp, request, clock)
        if outcome is Outcome.UNBOUNDED:
            return self._unbounded(request, clock)
        bound = self._lp.bound(outcome)
        if outcome is not Outcome.OPTIMAL:
            return Priced(bound)
        points = self._columns([self._lp.values()])
        if points or not len(self._integers):
            return Priced(bound, points)
        if len(request.known) and request.cost @ request.known[0] - bound <= request.gap + 1e-9:
            return Priced(bound)
        return self._branch(request, bound, clock)

    def _branch(self, request: Request, lp_bound: float, clock: Clock) -> Priced:
        # HiGHS can only count nodes. It is not stopped while there is no point to return.
        wanted = request.effort / self._node_work if len(request.known) else math.inf
        most = int(min(max(wanted, _LEAST_NODES), self._most_nodes))
        self._mip.set(mip_max_nodes=most)
        outcome = self._run(self._mip, request, clock)
        nodes = self._mip.info("mip_node_count")
        if nodes >= _LEAST_NODES:
            self._node_work = self._mip.work / nodes
        if outcome is Outcome.LIMIT and most < self._most_nodes:
            self._work = max(self._work, request.effort)
        bound = max(lp_bound, self._mip.bound(outcome))
        best, width = self._mip.values(), self._block.n_cols  # carries of digits follow
        best = None if best is None else best[:width]
        improving = [np.array(s.col_value)[:width] for s in self._mip.api.getSavedMipSolutions()]
        points = self._columns([best, *improving[:-1]])
        if best is not None and not self._columns([best]):
            # Integers that were only nearly integral leaked through a big-M row.
            points += self._reoptimise(request, np.round(best), clock)
            sides = self._split(request, best, clock) if outcome is Outcome.OPTIMAL else []
            bound = max(bound, min((side.bound for side in sides), default=bound))
            points += [x for side in sides for x in side.points]
        return Priced(bound, points)

    def _split(self, request: Request, x: Floats, clock: Clock) -> list[Priced]:
        """The answers on both sides of the integer that leaks most, where it cannot."""
        self._splits += 1
        within = replace(self._problem, lower=request.lower, upper=request.upper)
        answers = []
        for lower, upper in leak_sides(within, x) if self._splits <= _MOST_SPLITS else ():
            side = replace(request, lower=lower, upper=upper)
            known = [point for point in request.known if side.admits(point)]
            answers.append(self._prove(replace(side, known=known), clock))
        return answers

    def _improve(self, request: Request, clock: Clock) -> Priced:
        """The best continuous values for the cheapest known integer assignments."""
        if len(self._integers) in (0, self._block.n_cols):
            return Priced()
        distinct = {x[self._integers].tobytes(): x for x in request.known}
        chosen = list(distinct.values())[:_CONFIGURATIONS]
        return Priced(points=[p for x in chosen for p in self._reoptimise(request, x, clock)])

    def _reoptimise(self, request: Request, x: Floats, clock: Clock) -> list[Floats]:
        lower = np.where(self._block.integer, x, request.lower)
        upper = np.where(self._block.integer, x, request.upper)
        outcome = self._run(self._lp, Request(request.cost, lower, upper), clock)
        return self._columns([self._lp.values()]) if outcome is Outcome.OPTIMAL else []

    def _unbounded(self, request: Request, clock: Clock) -> Priced:
        """A ray of the relaxation, which is one of the integer hull too unless that is empty."""
        points = []
        if not len(request.known):
            any_point = self._prove(replace(request, cost=np.zeros_like(request.cost)), clock)
            if any_point.bound == math.inf:
                return any_point
            points = any_point.points
        cone = Solver(_recession_cone(self._problem, request), presolve="off")
        ray = cone.values() if cone.run(clock) is Outcome.OPTIMAL else None
        found = ray is not None and request.cost @ ray < 0.0
        return Priced(-math.inf, points, [ray] if found and ray is not None else [])

    def _columns(self, solutions: list[Floats | None]) -> list[Floats]:
        """Those of the solutions that are integral and, once rounded, feasible."""
        points = []
        for x in solutions:
            if x is None:
                continue
            rounded = np.where(self._block.integer, np.round(x), x)
            if np.abs(rounded - x).max() <= 10 * TOLERANCE and self._problem.is_feasible(rounded):
                points.append(rounded)
        return points


def _relaxation(problem: Problem) -> Problem:
    return replace(problem, integer=np.zeros_like(problem.integer))


def with_pairs(problem: Problem, together: tuple[Pair, ...], apart: tuple[Pair, ...]) -> Problem:
    count = len(together) + len(apart)
    if not count:
        return problem
    values = [1.0, -1.0] * len(together) + [1.0, 1.0] * len(apart)
    entries = (np.repeat(np.arange(count), 2), np.ravel([*together, *apart]))
    rows = csr_array((values, entries), shape=(count, problem.n_cols))
    return replace(
        problem,
        matrix=vstack([problem.matrix, rows], format="csr"),
        row_lower=np.r_[problem.row_lower, np.zeros(count)],
        row_upper=np.r_[problem.row_upper, np.zeros(len(together)), np.ones(len(apart))],
    )


def _recession_cone(problem: Problem, request: Request) -> Problem:
    """The directions that never leave the block, cut to the unit box."""
    return replace(
        _relaxation(problem),
        cost=request.cost,
        row_lower=np.where(np.isfinite(problem.row_lower), 0.0, -np.inf),
        row_upper=np.where(np.isfinite(problem.row_upper), 0.0, np.inf),
        lower=np.where(np.isfinite(request.lower), 0.0, -1.0),
        upper=np.where(np.isfinite(request.upper), 0.0, 1.0),
    )
