"""Round a node's mean solution to an assignment, and repair and improve it by local search."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.lagrangian_tree.arrays import LOWER, ROOM, Node
from pyomo_dw.search.lagrangian_tree.local_search import Assignment, improve
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation

_OPTIONS = 6  # per job: those that add least to the bound
_STEPS = 3000  # of the local search, per option
_SECONDS_PER_STEP, _SETUP_WORK = 2e-9, 5e-4


def repair(relaxation: Relaxation, node: Node, rng: np.random.Generator) -> Ints | None:
    """Items to take, within the capacities; other rows than the jobs are not looked at.

    The node has no free set-up, and `Relaxation.rises` was last called for it.
    """
    model = relaxation.model
    variable, job, cost, share = _options(relaxation, node)
    if not len(job):
        return None
    is_item, n_blocks = variable >= 0, len(model.start) - 1
    block = np.where(is_item, model.block[variable], n_blocks).astype(np.int64)
    weight = model.weight[variable] * is_item
    first = np.flatnonzero(np.diff(job, prepend=-1, append=-1)).astype(np.int64)
    choice = np.lexsort((-share * rng.uniform(0.5, 1.0, len(job)), job))[first[:-1]].astype(
        np.int64
    )
    size, order = (
        np.bincount(block[choice], minlength=n_blocks + 1),
        np.argsort(block[choice], kind="stable"),
    )
    members = np.zeros((n_blocks + 1, np.bincount(block).max()), dtype=np.int64)
    members[
        block[choice][order], np.arange(len(order)) - np.repeat(np.cumsum(size) - size, size)
    ] = order
    spread = (cost[first[1:] - 1] - cost[first[:-1]]).mean() or relaxation.unit
    state = Assignment(
        first=first,
        choice=choice,
        best=choice.copy(),
        seen=np.zeros(len(choice), dtype=np.int64),
        block=block,
        weight=weight,
        cost=cost,
        excess=np.bincount(block[choice], weight[choice], n_blocks + 1)
        - np.append(node.state[ROOM, :n_blocks], 0.0),
        penalty=np.full(n_blocks + 1, spread / (weight.mean() or 1.0)),
        changed=np.ones(n_blocks + 1, dtype=np.int64),
        size=size.astype(np.int64),
        members=members,
    )
    budget = _STEPS * len(job)
    found = call(relaxation.context.clock, improve, state, 0.0, budget, rng.random(997))
    relaxation.other_work += _SETUP_WORK + _SECONDS_PER_STEP * budget
    taken = variable[state.best]
    return taken[taken >= 0] if found < np.inf else None


def _options(relaxation: Relaxation, node: Node) -> tuple[Ints, Ints, Floats, Floats]:
    """Variable, job, cost and share, by job and cost. Leaving a job undone is variable -1."""
    model, sub = relaxation.model, relaxation.sub
    listed = np.flatnonzero(sub.job[: sub.counts[1]] < model.n_jobs)
    listed = listed[
        np.lexsort((sub.rise[1, listed] - sub.share[listed] * relaxation.unit, sub.job[listed]))
    ]
    job = sub.job[listed].astype(int)
    is_near = np.arange(len(job)) - np.searchsorted(job, job) < _OPTIONS
    listed, job = listed[is_near], job[is_near]
    jobs = np.unique(job)
    fine = np.where(
        node.state[LOWER, jobs] > 0, model.shortfall[jobs] * node.state[LOWER, jobs].clip(1e-9), 0.0
    )
    jobs, fine = jobs[fine < np.inf], fine[fine < np.inf]
    undone = 1.0 - np.bincount(job, sub.share[listed], model.n_jobs)[jobs]
    options = (
        np.append(sub.variable[listed].astype(int), np.full(len(jobs), -1)),
        np.append(job, jobs),
        np.append(sub.cost[listed], fine),
        np.append(sub.share[listed], undone),
    )
    order = np.lexsort((options[2], options[1]))
    return options[0][order], options[1][order], options[2][order], options[3][order]
