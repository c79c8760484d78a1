"""Pricing by a plain branch-and-bound on a warm LP, with SOS2 branching.

HiGHS has no SOS, and branching on the bits of an encoding is far weaker than splitting a set at
its mean. It also sets up every MIP from scratch, which costs more than a small tree does. This
tree keeps its LP and pseudocosts between calls, and resumes when only the gap has tightened.
A tree that outgrows its budget is handed to HiGHS, whose cuts then pay.
"""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.pricing.pricers.general.node_lp import GiveUp, NodeLp, Violations
from pyomo_dw.pricing.pricers.general.ordered_sets import recover
from pyomo_dw.pricing.protocol import Priced, Pricer, Request

_FIRST_BUDGET = 0.03  # work, until HiGHS has shown what it needs
_FIRST_BUDGET_WITH_SETS = 30.0
_HEURISTIC_SHARE = 0.3
_WALKS = 2  # known integer assignments that one heuristic call starts from


class _Node(NamedTuple):
    bound: float
    order: int
    box: Floats
    basis: Any = None
    branch: tuple[int, int, float] | None = None  # side, column of the box, distance


class TreePricer:
    def __init__(self, block: Problem, fallback: Pricer) -> None:
        self._block, self._fallback = block, fallback
        self._lp = NodeLp(recover(block))
        self._budget = _FIRST_BUDGET_WITH_SETS if self._lp.n_sets else _FIRST_BUDGET
        self._rest = self._rested = 0  # calls to leave to the fallback after a failure
        self._rises = np.zeros((2, self._lp.n_sets + len(self._lp.integers)))
        self._counts = np.zeros_like(self._rises)
        self._order = itertools.count()
        self._request: Request | None = None  # that the open nodes belong to
        self._open: list[_Node] = []
        self._beaten = math.inf  # the cost against which closed nodes were dropped
        self._tried: set[bytes] = set()

    def price(self, request: Request, clock: Clock) -> Priced:
        if request.relaxed:
            return self._relax(request, clock) if request.exact else Priced()
        if self._rested < self._rest:
            self._rested += request.exact
            return self._fallback.price(request, clock)
        self._lp.work, self._points = 0.0, list(request.known[:1])
        self._best = min((float(request.cost @ x) for x in self._points), default=math.inf)
        try:
            root = self._lp.pose(request)
            if not request.exact:
                return Priced(points=self._improve(request, root, clock), work=self._lp.work)
            self._search(request, root, clock)
            self._rest = 0
        except GiveUp:
            if not clock.expired():
                return self._hand_over(request, clock)
        return Priced(self._bound(request), self._points[::-1], work=self._lp.work)

    def _relax(self, request: Request, clock: Clock) -> Priced:
        lp, before = self._lp, self._lp.work
        try:
            value, y = lp.solve(lp.pose(request), math.inf, clock)
        except GiveUp:
            return Priced()
        return Priced(
            value, [] if y is None else [lp.sets.point(y, request.lower)], work=lp.work - before
        )

    def _bound(self, request: Request) -> float:
        if self._request is not request:
            return -math.inf
        return min(self._best, self._open[0].bound if self._open else math.inf)

    def _hand_over(self, request: Request, clock: Clock) -> Priced:
        priced = self._fallback.price(replace(request, known=self._points[::-1]), clock)
        if request.exact:
            self._budget = max(priced.work, _FIRST_BUDGET)
            self._rest, self._rested = min(2 * self._rest + 1, 63), 0
        bound, work = max(priced.bound, self._bound(request)), priced.work + self._lp.work
        return Priced(bound, priced.points + self._points, priced.rays, work)

    def _improve(self, request: Request, root: Floats, clock: Clock) -> list[Floats]:
        lp = self._lp
        if lp.sets.problem.integer.all():
            return []
        starts = {x[lp.sets.kept[lp.integers]].tobytes(): x for x in reversed(request.known)}
        cheapest = sorted(starts.values(), key=lambda x: float(request.cost @ x))[:_WALKS]
        walks = [lp.walk(root, x[lp.sets.kept], request.gap + 1e-7, clock) for x in cheapest]
        points = [self._point(request, walk[-1]) for walk in walks if walk]
        return [x for x in points if x is not None]

    def _point(self, request: Request, y: Floats) -> Floats | None:
        x = self._lp.sets.point(y, request.lower)
        x = np.where(self._block.integer, np.round(x), x)
        return x if self._block.is_feasible(x) and request.admits(x) else None

    def _accept(self, request: Request, y: Floats) -> bool:
        x = self._point(request, y)
        if x is not None and (value := float(request.cost @ x)) < self._best:
            self._best = value
            self._points.append(x)
        return x is not None

    def _search(self, request: Request, root: Floats, clock: Clock) -> None:
        """Best bound first, plunging. The open nodes cover what could beat the best point."""
        if not self._resumes(request):
            self._open, self._tried = [_Node(-math.inf, next(self._order), root)], set()
        self._request, self._root, self._heuristic_work = request, root, 0.0
        plunge: _Node | None = None
        try:
            while plunge or (self._open and self._open[0].bound < self._best - request.gap - 1e-9):
                if plunge is None:
                    plunge = heapq.heappop(self._open)
                    if plunge.basis is not None:
                        self._lp.solver.api.setBasis(plunge.basis)
                if self._lp.work > self._budget and plunge.branch:
                    raise GiveUp
                plunge = self._expand(plunge, request, clock)
        finally:
            self._beaten = self._best
            if plunge is not None:
                heapq.heappush(self._open, plunge)

    def _resumes(self, request: Request) -> bool:
        last = self._request
        return (
            last is not None
            and self._best <= self._beaten + 1e-9
            and all(map(np.array_equal, _problem_of(last), _problem_of(request)))
        )

    def _expand(self, node: _Node, request: Request, clock: Clock) -> _Node | None:
        """Solve a node and branch on it. Returns the child to go on with, if any."""
        lp = self._lp
        value, y = lp.solve(node.box, self._best, clock)
        if node.branch is not None:
            side, column, distance = node.branch
            reached = min(value, self._best, node.bound + 1.0 + 0.05 * abs(node.bound))
            self._rises[side, column] += max(reached - node.bound, 0.0) / distance
            self._counts[side, column] += 1
        if y is None:
            return None
        violations = lp.violations(y)
        if not violations.violated.any():
            if not self._accept(request, y):
                raise GiveUp  # a bound or row that the relaxation left out does matter
            return None
        basis = lp.solver.api.getBasis()
        if (
            lp.n_sets
            and not violations.violated[lp.n_sets :].any()
            and self._try_sets(node, y, request, clock)
        ):
            lp.solver.api.setBasis(basis)
        near, far = self._children(node.box, value, basis, violations)
        heapq.heappush(self._open, far)
        least, target = self._open[0].bound, self._best - request.gap
        if value < target and (self._best == math.inf or value <= (least + target) / 2):
            return near
        heapq.heappush(self._open, near)
        return None

    def _try_sets(self, node: _Node, y: Floats, request: Request, clock: Clock) -> bool:
        """Once per integer assignment, look for a point that also respects the sets."""
        lp, key = self._lp, (np.round(y[self._lp.integers]) + 0.0).tobytes()
        if key in self._tried or self._heuristic_work > _HEURISTIC_SHARE * lp.work:
            return False
        self._tried.add(key)
        before = lp.work
        narrowed = lp.narrow(node.box, y, self._best + 0.01 * abs(self._best), clock)
        if narrowed is not None:
            self._accept(
                request,
                [narrowed, *lp.walk(self._root, narrowed, 0.01 * request.gap + 1e-7, clock)][-1],
            )
        self._heuristic_work += lp.work - before
        return True

    def _children(self, box: Floats, value: float, basis: Any, found: Violations) -> list[_Node]:
        """Branch where the pseudocosts promise most; the more promising child comes first."""
        distances, prior = np.maximum(found.distances, 1e-4), 0.01
        mean = self._rises.sum() / max(self._counts.sum(), 1.0) + 1e-3
        rises = (self._rises + prior * mean) / (self._counts + prior) * distances + 1e-7
        column = int(np.argmax(rises[0] * rises[1] * found.violated))
        children = []
        for side in np.argsort(rises[:, column], kind="stable").tolist():
            child = box.copy()
            child[1 - side, column] = found.limits[side, column]
            branch = side, column, float(distances[side, column])
            children.append(_Node(value, next(self._order), child, basis, branch))
        return children


def _problem_of(request: Request) -> tuple[Floats, Floats, Floats]:
    return request.cost, request.lower, request.upper
