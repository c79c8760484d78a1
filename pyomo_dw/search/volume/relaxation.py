"""The Lagrangian relaxation of a design: every bound of this search comes from here."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.pricing.pricers.general.mip.state import INDEX
from pyomo_dw.search.box_tree import Box
from pyomo_dw.search.context import Context
from pyomo_dw.search.volume.ascent_kernels import ascend, evaluate
from pyomo_dw.search.volume.design import Design, Workspace

_FIRST_STEP = 0.1
_PER_FLOW, _PER_ROW, _PER_CALL = 3e-9, 1e-8, 3e-5  # seconds
_INFEASIBLE = 1e-7  # what a ray must prove, relative to the rows' sides that it weighs


@dataclass(eq=False)
class Ascent:
    """Where the volume algorithm stands."""

    prices: Floats
    activity: Floats  # averaged, per linking row
    opened: Floats  # averaged, per arc
    step: float = _FIRST_STEP
    bound: float = -math.inf


class Relaxation:
    def __init__(self, context: Context, design: Design) -> None:
        self._context, self.design = context, design
        flows, links = design.flows, design.links
        n, m, arcs = int(np.diff(flows.start).max()) + 1, len(links.lower), len(links.fixed)
        per_flow = np.zeros(n, INDEX), np.zeros(n), np.zeros(n), np.zeros((2, n))
        self._space = Workspace(*per_flow, np.zeros(m), np.zeros(arcs), np.zeros(arcs), np.zeros(m))
        self._offset = context.progress.problem.offset
        self._ends = flows.rows.T.astype(np.intp, order="C")
        self._entries = flows.entries.T.copy()
        # Per flow: what flows in its rows typically cost.
        self._typical = (links.metric[self._ends] * self._entries**2).max(axis=0)

    @property
    def values(self) -> Floats:
        """After `bound`, per arc: its reduced cost if it is open."""
        return self._space.values

    def clip(self, prices: Floats) -> Floats:
        return np.clip(prices, self.design.links.least, self.design.links.most)

    def bound(self, box: Box, prices: Floats) -> float:
        return self._evaluate(box, prices, 1.0) + self._offset

    def refutes(self, box: Box, ray: Floats) -> bool:
        """Whether these weights on the rows prove that the box holds no solution."""
        links = self.design.links
        sides = np.where(ray > 0, links.lower, np.where(ray < 0, links.upper, 0.0))
        return self._evaluate(box, ray, 0.0) > _INFEASIBLE * np.abs(ray * sides).sum() + 1e-9

    def promising(self, prices: Floats, margin: float, cost_share: float = 1.0) -> Bools:
        """Per flow: whether it gains at these prices, or loses less than a share of the typical."""
        self._context.other_work += 3 * _PER_FLOW * len(self._typical)
        earned = prices[self._ends[0]] * self._entries[0] + prices[self._ends[1]] * self._entries[1]
        return earned > cost_share * (self.design.flows.cost - margin * self._typical)

    def wanted(self) -> Bools:
        """After `bound` or `refutes`, per flow: whether its arc was open."""
        return (self._space.opened > 0)[self.design.arc]

    def new_ascent(self, prices: Floats) -> Ascent:
        return Ascent(self.clip(prices), np.zeros(len(prices)), np.zeros(len(self.values)))

    def ascend(self, box: Box, at: Ascent, iterations: int) -> None:
        context, design = self._context, self.design
        context.clock.check()
        arrays = design.flows, design.links, self._space, box.lower, box.upper
        state = at.prices, at.activity, at.opened, at.bound == -math.inf, at.step
        cutoff = context.progress.cutoff() - self._offset
        bound, at.step, done = call(context.clock, ascend, *arrays, *state, iterations, cutoff)
        at.bound = bound + self._offset
        context.other_work += _PER_CALL + done * self._work(box)
        context.generation.rounds += 1

    def _evaluate(self, box: Box, prices: Floats, cost_share: float) -> float:
        context, design = self._context, self.design
        context.other_work += _PER_CALL + self._work(box)
        arrays = design.flows, design.links, self._space, box.lower, box.upper
        return call(context.clock, evaluate, *arrays, prices, cost_share, True)

    def _work(self, box: Box) -> float:
        flows = float(np.diff(self.design.flows.start) @ box.upper)
        return _PER_FLOW * flows + _PER_ROW * len(self._space.trial)
