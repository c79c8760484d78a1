"""Solutions from fractional set-ups: rounding, diving, and sub-MIPs on the doubtful arcs."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace

import numpy as np

from pyomo_dw.highs.solver import LEAN_MIP, Outcome, Solver
from pyomo_dw.model.problem import Bools
from pyomo_dw.search.box_tree import Box
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.completion import Completion
from pyomo_dw.search.volume.core_lp import CoreLp, Point
from pyomo_dw.search.volume.relaxation import Ascent, Relaxation

WHOLE = 1e-6
_FIRST_SIZE, _GROWTH, _NODES = 40.0, 1.25, 60
_FIRST_WAIT = 0.3  # work; a small tree is over by then
# The tree's work after a sub-MIP, per unit of that one's. It grows while they fail.
_LEAST_WAIT, _WAIT_GROWTH, _MOST_WAIT = 0.5, 2.0, 5.0
_DIVE_SHARE = 0.2  # of the fractional set-ups: the fullest, which each step of a dive opens
_OPEN_SHARE, _SURE = 0.1, 0.9  # the same without an LP; and the averaged set-up that counts as 1
_FAINT, _UNUSED = 0.3, 0.02  # averaged set-ups: all below the first end that dive; one counts as 0
_STEP_ITERATIONS = 100


def round_up(context: Context, relaxation: Relaxation, lp: CoreLp, point: Point) -> None:
    """Open every arc that the point uses."""
    progress, opened = context.progress, (point.opened > 1e-9).astype(float)
    if np.abs(point.opened - np.round(point.opened)).max() <= WHOLE:
        opened = np.round(point.opened)
    extra = relaxation.design.links.fixed @ (opened - point.opened)
    if point.value + extra >= progress.objective:
        return
    x = lp.solution(point, opened)
    if progress.offer(x, context.method) or np.abs(opened - point.opened).max() > WHOLE:
        return
    if (mended := Completion(progress.problem).complete(x, context.run)) is not None:
        progress.offer(mended, context.method)


def dive(context: Context, relaxation: Relaxation, lp: CoreLp, box: Box) -> None:
    """Open the fullest arcs, a few at a time."""
    box = Box(box.lower.copy(), box.upper.copy())
    while (point := lp.solve(box)) is not None:
        round_up(context, relaxation, lp, point)
        opened = point.opened
        fractional = np.flatnonzero(np.minimum(opened, 1.0 - opened) > WHOLE)
        if not len(fractional):
            return
        fullest = fractional[np.argsort(-opened[fractional])]
        box.lower[fullest[: 1 + int(_DIVE_SHARE * len(fullest))]] = 1.0


def volume_dive(
    context: Context, relaxation: Relaxation, lp: CoreLp, box: Box, start: Ascent
) -> None:
    """Dive on the volume algorithm's averages, and leave only the last few arcs to the LP.

    With many commodities, all these steps together take less time than one LP.
    """
    box, at = Box(box.lower.copy(), box.upper.copy()), deepcopy(start)
    while (opened := at.opened * (box.lower < box.upper)).max() > _FAINT:
        count = 1 + int(_OPEN_SHARE * ((opened > _FAINT) & (opened < _SURE)).sum())
        box.lower[np.argsort(-opened)[: (opened >= _SURE).sum() + count]] = 1.0
        box.lower, at.step = np.minimum(box.lower, box.upper), start.step
        relaxation.ascend(box, at, _STEP_ITERATIONS)
        if at.bound >= context.progress.cutoff():
            return
    for upper in (np.where(opened > _UNUSED, 1.0, box.lower), box.upper):
        dive(context, relaxation, lp, Box(box.lower, upper))
        if context.progress.x is not None:
            return


def sub_mip(context: Context, relaxation: Relaxation, box: Box, allowed: Bools, nodes: int) -> bool:
    """Search the box with these flows only. Says whether HiGHS got to the end of it."""
    progress, design, problem = context.progress, relaxation.design, context.progress.problem
    arcs = np.flatnonzero((design.setup_cols >= 0) & (box.upper > 0))
    flows = np.flatnonzero(allowed & (box.upper > 0)[design.arc])
    cols = np.concatenate([design.setup_cols[arcs], design.flow_cols[flows], design.slack_cols])
    is_used = np.isin(np.arange(problem.n_cols), cols[len(arcs) :])
    rows = np.union1d(np.flatnonzero(abs(problem.matrix) @ is_used), design.rows)
    small = problem.restrict(rows, cols)
    small.lower[: len(arcs)] = box.lower[arcs]
    small.upper[len(arcs) : len(arcs) + len(flows)] = design.size[flows]
    options = {**LEAN_MIP, "mip_max_nodes": nodes, "mip_rel_gap": 0.5 * progress.rel_gap}
    solver = Solver(replace(small, offset=problem.offset), **options)
    if progress.x is not None:
        solver.set(objective_bound=progress.cutoff())
    outcome = context.run(solver)
    if (values := solver.values()) is not None:
        x = np.zeros(problem.n_cols)
        x[cols] = values
        progress.offer(x, context.method)
    return outcome is not Outcome.LIMIT


class Neighbourhoods:
    """Frees the arcs on which an LP most disagrees with the incumbent, as RINS does."""

    def __init__(self, context: Context, relaxation: Relaxation) -> None:
        self._context, self._relaxation = context, relaxation
        self._random, self._size = np.random.default_rng(0), _FIRST_SIZE
        self._due = context.work + _FIRST_WAIT
        self._wait = 1.0

    def run_due(self, point: Point, flows: Bools) -> None:
        context, design, x = self._context, self._relaxation.design, self._context.progress.x
        if x is None or context.work < self._due:
            return
        began, is_open = context.work, np.where(design.setup_cols < 0, 1.0, x[design.setup_cols])
        doubt = (np.abs(point.opened - is_open) + 0.01) * self._random.uniform(
            0.2, 1.0, len(is_open)
        )
        freed = np.argsort(-doubt)[: int(self._size)]
        box = Box(is_open, is_open.copy())
        box.lower[freed], box.upper[freed] = design.lower[freed], design.upper[freed]
        flows = flows | (x[design.flow_cols] > 0)
        is_done = sub_mip(context, self._relaxation, box, flows, _NODES)
        is_better = context.progress.x is not x
        self._size *= 1.0 / _GROWTH if not is_done else 1.0 if is_better else _GROWTH
        self._wait = _LEAST_WAIT if is_better else min(_WAIT_GROWTH * self._wait, _MOST_WAIT)
        self._due = context.work + self._wait * (context.work - began)
