"""Branch-and-bound on the set-ups, with fixing by their Lagrangian values."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.box_tree import Abandoned, Box, BoxTree
from pyomo_dw.search.context import Context
from pyomo_dw.search.reduction import RootFixing
from pyomo_dw.search.volume.core_lp import CoreLp, Point
from pyomo_dw.search.volume.design import Design
from pyomo_dw.search.volume.heuristics import WHOLE, Neighbourhoods, dive, round_up, volume_dive
from pyomo_dw.search.volume.relaxation import Relaxation

_ROOT_CALLS, _ROOT_ITERATIONS = 12, 100
_ROOT_TAILING = 2e-3  # the rise in a call below which the prices are good enough to pick a core
_WIDE_GAP = 0.05  # so wide a gap means many fractional set-ups, and a dive on the LP is slow
_PROBES, _PROBE_ITERATIONS = 4, 40  # candidates per node, and pivots per child


class SetupTree(BoxTree):
    def __init__(self, context: Context, design: Design) -> None:
        super().__init__(context, np.abs(design.links.fixed), plunges=True)
        self._design, self._relaxation = design, Relaxation(context, design)
        self._shares_rows = np.array_equal(design.rows, context.form.linking_rows)

    def solve_root(self) -> Box:
        context, design, relaxation = self.context, self._design, self._relaxation
        root, prices = (
            Box(design.lower.copy(), design.upper.copy()),
            np.zeros(len(design.links.lower)),
        )
        if context.centre is not None and self._shares_rows:
            prices[:-1] = context.centre.prices
        at = relaxation.new_ascent(prices)
        for _ in range(_ROOT_CALLS):
            relaxation.ascend(root, at, _ROOT_ITERATIONS)
            rise, root.bound = at.bound - root.bound, at.bound
            self._publish(root, at.prices)
            if rise <= _ROOT_TAILING * abs(at.bound):
                break
        self._lp = CoreLp(context, relaxation, root, at.prices)
        if context.uses("heuristics"):
            volume_dive(context, relaxation, self._lp, root, at)
        self._lp.expect(at.prices, at.opened < 0.98)
        if (point := self._lp.solve(root)) is None:
            if root.bound == math.inf or self.progress.x is None:
                raise Abandoned  # the LP master's proof names a cause
            return root
        self._publish(root, point.prices)
        is_wide = _WIDE_GAP * abs(root.bound) < self.progress.objective - root.bound < math.inf
        if context.uses("heuristics") and not is_wide:
            dive(context, relaxation, self._lp, root)
        self._neighbourhoods = Neighbourhoods(context, relaxation)
        return root

    def visit(self, box: Box) -> None:
        point = self._lp.solve(box)
        self.observe(box)
        if point is not None:
            round_up(self.context, self._relaxation, self._lp, point)
            if self.context.uses("heuristics") and self.context.uses("neighbourhoods"):
                self._neighbourhoods.run_due(point, self._lp.holds)
        if point is None or self.is_lost(box.bound):
            return self.drop(box.bound)
        self._fix(box, point.prices)
        distance = np.minimum(point.opened, 1.0 - point.opened) * (box.lower < box.upper)
        candidates = np.flatnonzero(distance > (WHOLE if distance.max() > WHOLE else 0.0))
        if len(candidates):
            self._probe(box, candidates, point)
            return self.split(box, candidates, point.opened)
        if ((point.opened >= box.lower) & (point.opened <= box.upper)).all():
            raise Abandoned  # the point is whole, yet no solution or not proved the best
        return self.push(box)

    def _probe(self, box: Box, candidates: Ints, point: Point) -> None:
        """Reliability branching: try the best candidates that have no history."""
        if not self.context.uses("probing") or len(candidates) < 2:
            return
        scores = self.pseudocosts.scores(candidates, point.opened[candidates])
        best = candidates[np.argsort(-scores)[:_PROBES]]
        for arc in best[self.pseudocosts.counts[:, best].min(axis=0) < 1].tolist():
            for child in self.children(box, arc, point.opened[arc]):
                value = self._lp.probe(child, _PROBE_ITERATIONS)
                child.bound = box.bound + value - point.value
                self.observe(child)

    def _fix(self, box: Box, prices: Floats) -> None:
        if self.context.uses("fixing"):
            bound, values = self._relaxation.bound(box, prices), self._relaxation.values
            room = self.progress.cutoff() - bound + 1e-9 * abs(bound)
            fixed = (box.lower < box.upper) & (np.abs(values) >= room)
            if fixed.any():
                self.drop(bound + np.abs(values[fixed]).min())
                box.lower[fixed] = box.upper[fixed] = values[fixed] < 0

    def _publish(self, root: Box, prices: Floats) -> None:
        """The root's bound and prices, and what they rule out for HiGHS beside this search."""
        context, design = self.context, self._design
        context.raise_root_bound(min(root.bound, self.progress.objective))
        if self._shares_rows:
            own, groups = context.master.rows.clip(prices[:-1]), len(context.form.groups)
            context.centre = Certificate(own, np.full(groups, -np.inf), -math.inf)
        if context.uses("fixing"):
            bound, free = self._relaxation.bound(root, prices), root.lower < root.upper
            at = np.full((2, self.progress.problem.n_cols), -np.inf)
            values = self._relaxation.values[free]
            at[:, design.setup_cols[free]] = bound + np.maximum([-values, values], 0.0)
            context.root_fixing = RootFixing(bound, *at)
        self.report()
