"""The kernels as a search uses them: bound a node, fix its variables, make a child."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.kernels.calls import call, stop_flag
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing.knapsack_core import SECONDS_PER_STEP, allocate, solve
from pyomo_dw.search.context import Context
from pyomo_dw.search.lagrangian_tree.arrays import (
    FREE,
    LEVEL,
    LOWER,
    PRICE,
    ROOM,
    UPPER,
    Node,
    allocate_subproblem,
)
from pyomo_dw.search.lagrangian_tree.ascent import Plan, ascend
from pyomo_dw.search.lagrangian_tree.fixing import find_rises, fix
from pyomo_dw.search.lagrangian_tree.flows import Flows
from pyomo_dw.search.lagrangian_tree.propagation import propagate
from pyomo_dw.search.lagrangian_tree.subproblem import TRIAL, evaluate, setup_room
from pyomo_dw.search.lagrangian_tree.translation import Translation

ONCE = Plan(1, 1, math.inf)  # the bound at the node's own prices
_CALL_WORK = 3e-5  # the Python around a kernel


class Rejected(Exception):
    """The problem refuses a solution of the translated model, so the two are not the same."""


class Relaxation:
    """Bounds are those of the whole problem. `sub` describes the node that was bounded last."""

    def __init__(self, context: Context, translation: Translation) -> None:
        self.context, self.translation, self.model = context, translation, translation.model
        self.sub, self._items = allocate_subproblem(self.model), allocate(len(self.model.cost))
        self._clock, self._stop = context.clock, stop_flag(context.clock)
        self.rounds, self.other_work = 0, 0.0
        model = self.model
        costs = np.abs(model.cost[model.cost != 0])
        self.unit = float(np.median(costs)) if len(costs) else 1.0  # a typical cost
        # No solution costs this much, so a bound that reaches it proves infeasibility.
        self.ceiling = translation.most_cost() * (1 + 1e-9) + self.unit + translation.offset
        self._incumbent, self._cutoff = math.inf, self.ceiling
        self.packs_items = not model.is_divisible and bool(model.weight[: model.start[-1]].any())
        self.is_aside = np.diff(model.column_start) == 0  # an item in no linking row
        self.is_aside[model.start[-1] :] = False
        self._flows = Flows(context, translation) if model.is_divisible else None
        self._finished: set[bytes] = set()  # the set-ups for which the flows have been solved

    @property
    def work(self) -> float:
        return SECONDS_PER_STEP * int(self._items.steps[0]) + self.other_work

    def cutoff(self) -> float:
        progress = self.context.progress
        if (objective := progress.objective) != self._incumbent:
            self._incumbent, self._cutoff = objective, min(progress.cutoff(), self.ceiling)
        return self._cutoff

    def root(self) -> Node | None:
        """With all that the rows imply; None if that is a contradiction."""
        node, blocks = self.translation.root.copy(), self.translation.open_blocks
        node.value[blocks], self.sub.queue[: len(blocks)] = 1, blocks
        return self._propagated(node, len(blocks), 0, len(self.model.largest))

    def with_values(self, node: Node, variables: Ints, values: Ints | int) -> Node | None:
        """A child in which those of the variables that are still free take these values."""
        child, is_free = node.copy(), node.value[variables] == FREE
        variables = variables[is_free]
        child.value[variables] = values if np.isscalar(values) else np.asarray(values)[is_free]
        self.sub.queue[: len(variables)] = variables
        return self._propagated(child, len(variables), 0, 0)

    def with_side(self, node: Node, row: int, side: float, is_lower: bool) -> Node | None:
        child = node.copy()
        child.state[LOWER if is_lower else UPPER, row] = side
        return self._propagated(child, 0, row, 1)

    def below(self, node: Node, cutoff: float) -> Node | None:
        """The node with only the room that a makespan below the cutoff leaves, if it is one."""
        makespan, model = self.translation.makespan, self.model
        if makespan is None or cutoff >= node.state[LEVEL, 0]:
            return node
        lost = makespan.capacities(node.state[LEVEL, 0]) - makespan.capacities(cutoff)
        child, items = node.copy(), slice(model.start[-1])
        rooms, child.state[LEVEL, 0] = child.state[ROOM], cutoff
        rooms[: len(lost)] -= lost
        heavy = np.flatnonzero(model.weight[items] > rooms[model.block[items]])
        return self.with_values(child, heavy, 0) if rooms.min() >= 0.0 else None

    def bound(self, node: Node, plan: Plan, enough: float, target: float) -> float:
        """Improve the node's prices in place, and offer the best solution met on the way."""
        self._clock.check()
        offset, progress = self.translation.offset, self.context.progress
        known = progress.objective - offset
        arguments = self.model, node, self.sub, self._items, plan, enough - offset, target - offset
        bound, cost, steps = call(self._clock, ascend, *arguments, known, self._stop)
        self.other_work, self.rounds = self.other_work + _CALL_WORK, self.rounds + steps
        if cost < known:
            self._offer(self.sub.found)
        # A node without free variables is one point, which was just offered if it is of any use.
        return bound + offset if self.sub.counts[2] else math.inf

    def finish(self, node: Node) -> bool:
        """If only flows are free in the node bounded last, offer its optimum and say so."""
        n_items, count = self.sub.counts[1:3]
        if self._flows is None or n_items < count:
            return False
        if (key := node.value[self.model.start[-1] :].tobytes()) not in self._finished:
            before = self._flows.work
            optimum = self._flows.solve(node, self.sub.variable[:count])
            self.other_work += self._flows.work - before
            if optimum and optimum[0] + self.translation.offset < self.context.progress.objective:
                self._offer(optimum[1])
            self._finished.add(key)
        return True

    def has_shrunk(self, node: Node, share: float) -> bool:
        """Whether this share of the whole variables that were bounded last is fixed by now."""
        first = self.sub.counts[1] if self.model.is_divisible else 0
        listed = self.sub.variable[first : self.sub.counts[2]]
        return int(np.count_nonzero(node.value.take(listed) != FREE)) >= share * len(listed)

    def rises(self, node: Node, cutoff: float) -> tuple[int, float]:
        """Set `sub.rise` for the node bounded last. Returns how many reach its gap, and that."""
        self.other_work += 2 * _CALL_WORK
        self.sub.rows[TRIAL, :-1] = node.state[PRICE, : len(self.model.largest)]
        arguments = self.model, node, self.sub, self._items
        gap = cutoff - self.translation.offset - call(self._clock, evaluate, *arguments)
        return call(self._clock, find_rises, *arguments, gap) if gap > 0.0 else 0, gap

    def fix(self, node: Node, cutoff: float) -> bool:
        """Narrow the node that was bounded last; says whether anything is left of it."""
        count, gap = self.rises(node, cutoff)
        if not count:
            return gap > 0.0
        is_left = call(self._clock, fix, node, self.sub, count, gap)
        return is_left and self._propagated(node, count, 0, 0) is not None

    def pack(self, node: Node, block: int, weight: Floats, profit: Floats) -> Bools:
        """The best of these items for the block's room. The node bounded last is lost."""
        items, count = self._items, len(weight)
        items.weight[:count], items.profit[:count], items.take[:count] = weight, profit, 0
        room, whole = node.state[ROOM, block], self.model.whole[block]
        call(self._clock, solve, items, 0, count, room, whole)
        self.other_work += _CALL_WORK
        return items.take[:count] > 0

    def kept_price(self, node: Node) -> float:
        """The price at which the set-ups, if free, would meet the row that the subproblem obeys."""
        model, (n_items, count) = self.model, self.sub.counts[1:3]
        profits, weights = (a[n_items:count] for a in (self._items.profit, self._items.weight))
        ratios = profits[weights > 0] / weights[weights > 0] - self.sub.profit[-1]
        order = np.argsort(-ratios)
        room = call(self._clock, setup_room, model, node)
        rate = ratios[order][np.cumsum(weights[weights > 0][order]) > room][:1].sum()
        return -model.sense * float(rate if model.is_count else max(rate, 0.0))

    def _offer(self, z: Floats) -> None:
        context, x = self.context, self.translation.solution(z)
        is_own = self.translation.makespan is not None
        if not (context.progress.offer(x, context.method) if is_own else context.offer(x)):
            raise Rejected

    def _propagated(self, node: Node, count: int, first_row: int, rows: int) -> Node | None:
        self.other_work += _CALL_WORK
        arguments = self.model, node, self.sub.queue, count, first_row, rows
        return node if call(self._clock, propagate, *arguments) else None
