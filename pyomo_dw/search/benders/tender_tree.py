"""Branching on the tenders, for integer recourse to a first stage that is not binary.

More of a tender never hurts a scenario. So within a box nothing costs less than the first stage at
its cheapest plus the recourse at the upper corner. What the scenarios' solutions there *need* of
each tender is both a candidate and the place to branch. See Ahmed, Tawarmalani and Sahinidis,
"A finite branch-and-bound algorithm for two-stage stochastic integer programs", 2004.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.general.mip.solver import BlockMip, solve_all
from pyomo_dw.search.benders.stages import Stages
from pyomo_dw.search.box_tree import Abandoned, Box, BoxTree, Branch
from pyomo_dw.search.context import Context

_SHORT = 2e-6  # by which a tender must fall short of a need for the block solver to notice
_BUDGET = 0.02  # work for one MIP; a model with harder ones is left to the LP tree
_CHUNK = 100  # scenarios between two looks at the clock
_PYTHON = 3e-4  # seconds per box
_PATIENCE = 10.0  # work, after which the LP tree gets its turns


class _Corner(NamedTuple):
    """The scenarios' optimal solutions at the upper corner of a box."""

    costs: Floats  # per scenario
    needs: Floats  # per row that draws on a tender: the least that it asks of it


class TenderTree(BoxTree):
    """Its boxes are over the tenders alone."""

    def __init__(self, context: Context, stages: Stages) -> None:
        super().__init__(context, np.ones(len(stages.linked)), plunges=True)
        self._stages = stages

    def has_stalled(self) -> bool:
        return self.context.work > _PATIENCE

    def solve_root(self) -> Box:
        self._load()
        lower, upper = self._least_tenders(1.0), -self._least_tenders(-1.0)
        if not (np.isfinite(lower) & (lower <= upper + _SHORT)).all():
            raise Abandoned
        needs = np.full(len(self._tender), np.inf)
        root = Box(lower, np.maximum(lower, upper), start=_Corner(np.zeros(len(self._mips)), needs))
        most = self._most(self._least + self._usage.maximum(0.0).sum(axis=1))
        self._ample = np.maximum(most, lower)  # stands in for an upper corner at infinity
        root.start = self._solved(np.arange(len(self._mips)), root.upper, root.start)[0]
        root.bound = self._cheapest(root.lower, root.upper)[0] + root.start.costs.sum()
        if root.bound == math.inf:
            raise Abandoned  # the LP master's proof names a cause
        return root

    def _least_tenders(self, sign: float) -> Floats:
        """Bounds from the first stage's LP on each tender times `sign`."""
        first, clock = self._stages.first, self.context.clock
        costs = sign * np.eye(first.n_cols)[self._stages.linked]
        return np.array(
            [self._first.relax(c, first.lower, first.upper, clock).bound for c in costs]
        )

    def _load(self) -> None:
        stages, self._mips = self._stages, []
        self._first, problems = BlockMip(stages.first), [s.problem for s in stages.scenarios]
        for problem in problems:
            self.context.clock.check()
            self._mips.append(BlockMip(problem))
        self._starts = np.cumsum([0, *(p.n_cols for p in problems)])
        self._cost, self._lower, self._upper, row_lower, row_upper = (
            np.concatenate([getattr(p, name) for p in problems])
            for name in ("cost", "lower", "upper", "row_lower", "row_upper")
        )
        tender = np.full(len(self._cost), -1)
        for start, scenario in zip(self._starts, stages.scenarios, strict=False):
            tender[start : start + len(scenario.linked)] = scenario.linked - stages.linked[0]
        self._copies = np.flatnonzero(tender >= 0)
        self._copied = tender[self._copies]
        # A row that draws on a tender reads `tender >= least + usage @ point`.
        matrix = csr_array(block_diag([p.matrix for p in problems], format="csr"))
        drawn = matrix[:, self._copies].tocoo()
        self._tender = self._copied[drawn.col]
        self._owner = np.searchsorted(self._starts, self._copies[drawn.col], "right") - 1
        self._least = (
            np.where(drawn.data > 0, row_lower[drawn.row], row_upper[drawn.row]) / drawn.data
        )
        self._usage = (
            diags_array(-1.0 / drawn.data) @ matrix[drawn.row] @ diags_array(1.0 * (tender < 0))
        )

    def visit(self, box: Box) -> None:
        self.context.other_work += _PYTHON
        own, x = self._cheapest(box.lower, box.upper)
        box.bound = max(box.bound, own + box.start.costs.sum())
        is_short = box.start.needs > box.upper[self._tender] + 0.5 * _SHORT
        if is_short.any() and box.bound < self.progress.cutoff():
            box.start = self._solved(np.unique(self._owner[is_short]), box.upper, box.start)[0]
            box.bound = max(box.bound, own + box.start.costs.sum())
        self.observe(box)
        if box.bound >= self.progress.cutoff():
            return self.drop(box.bound)
        needs = self._most(box.start.needs)
        if is_short.any() or box.depth == 0:
            self._try(needs, box.start)
        lacking = needs - x[self._stages.linked]
        if box.bound >= self.progress.cutoff() or lacking.max() <= 2 * _SHORT:
            return self.drop(box.bound)
        return self._branch(box, needs, np.where(lacking > 2 * _SHORT, lacking, 0.0))

    def _branch(self, box: Box, needs: Floats, lacking: Floats) -> None:
        """Either the first stage meets some need that it lacks much of, or no scenario has it."""
        open_ = np.flatnonzero(lacking)
        scores = self.pseudocosts.scores(open_, np.full(len(open_), 0.5)) * lacking[open_] ** 2
        tender = int(open_[np.argmax(scores)])
        own, half = box.start.needs[self._tender == tender], lacking[tender] / 2.0
        at = own[own >= needs[tender] - half].min() - _SHORT
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[tender] = upper[tender] = at
        child = replace(box, depth=box.depth + 1)
        self.push(replace(child, upper=upper, branch=Branch(tender, 0, half, box.bound)))
        self.plunge(replace(child, lower=lower, branch=Branch(tender, 1, half, box.bound)))

    def _try(self, needs: Floats, corner: _Corner) -> None:
        """The cheapest first stage that meets these needs, with the best recourse to it."""
        own, x = self._cheapest(needs, np.full(len(needs), np.inf))
        if own + corner.costs.sum() < self.progress.cutoff(strict=True) - 1e-9 * abs(own):
            everyone = np.arange(len(self._mips))
            points = np.split(
                self._solved(everyone, x[self._stages.linked], corner)[1], self._starts[1:-1]
            )
            self.progress.offer(self._stages.solution(x, points), self.context.method)

    def _most(self, needs: Floats) -> Floats:
        most = np.full(len(self._stages.linked), -np.inf)
        np.maximum.at(most, self._tender, needs)
        return most

    def _cheapest(self, least: Floats, most: Floats) -> tuple[float, Floats]:
        """The first stage's optimum with the tenders between these bounds, and its solution."""
        first, context = self._stages.first, self.context
        lower, upper = first.lower.copy(), first.upper.copy()
        lower[self._stages.linked], upper[self._stages.linked] = least, most
        solved = self._first.solve(first.cost, lower, upper, context.clock, budget=_BUDGET)
        context.other_work += solved.work
        if not solved.is_done:
            context.clock.check()
            raise Abandoned
        return solved.bound + first.offset, solved.points[0] if solved.points else lower

    def _solved(self, scenarios: Ints, tenders: Floats, corner: _Corner) -> tuple[_Corner, Floats]:
        """The corner with these scenarios solved anew, and their points end to end."""
        context, costs, points = self.context, corner.costs.copy(), np.zeros(len(self._cost))
        context.generation.rounds += 1
        at = np.minimum(tenders, self._ample)[self._copied]
        self._lower[self._copies] = self._upper[self._copies] = at
        for first in range(0, len(scenarios), _CHUNK):
            context.clock.check()
            chosen = scenarios[first : first + _CHUNK]
            mips, starts = [self._mips[k] for k in chosen.tolist()], self._starts[chosen, None]
            data = self._cost, self._lower, self._upper
            costs[chosen], is_done, work, x = solve_all(mips, starts, *data, _BUDGET, context.clock)
            context.other_work += work.sum()
            if not is_done.all():
                raise Abandoned
            points += x
        is_new = np.bincount(scenarios, minlength=len(costs))[self._owner] > 0
        needs = np.minimum(self._least + self._usage @ points, tenders[self._tender])
        return _Corner(costs, np.where(is_new, needs, corner.needs)), points
