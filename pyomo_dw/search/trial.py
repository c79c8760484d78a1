"""Where several splits are plausible, give each a little work and keep the one that proves most.

Budgets count work, so the choice repeats. Bounds and solutions found on the way stay valid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Problem
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.search.progress import Progress
from pyomo_dw.search.settings import Settings
from pyomo_dw.search.special import special_search
from pyomo_dw.structure.split import Split

_BUDGET = 0.15  # work per split, beside its start
_START = 0.1  # work for the LP relaxation: where that takes more, a trial would show nothing
_MARGIN = 10.0  # times the accepted gap, by which another split has to beat the favourite


class _TrialGoal(NodeGoal):
    def cutoff(self) -> float:
        return super().cutoff() if self.context.work < _BUDGET else -math.inf

    def room(self, value: float) -> float:
        return 0.0


def winner(
    method: str,
    favourite: Split,
    presolved: Callable[[Split], Split],
    progress: Progress,
    settings: Settings,
    clock: Clock,
) -> Split:
    """`presolved` maps a split of the user's problem to one of `progress.problem`."""
    contest = favourite.contest
    if contest is None or favourite is not contest.entrants[0]:
        return favourite
    if "trial" in settings.disable or settings.pricers is not None:
        return favourite
    bounds: dict[Split, float] = {}
    for split in contest.entrants:
        if not (own := presolved(split)).n_blocks or progress.is_settled():
            break
        with closing(Context(method, own, progress, settings, clock)) as context:
            if split is favourite and not _is_worth_trying(context):
                break
            bounds[split] = _bound(context)
    if len(bounds) < 2:
        return favourite
    contest.bounds = {split: bound / progress.cost_scale for split, bound in bounds.items()}
    best = max(bounds, key=bounds.__getitem__)
    margin = _MARGIN * progress.tolerance(bounds[best]) if math.isfinite(bounds[best]) else 0.0
    return best if bounds[best] > bounds[favourite] + margin else favourite


def _is_worth_trying(context: Context) -> bool:
    """A search made for the favourite's kind of split counts for more than its root's bound."""
    if special_search(context) is not None:
        return False
    return context.progress.is_lp or _starts_quickly(context.progress.problem, context.clock)


def _starts_quickly(problem: Problem, clock: Clock) -> bool:
    iterations = int(_START / (1e-5 + 2e-9 * problem.matrix.nnz))  # as `Solver.work` counts them
    relaxation = replace(problem, integer=np.zeros_like(problem.integer))
    return Solver(relaxation, simplex_iteration_limit=iterations).run(clock) is Outcome.OPTIMAL


def _bound(context: Context) -> float:
    centre = context.start()
    bound = context.generation.solve(_TrialGoal(context), centre, context.root_bound).bound
    context.raise_root_bound(bound)
    return bound
