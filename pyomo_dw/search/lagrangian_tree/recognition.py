"""Whether a reformulation is knapsacks under linking rows, in one of the ways that are known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.master.covering import DemandRows
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Problem
from pyomo_dw.search.lagrangian_tree.arrays import (
    LEVEL,
)
from pyomo_dw.search.lagrangian_tree.blocks import (
    binary_knapsacks,
    divisible_knapsacks,
)
from pyomo_dw.search.lagrangian_tree.makespan import Makespan, read_makespan
from pyomo_dw.search.lagrangian_tree.rows import (
    Slacks,
    demand_sides,
)
from pyomo_dw.search.lagrangian_tree.translation import Translation, assemble

_TWINS = 1.5  # blocks per group; beyond it, symmetry would swamp a tree that tells them apart
# No more blocks are fractional than there are linking rows, so with many the LP nearly solves it.
_MANY_BLOCKS, _BLOCKS_PER_ROW = 100, 4


def translate(form: Reformulation, problem: Problem, clock: Clock) -> Translation | None:
    """`problem` is the one that `form` was made from."""
    if not _is_suitable(form):
        return None
    if (makespan := read_makespan(problem)) is not None:
        return _of_makespan(makespan, clock)
    problem, sides, base = form.problem, form.demand.tight, form.problem.lower.copy()
    blocks = binary_knapsacks(form, base, clock)
    if has_flows := blocks is None and not form.integer.all():
        base = problem.lower.copy()
        sides, limit = demand_sides(problem, form.linking_rows, sides)
        if np.isfinite(limit[~problem.integer]).mean() < 0.5:
            return None  # as in a network, which is thus spared the work below
        blocks = divisible_knapsacks(form, limit, clock)
    if blocks is None:
        return None
    slacks = Slacks(problem, form.linking_rows, sides, form.master_only)
    return assemble(problem, blocks, base, slacks, form.master_only, has_flows)


def _of_makespan(makespan: Makespan, clock: Clock) -> Translation | None:
    problem, blocks = makespan.problem, makespan.knapsacks()
    rows = np.setdiff1d(np.arange(problem.n_rows), makespan.rows)
    others = np.setdiff1d(np.arange(problem.n_cols), np.r_[makespan.loads.indices, makespan.col])
    # With other variables, the loads would hardly be what makes the model hard.
    if not len(rows) or len(others) > len(rows) or min(b.capacity for b in blocks) < 0:
        return None
    problem, base = makespan.with_mean_load(clock), problem.lower.copy()
    base[makespan.col] = 0.0
    slacks = Slacks(problem, rows, DemandRows(problem, rows).tight, others)
    translation = assemble(problem, blocks, base, slacks, others, False)
    if translation is None or not translation.model.n_jobs:
        return None
    translation.root.state[LEVEL, 0] = makespan.most
    return replace(translation, makespan=makespan)


def _is_suitable(form: Reformulation) -> bool:
    problem, n_rows = form.problem, len(form.linking_rows)
    most = min(_TWINS * len(form.groups), max(_MANY_BLOCKS, _BLOCKS_PER_ROW * n_rows))
    is_sound = problem.nonlinear is None and bool((problem.lower <= problem.upper).all())
    return is_sound and n_rows > 0 and 2 <= form.n_blocks <= most
