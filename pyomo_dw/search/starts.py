"""Solutions and columns that come from outside the search. None is trusted before it is checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import LEAN_MIP, Solver
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.completion import Completion
from pyomo_dw.search.progress import Progress

_NODES, _MOST_OPEN = 50, 300


def complete_start(progress: Progress, values: Floats, clock: Clock, source: str = "start") -> None:
    """Offer the values. Where some are missing or do not fit, keep the integers and repair."""
    problem, given = progress.problem, np.isfinite(values)
    if given.all():
        progress.offer(values, source)
    if problem.nonlinear is not None or not problem.integer.any():
        return
    values = np.clip(
        np.where(problem.integer, np.round(values), values), problem.lower, problem.upper
    )
    if given[problem.integer].all():
        x = Completion(problem).complete(values, lambda solver: solver.run(clock))
        if x is not None:
            progress.offer(x, source)
        return
    for kept in (given, given & problem.integer):
        few_open = (problem.integer & ~kept).sum() <= _MOST_OPEN or kept.mean() > 0.9
        if kept.any() and few_open:  # or the repair would be as hard as the problem
            lower, upper = (
                np.where(kept, values, problem.lower),
                np.where(kept, values, problem.upper),
            )
            solver = Solver(
                replace(problem, lower=lower, upper=upper), mip_max_nodes=_NODES, **LEAN_MIP
            )
            solver.run(clock)
            if (x := solver.values()) is not None and progress.offer(x, source):
                return


def add_columns(context: Context, columns: Sequence[tuple[int, Floats]]) -> None:
    """Put those of the (block, values of all columns) into the pool that fit their block."""
    form = context.form
    if not len(columns) or form.problem.nonlinear is not None:
        return
    placed = [(*form.places[block], x) for block, x in columns]
    add_checked(context, [(group, x[cols]) for group, cols, x in placed])


def add_checked(context: Context, points: list[tuple[int, Floats]]) -> None:
    """The same for (group, point of its block)."""
    problems = [block.problem for block in context.form.blocks]
    rounded = [(g, np.where(problems[g].integer, np.round(x), x)) for g, x in points]
    fitting = [(g, x) for g, x in rounded if problems[g].is_feasible(x)]
    context.add_points([x for _, x in fitting], np.array([g for g, _ in fitting], dtype=int))
