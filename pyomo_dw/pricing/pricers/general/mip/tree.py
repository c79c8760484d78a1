"""Kernels: branch-and-bound, best bound first with plunging. Python calls `run` alone."""

from __future__ import annotations

import math

from pyomo_dw.kernels.bundle_type import bundle_at
from pyomo_dw.kernels.routines import boolean, entry, inlined, int64, routine
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.general.mip.basis import load_basis
from pyomo_dw.pricing.pricers.general.mip.branching import choose, observe
from pyomo_dw.pricing.pricers.general.mip.nodes import pop, push, restore_root, restrict
from pyomo_dw.pricing.pricers.general.mip.points import improve, is_new_assignment, offer
from pyomo_dw.pricing.pricers.general.mip.propagation import propagate, wake
from pyomo_dw.pricing.pricers.general.mip.root import pose
from pyomo_dw.pricing.pricers.general.mip.simplex import solve
from pyomo_dw.pricing.pricers.general.mip.state import RELAX, RESUME, Lp, Nodes, Search, Tree

_WHOLE = 1e-6
# Of the way from the best bound to the cutoff: how far a descent may stray. With sets the search
# mostly ends at a gap, for which the best bound matters more.
_STRAY, _STRAY_WITH_SETS = 0.8, 0.5
_HEURISTIC_SHARE, _HEURISTIC_SHARE_WITH_SETS = 0.05, 0.3  # of the steps, for local search
_SMALL_TREE = 30  # nodes, within which rounding is not worth its LP
_UNEXPLAINED = 1e-7  # the relative gap that rounding may leave in an exhausted tree


@entry
def run(
    example: Search,
    jobs: Ints,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    task: int,
    gap: float,
    steps: int,
    results: Floats,
    points: Floats,
) -> None:
    """Work on each job until it is within `gap`, has had about `steps`, or runs out of slots.

    A job is a row with the address of a `Search`, where its costs begin, and where its bounds do.
    Its row of `results` gets the proved bound, whether it is done, whether it could go on, and the
    steps taken. Its best point goes to `points`, at the same place as its bounds.
    """
    for job in range(len(jobs)):
        state, at = bundle_at(example, jobs[job, 0]), jobs[job, 2]
        lp, counts, nodes, scale = state.lp, state.tree.counts, state.nodes, state.model.scale
        began = lp.counts.steps
        if task != RESUME:
            pose(state, cost[jobs[job, 1] :], lower[at:], upper[at:], task == RELAX)
        is_over, point = _search(state, task == RELAX, gap, began + steps), state.tree.incumbent
        if task == RELAX:
            bound, is_done, point = counts.floor, is_over, lp.x
        else:
            bound = min(counts.best, counts.floor)
            if counts.open:
                bound = min(bound, nodes.bound[nodes.heap[0]])
            is_done = bound == counts.best or (
                counts.best - bound <= gap + _UNEXPLAINED * (1.0 + abs(bound)) < math.inf
            )
        results[job, 0], results[job, 1], results[job, 2] = bound, is_done, not is_over
        results[job, 3] = lp.counts.steps - began
        for j in range(len(scale)):
            points[at + j] = point[j] * scale[j]


@inlined
def _search(state: Search, relaxed: bool, gap: float, end: int) -> bool:
    """Says whether no open node could gain more than `gap`, or whether the LP was solved."""
    lp, tree, nodes, counts = state.lp, state.tree, state.nodes, state.tree.counts
    while True:
        began = lp.counts.steps
        if counts.has_start:
            restore_root(lp, tree)
            for j in range(len(tree.incumbent)):
                lp.x[j] = tree.incumbent[j]
        if counts.has_start or counts.improves:
            improve(lp, state.model, state.sets, tree, 0.01 * gap + 1e-7)
            counts.has_start = counts.improves = False
            share = _HEURISTIC_SHARE_WITH_SETS if len(tree.segments) else _HEURISTIC_SHARE
            counts.credit -= int((lp.counts.steps - began) / share)
        if counts.open == 0 or nodes.bound[nodes.heap[0]] >= _cutoff(counts.best, gap):
            return True
        if not relaxed and (lp.counts.steps >= end or counts.open + 2 > len(nodes.heap)):
            return False
        slot = pop(lp, state.sets, tree, nodes, _stray_limit(tree, nodes, gap))
        load_basis(lp, nodes.basis[slot])
        if relaxed:
            counts.floor, is_optimal = solve(lp, math.inf)
            _keep_root_basis(lp, tree)
            return counts.floor == math.inf or (is_optimal and counts.floor > -math.inf)
        _plunge(state, slot, gap, end)
        counts.credit += lp.counts.steps - began


@routine
def _cutoff(best: float, gap: float) -> float:
    return best - gap - 1e-9 - 1e-11 * min(abs(best), 1e15)


@routine
def _stray_limit(tree: Tree, nodes: Nodes, gap: float) -> float:
    """The bound up to which a nearby node goes before the best one."""
    least = nodes.bound[nodes.heap[0]]
    if least == -math.inf:
        return least
    return least + (_STRAY_WITH_SETS if len(tree.segments) else _STRAY) * (
        _cutoff(tree.counts.best, gap) - least
    )


@routine
def _keep_root_basis(lp: Lp, tree: Tree) -> None:
    for i in range(len(lp.head)):
        tree.root_basis[i] = lp.head[i]


@inlined
def _plunge(state: Search, slot: int, gap: float, end: int) -> None:
    """Solve the node in hand, and then its more promising child, for as long as that pays."""
    lp, model, sets, tree, nodes = state.lp, state.model, state.sets, state.tree, state.nodes
    counts, parent, origin = tree.counts, nodes.bound[slot], nodes.origin[slot]
    k, side, distance, began = int(origin[0]), int(origin[1]), origin[2], lp.counts.steps
    while True:
        cutoff, bound, is_optimal = _cutoff(counts.best, gap), math.inf, False
        waiting = int64(0)
        if k >= len(sets.start) - 1:
            waiting = wake(lp, model, tree.branchable[k], waiting, boolean(False))
        if propagate(lp, model, waiting, boolean(False)):
            bound, is_optimal = solve(lp, cutoff)
        if counts.nodes == 0:
            _keep_root_basis(lp, tree)
        counts.nodes += 1
        if k >= 0 and parent > -math.inf:
            observe(tree, k, side, distance, parent, bound)
        if bound >= cutoff and bound < _cutoff(counts.best, 0.0):
            push(lp, tree, nodes, bound)  # for a later search with a smaller gap
            return
        k = int64(-1)
        if is_optimal and bound > -math.inf:
            k, side = choose(lp, sets, tree, _WHOLE)
            if k < 0:
                counts.improves = offer(lp, model, tree, counts.found) and len(sets.weights) > 0
                if bound < _cutoff(counts.best, 0.0):  # an integer may leak through a big M
                    k, side = choose(lp, sets, tree, 0.0)
        if k < 0:
            counts.floor = min(counts.floor, max(bound, parent))
            return
        j = tree.branchable[k]
        _fix_by_reduced_costs(lp, tree, counts.best - bound, j)
        parent, distance = max(bound, parent), tree.choice[side, 1]
        _push_child(lp, tree, nodes, parent, k, 1 - side)
        is_full = lp.counts.steps >= end or counts.open + 2 > len(nodes.heap)
        is_due = len(sets.weights) > 0 or counts.nodes > _SMALL_TREE
        if is_due and counts.credit + lp.counts.steps >= began:
            counts.improves |= is_new_assignment(lp, model, tree)
        if is_full or counts.improves or parent > _stray_limit(tree, nodes, gap):
            _push_child(lp, tree, nodes, parent, k, side)
            return
        if side:
            restrict(lp, sets, j, tree.choice[1, 0], lp.upper[j])
        else:
            restrict(lp, sets, j, lp.lower[j], tree.choice[0, 0])


@routine
def _push_child(lp: Lp, tree: Tree, nodes: Nodes, bound: float, k: int, side: int) -> None:
    slot = push(lp, tree, nodes, bound)
    nodes.box[slot, k, 1 - side] = tree.choice[side, 0]
    nodes.origin[slot, 0], nodes.origin[slot, 1] = k, side
    nodes.origin[slot, 2] = tree.choice[side, 1]


@routine
def _fix_by_reduced_costs(lp: Lp, tree: Tree, room: float, spared: int) -> None:
    """Narrow the integers that cannot move far before the bound reaches the incumbent."""
    for j in tree.branchable:
        if j >= len(lp.x) or j == spared or lp.lower[j] == lp.upper[j]:
            continue
        reduced = lp.reduced[j]
        if abs(reduced) * min(lp.upper[j] - lp.lower[j], 1e6) > room + 1e-9 * abs(reduced):
            reach = float(math.floor(room / abs(reduced) + 1e-9))
            if reduced > lp.counts.dual_tolerance:
                lp.upper[j] = lp.lower[j] + reach
            elif reduced < -lp.counts.dual_tolerance:
                lp.lower[j] = lp.upper[j] - reach
