"""Branch-and-price: a best-bound tree with column generation at every node."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.master.restricted import Snapshot
from pyomo_dw.master.solution import Optimum
from pyomo_dw.search.branching.candidate import Candidate
from pyomo_dw.search.branching.selection import Pseudocosts, candidates, select
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.search.cutting import Cutting
from pyomo_dw.search.enumeration.listing import Enumeration
from pyomo_dw.search.fixing import fix, root_fixing
from pyomo_dw.search.heuristics.schedule import Schedule
from pyomo_dw.search.reduction import ReducedModel
from pyomo_dw.search.result import Status
from pyomo_dw.search.root import sharpen, solve_root
from pyomo_dw.search.special import special_search
from pyomo_dw.structure.region import Region

_SAFE_DEPTH = 6  # from which the order of nodes turns around, if a descent might never end
_SMALL = 1_000  # nonzeros: such a root takes a few hundredths of a second


@dataclass(frozen=True, eq=False)
class _Parent:
    """What two open siblings share."""

    region: Region
    start: Snapshot | None
    certificate: Certificate
    bound: float
    value: float
    depth: int
    candidate: Candidate


class Tree:
    def __init__(self, context: Context) -> None:
        self._context, self._progress = context, context.progress
        self._open: list[tuple[float, int, int, _Parent, bool]] = []
        self._order = itertools.count()
        self._closed = math.inf  # the least bound of a node that was dropped
        self._pseudocosts = Pseudocosts()
        self._cutting, self._enumeration = Cutting(context), Enumeration(context)
        self._reduced_model = ReducedModel(context.method)
        self._nodes = 1
        root = context.form.root
        self._is_endless = bool(np.isinf(root.upper - root.lower)[context.form.integer].any())

    @cached_property
    def _heuristics(self) -> Schedule:
        """Not made before it is needed, since it has the blocks recognised."""
        return Schedule(self._context)

    def search(self) -> Status:
        """Why the search ended; the incumbent and the bound are in the progress."""
        context, progress, limit = self._context, self._progress, self._context.settings.node_limit
        special = special_search(context)
        if special is not None and (status := special.start()) is not None:
            if status is Status.OPTIMAL and progress.x is not None and _is_small(context):
                solve_root(context)  # for exact prices: the special search's are only near them
            return status
        seeks = context.uses("heuristics") and not progress.is_lp
        relaxation = self._cut_root(solve_root(context, self._heuristics if seeks else None))
        if seeks:
            self._heuristics.run_all(relaxation)
        self._finish(sharpen(context, relaxation), depth=0)
        while True:
            least = self._open[0][0] if self._open else math.inf
            progress.raise_bound(min(least, self._closed), context.method)
            is_plain = not (context.form.is_aggregated or context.pricing.uses_dominance)
            if self._open and context.root_fixing is not None and is_plain and not context.is_raced:
                self._reduced_model.try_on(context.root_fixing, progress, context.run)
            progress.nodes = self._nodes + (0 if special is None else special.branched)
            context.record()
            if not self._open or progress.is_settled():
                return Status.OPTIMAL
            if special is not None and (status := special.take_turn(least)) is not None:
                return status
            if limit is not None and progress.nodes >= limit:
                return Status.NODE_LIMIT
            self._visit(*heapq.heappop(self._open)[3:])

    def _cut_root(self, relaxation: Relaxation) -> Relaxation:
        """Cuts on the original variables come before the heuristics, which they guide."""
        self._cutting.begin(is_root=True)
        while (optimum := self._worth_branching(relaxation)) is not None:
            if (stronger := self._cutting.robust_round(relaxation, optimum)) is None:
                break
            relaxation = stronger
            self._progress.raise_bound(relaxation.bound, self._context.method)
            self._context.record()
        return relaxation

    def _visit(self, parent: _Parent, up: bool) -> None:
        context = self._context
        context.clock.check()
        if parent.bound >= self._progress.cutoff():
            self._drop(parent.bound)
            return
        self._nodes += 1
        region = context.form.propagate(parent.candidate.child(parent.region, up))
        if region is None:
            return
        context.master.load(region, parent.start)
        context.share_incumbent()
        relaxation = context.generation.solve(NodeGoal(context), parent.certificate, parent.bound)
        value = relaxation.bound if relaxation.optimum is None else relaxation.optimum.value
        value = min(value, self._progress.objective)
        if math.isfinite(value):
            self._pseudocosts.update(parent.candidate, up, value - parent.value)
        if context.uses("heuristics"):
            self._heuristics.run_due(relaxation)
        self._cutting.begin(is_root=False)
        self._finish(relaxation, parent.depth + 1)

    def _finish(self, relaxation: Relaxation, depth: int) -> None:
        """Drop the node in the master, or branch on it."""
        context, master = self._context, self._context.master
        while True:
            if relaxation.stalled and master.rows.is_subset_row.any():  # a pricer ignored them
                relaxation = self._cutting.roll_back(relaxation)
            if (optimum := self._worth_branching(relaxation)) is None:
                break
            if depth == 0:
                self._progress.raise_bound(relaxation.bound, context.method)
                context.record()
            region: Region | None = master.region
            if context.uses("fixing"):
                region = fix(context, master.region, relaxation.certificate)
            if region is None:
                return
            cutoff = self._progress.cutoff()
            survives = region is master.region or optimum.primal.lies_in(region)
            if survives and (optimum.value < cutoff or relaxation.stalled):
                found = self._candidates(optimum, depth)
                if found and (stronger := self._strengthen(region, relaxation, optimum)):
                    relaxation = stronger
                    if depth == 0 and context.uses("heuristics"):  # listing needs a small gap
                        self._heuristics.run_due(relaxation)
                    continue
                if found:
                    self._branch(found, region, relaxation, optimum, depth)
                    return
                if self._progress.cutoff() == cutoff:
                    break
            # Fixing cut the master solution off, or a new incumbent may prune the node.
            if region is not master.region:
                master.narrow(region)
            goal = NodeGoal(context)
            relaxation = context.generation.solve(goal, relaxation.certificate, relaxation.bound)
        self._drop(relaxation.bound)

    def _strengthen(
        self, region: Region, relaxation: Relaxation, optimum: Optimum
    ) -> Relaxation | None:
        """One step by cuts or enumeration that may save branching; None when there is none left."""
        context, enumeration, certificate = self._context, self._enumeration, relaxation.certificate
        if relaxation.stalled:
            return None
        if region is not context.master.region:
            context.master.narrow(region)
        if (stronger := self._cutting.robust_round(relaxation, optimum)) is not None:
            return stronger
        if (listed := enumeration.listed(certificate)) is not None:
            context.master.narrow(listed)
            self._cutting.begin(is_root=self._nodes == 1)
            return context.generation.solve(NodeGoal(context), certificate, relaxation.bound)
        return (
            self._searched(relaxation, lambda: enumeration.bound(certificate, patient=False))
            or self._cutting.subset_round(relaxation, optimum)
            or self._searched(relaxation, lambda: enumeration.guess(certificate))
            or self._searched(relaxation, lambda: enumeration.bound(certificate, patient=True))
        )

    def _searched(self, relaxation: Relaxation, search: Callable[[], float]) -> Relaxation | None:
        """The node after a search of listed columns, if that moved its bound or the cutoff."""
        cutoff, bound = self._progress.cutoff(), search()
        if bound <= relaxation.bound and self._progress.cutoff() == cutoff:
            return None
        return replace(relaxation, bound=max(bound, relaxation.bound))

    def _worth_branching(self, relaxation: Relaxation) -> Optimum | None:
        optimum, cutoff = relaxation.optimum, self._progress.cutoff()
        if optimum is None or relaxation.bound >= cutoff:
            return None
        # Where pricing proves too little, its columns are the only guide. The bound stays weak.
        return None if relaxation.stalled and optimum.value >= cutoff else optimum

    def _candidates(self, optimum: Optimum, depth: int) -> list[Candidate]:
        """None are needed once the master solution has yielded a solution as good as itself."""
        found = candidates(optimum.primal, depth, self._context.settings.integrality_tol)
        if found and not optimum.primal.is_integral:
            return found
        self._context.polish(optimum.primal.disaggregate(rounding=True))
        if optimum.value >= self._progress.cutoff():
            return []
        # A weight too small to count as fractional can still leak through a big-M row.
        return found or candidates(optimum.primal, depth, tolerance=1e-11)

    def _branch(
        self,
        found: list[Candidate],
        region: Region,
        relaxation: Relaxation,
        optimum: Optimum,
        depth: int,
    ) -> None:
        if depth == 0 and self._context.uses("fixing"):
            self._context.root_fixing = root_fixing(self._context, relaxation.certificate)
        start = self._context.master.snapshot()
        chosen = select(self._context, found, region, optimum, self._pseudocosts)
        bound = relaxation.bound
        parent = _Parent(region, start, relaxation.certificate, bound, optimum.value, depth, chosen)
        # Among equal bounds go deeper, and up first: that is where solutions are.
        # Along an unbounded integer a descent might never end, so there the order turns around.
        rank = depth if self._is_endless and depth > _SAFE_DEPTH else -depth
        for up in (True, False):
            entry = (self._progress.round_up(bound), rank, next(self._order), parent, up)
            heapq.heappush(self._open, entry)

    def _drop(self, bound: float) -> None:
        self._closed = min(self._closed, bound)


def _is_small(context: Context) -> bool:
    return context.progress.problem.matrix.nnz <= _SMALL and context.pricing.has_only_batches


def branch_and_price(context: Context) -> Status:
    return Tree(context).search()
