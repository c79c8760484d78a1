"""The paper's baseline: Lagrangian relaxation with projected subgradient steps.

It has Dantzig-Wolfe's starting prices, pricers and primal recovery. Only the price update differs:
Polyak's step towards the incumbent, halved whenever the bound stalls (Fisher, 1985).
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.dual_bound import best_totals
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.rounds import Round
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.master_mip import master_mip
from pyomo_dw.search.result import Status
from pyomo_dw.search.root import RootGoal

_MOST_ROUNDS = 2_000
_SMALLEST_STEP = 1e-4
_RUNAWAY = 1e3  # times the master's penalties: such prices suggest that no solution exists


def lagrangian(context: Context) -> Status:
    generation, master, progress = context.generation, context.master, context.progress
    goal, step, stalled, next_recovery = RootGoal(context), 1.0, 0, 0.0
    progress.nodes = 1
    if not generation.begin(goal, context.start(), context.root_bound):
        return Status.OPTIMAL
    prices, parts = generation.centre.prices, np.arange(master.region.layout.n_parts)
    patience = 2 + min(len(prices) // 2, 18)
    while not progress.is_settled() and step > _SMALLEST_STEP and generation.rounds < _MOST_ROUNDS:
        best = generation.centre.value
        priced, reduced = generation.evaluate(prices, parts, _budget(context))
        master.pool.add(priced.columns, priced.parts, priced.is_ray)
        if context.work >= next_recovery:
            before = context.work
            _recover(context, goal)
            next_recovery = context.work + 3.0 * (context.work - before)
        gain = 0.01 * progress.tolerance(generation.centre.value)
        stalled = 0 if generation.centre.value > best + gain else stalled + 1
        if stalled >= patience:
            step, stalled = step / 2.0, 0
        move = _move(context, prices, priced, reduced, step)
        if move is None or generation.bound == math.inf:
            break
        prices = master.rows.clip(prices + move)
        if progress.x is None and np.abs(prices).max() > _RUNAWAY * master.penalty.max():
            break
    if not progress.is_settled() and not _recover(context, goal):
        progress.note(
            "The subgradient steps left the master infeasible, so column generation took over."
        )
        context.raise_root_bound(generation.solve(goal, generation.centre, generation.bound).bound)
        _recover(context, goal)
    context.clock.check()
    context.record()
    return Status.OPTIMAL


def _budget(context: Context) -> float:
    """The gap that the pricers may leave, as in column generation."""
    progress = context.progress
    if not math.isfinite(progress.bound) or not context.generation.is_costly:
        return 0.0
    return 0.5 * progress.tolerance(progress.bound)


def _move(
    context: Context, prices: Floats, priced: Round, reduced: Floats, step: float
) -> Floats | None:
    rows, region, progress = context.master.rows, context.master.region, context.progress
    own = rows.cheapest(reduced, region)
    ray = np.append(np.where(np.isinf(own), np.sign(own), 0.0), np.zeros(len(reduced) - len(own)))
    ray += priced.is_ray @ priced.columns
    if ray.any():  # no bound here: go to the nearest prices at which this ray does not pay
        direction, rise = -(rows.matrix @ ray), -float(reduced @ ray)
    else:
        totals = best_totals(priced, reduced, region)
        totals[: len(own)] = own
        direction = rows.subgradient(prices, totals)
        value = float(reduced @ totals + prices @ (direction + rows.matrix @ totals))
        value += context.form.problem.offset
        best = progress.bound if math.isfinite(progress.bound) else value
        hoped = best + 0.05 * (1.0 + abs(best))
        rise = step * (min(progress.objective, hoped) - value)
    length = float(direction @ direction)
    return rise / length * direction if length > 1e-18 and 0 < rise < math.inf else None


def _recover(context: Context, goal: RootGoal) -> bool:
    """Seek a solution among the columns so far; says whether they make the master feasible."""
    master = context.master
    master.activate(*master.candidates(np.arange(len(master.pool)), master.region.layout.group))
    optimum = master.solve()
    if optimum is None or optimum.violation > 1e-8:
        return False
    goal.inspect(optimum, settled=False)
    context.polish(optimum.primal.disaggregate(rounding=True))
    if not context.progress.is_lp and not context.progress.is_settled():
        master_mip(context, optimum, nodes=200)
    return True
