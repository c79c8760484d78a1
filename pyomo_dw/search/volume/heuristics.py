"""Solutions from fractional set-ups: rounding, diving, and sub-MIPs on the doubtful arcs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_dw.highs.solver import LEAN_MIP, Solver
from pyomo_dw.model.problem import Bools
from pyomo_dw.search.box_tree import Box
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.completion import Completion
from pyomo_dw.search.volume.core_lp import CoreLp, Point
from pyomo_dw.search.volume.relaxation import Relaxation

WHOLE = 1e-6
_DIVE_SHARE = 0.2  # of the fractional set-ups: the fullest, which each step of a dive opens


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


def sub_mip(context: Context, relaxation: Relaxation, box: Box, flows: Bools, nodes: int) -> bool:
    """Search the box with these flows only. Says whether HiGHS got to the end of it."""
    progress, design, problem = context.progress, relaxation.design, context.progress.problem
    arcs = np.flatnonzero((design.setup_cols >= 0) & (box.upper > 0))
    flows = np.flatnonzero(flows & (box.upper > 0)[design.arc])
    cols = np.concatenate([design.setup_cols[arcs], design.flow_cols[flows], design.slack_cols])
    is_used = np.isin(np.arange(problem.n_cols), cols[len(arcs) :])
    rows = np.flatnonzero((abs(problem.matrix) @ is_used > 0) | (context.split.row_block < 0))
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
    return outcome.name != "LIMIT"
