"""Column generation at the root, where every bound is global."""

from __future__ import annotations

import math

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.solution import Optimum
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.search.heuristics.master_mip import master_mip


class RootGoal(NodeGoal):
    _next_rounding = 0.0  # the work at which the next one is due
    _columns_tried = 0

    def slack(self, value: float) -> float:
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


def solve_root(context: Context) -> Relaxation:
    centre = context.start()
    relaxation = context.generation.solve(RootGoal(context), centre, context.root_bound)
    context.raise_root_bound(relaxation.bound)
    context.root_hope = -math.inf
    context.progress.nodes = max(context.progress.nodes, 1)
    return relaxation
