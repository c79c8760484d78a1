"""Which primal heuristic runs when: all at the root, then the most rewarding for its work."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.solution import Optimum
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.best_response import best_response
from pyomo_dw.search.heuristics.diving import dive
from pyomo_dw.search.heuristics.master_mip import master_mip
from pyomo_dw.search.heuristics.neighbourhoods import Neighbourhoods
from pyomo_dw.search.heuristics.routes import RouteSearch
from pyomo_dw.search.heuristics.sub_mip import sub_mip

_SHARE = 0.25  # of all work, for as long as solutions keep coming
_IDLE_SHARE = 0.06  # of the work since they have stopped
_SEEKING_SHARE = 0.6  # without an incumbent, or while HiGHS is the better at proving
_PATIENCE = 2.0  # solutions have stopped once the work is this many times that at the last one
_NEIGHBOURHOOD = 0.1  # the work that one is presumed to take
_MASTER_MIP = 0.5  # the work it is presumed to take, so that it waits for a search worth that much


@dataclass
class _Heuristic:
    run: Callable[[Relaxation, Optimum], None]
    work: float = 0.0
    successes: int = 0


class Schedule:
    def __init__(self, context: Context) -> None:
        self._context = c = context
        rounding = _Heuristic(lambda _, lp: c.polish(lp.primal.disaggregate(rounding=True)))
        around = _Heuristic(lambda _, lp: sub_mip(c, lp, nodes=200))
        responses = best_response(c)
        # Among identical blocks and rosters, the root's bound is often exact: a solution lacks.
        patience = 5.0 if c.form.is_aggregated else 3.0 if responses else 1.0
        diving = _Heuristic(lambda node, _: dive(c, node, 2, patience * (0.05 + 0.15 * c.work)))
        self._master = _Heuristic(lambda _, lp: master_mip(c, lp, nodes=200), work=_MASTER_MIP)
        # A sub-MIP would meet the symmetry of identical blocks again.
        order = (diving, around) if c.form.is_aggregated else (around, diving)
        self._first, self._last_resorts = [rounding, *order], [self._master]
        self._heuristics = [*self._first, self._master]
        if (routes := c.local_search) is not None:  # far quicker than diving and sub-MIPs
            self._first = [rounding, _Heuristic(lambda *_: routes.run())]
            dives = [] if isinstance(routes, RouteSearch) else [diving]  # labelling is too dear
            self._heuristics = [*self._first, *dives, self._master]
            self._last_resorts.insert(0, diving)
        self._early = [*self._first]  # while the root is unfinished
        if responses is not None:
            responding = _Heuristic(responses.run)
            self._early, self._first = [rounding, responding], [rounding, diving, responding]
            self._heuristics = [*self._first, self._master]
        if c.uses("neighbourhoods"):
            near = Neighbourhoods(c)
            self._last_resorts.append(_Heuristic(lambda _, lp: near.repair(lp)))
            self._heuristics += [
                _Heuristic(lambda _, lp: near.around_blocks(lp), work=_NEIGHBOURHOOD),
                _Heuristic(lambda *_: near.around_rows(), work=_NEIGHBOURHOOD),
            ]
        self._spent, self._objective, self._improved_at = 0.0, math.inf, 0.0

    def run_all(self, relaxation: Relaxation) -> None:
        is_early = self._context.root_hope > -math.inf
        if is_early:  # after so long a root, the others will be slow too
            self._first.sort(key=lambda heuristic: heuristic not in self._early)
        for heuristic in self._early if is_early else self._first:
            self._run(heuristic, relaxation)
        for heuristic in self._last_resorts:
            if relaxation.optimum and self._context.lacks_solution(relaxation.optimum.value):
                self._run(heuristic, relaxation)

    def run_due(self, relaxation: Relaxation) -> None:
        for _ in self._heuristics:
            if self._spent < self._budget():
                best = min(self._heuristics, key=lambda h: h.work / (1 + h.successes) ** 2)
                self._run(best, relaxation)

    def _budget(self) -> float:
        context = self._context
        if context.progress.objective < self._objective:
            self._objective, self._improved_at = context.progress.objective, context.work
        if context.progress.x is None or context.is_behind:
            return _SEEKING_SHARE * context.work
        hopeful = min(context.work, _PATIENCE * self._improved_at + 1.0)
        return _SHARE * hopeful + _IDLE_SHARE * (context.work - hopeful)

    def _run(self, heuristic: _Heuristic, relaxation: Relaxation) -> None:
        """Run one, and leave the master as it was."""
        context, master, progress = self._context, self._context.master, self._context.progress
        if relaxation.optimum is None or relaxation.bound >= progress.cutoff():
            return
        region, start = master.region, master.snapshot()
        work, objective = context.work, progress.objective
        heuristic.run(relaxation, relaxation.optimum)
        heuristic.work += context.work - work + 5e-3 * (1 + progress.nodes / 20)
        self._spent += context.work - work + 2e-3
        heuristic.successes += progress.objective < objective
        if master.region is not region:
            master.load(region, start)
            context.generation.centre = relaxation.certificate
