"""Column generation at the root, where every bound is global."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.solution import Optimum
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.search.heuristics.master_mip import master_mip
from pyomo_dw.search.heuristics.schedule import Schedule

_FIRST_PAUSE, _PAUSE_GROWTH = 1.5, 3.0  # the work at which a long root stops to seek a solution
_BLUNT = 0.2  # of the gap: a certificate this far below the master's value is worth more rounds
_GOOD_ENOUGH = 0.01  # an incumbent this near the master's value needs no such search


class RootGoal(NodeGoal):
    pause_at = math.inf  # the work from which any feasible master solution ends the generation
    _next_rounding = 0.0  # the work at which the next one is due
    is_paused = False
    _columns_tried = 0

    def slack(self, value: float) -> float:
        if self.is_paused:
            return math.inf
        share = 0.25 if self.context.generation.is_costly else 0.01
        return max(share * self.context.progress.tolerance(value), self.rounding_slack(value))

    def observe(self, bound: float) -> None:
        context = self.context
        context.centre = context.generation.centre
        context.raise_root_bound(bound)
        context.record()

    def inspect(self, optimum: Optimum, settled: bool) -> None:
        super().inspect(optimum, settled)
        context = self.context
        context.root_hope = optimum.value
        is_far = context.progress.objective - optimum.value > _GOOD_ENOUGH * abs(optimum.value)
        self.is_paused = is_far and context.work >= self.pause_at
        if not context.uses("heuristics") or context.progress.is_lp:
            return
        if settled and len(context.master.pool) > self._columns_tried:
            # A better incumbent may make the costly round needless, or let it stop sooner.
            self._columns_tried = len(context.master.pool)
            context.polish(optimum.primal.disaggregate(rounding=True))
            if context.work >= self._next_rounding and not context.progress.is_settled():
                before = context.work
                master_mip(context, optimum, nodes=200)
                self._next_rounding = context.work + 5.0 * (context.work - before)


class _SharpGoal(NodeGoal):
    def slack(self, value: float) -> float:
        return max(1e-7 * (1.0 + abs(value)), _BLUNT / 4.0 * self.room(value))


def sharpen(context: Context, relaxation: Relaxation) -> Relaxation:
    """Bring the certificate up to the master's value, where a rounded bound let it lag behind.

    The bound gains nothing, but fixing and enumeration see a smaller gap.
    """
    optimum, certificate = relaxation.optimum, relaxation.certificate
    if optimum is None or relaxation.stalled or context.generation.is_costly:
        return relaxation
    gap = context.progress.cutoff() - optimum.value
    if not 0 < _BLUNT * gap < optimum.value - certificate.value:
        return relaxation
    sharper = context.generation.solve(_SharpGoal(context), certificate, certificate.value)
    return replace(sharper, bound=max(sharper.bound, relaxation.bound))


def solve_root(context: Context, heuristics: Schedule | None = None) -> Relaxation:
    centre, goal = context.start(), RootGoal(context)
    goal.pause_at = math.inf if heuristics is None else context.work + _FIRST_PAUSE
    relaxation = context.generation.solve(goal, centre, context.root_bound)
    while heuristics is not None and goal.is_paused and relaxation.optimum is not None:
        heuristics.run_all(relaxation)
        goal.is_paused, goal.pause_at = False, _PAUSE_GROWTH * context.work
        relaxation = context.generation.solve(goal, relaxation.certificate, relaxation.bound)
    context.raise_root_bound(relaxation.bound)
    context.root_hope = -math.inf
    context.progress.nodes = max(context.progress.nodes, 1)
    return relaxation
