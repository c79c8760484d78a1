"""Branch-and-bound on the Lagrangian relaxation, under a cutoff that is guessed and raised.

A cutoff close to the bound lets fixing remove most variables at every node. If no solution lies
below it, the bound rises to it and the search starts again (Posta, Ferland and Michelon 2012).
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.search.context import Context
from pyomo_dw.search.lagrangian_tree.branching import Branching
from pyomo_dw.search.lagrangian_tree.filling import fill
from pyomo_dw.search.lagrangian_tree.heuristics import Heuristics
from pyomo_dw.search.lagrangian_tree.relaxation import Rejected, Relaxation
from pyomo_dw.search.lagrangian_tree.root import certificate, climb, first_prices
from pyomo_dw.search.lagrangian_tree.sweep import Sweep
from pyomo_dw.search.lagrangian_tree.translation import Translation
from pyomo_dw.search.result import Status

_SLICE = 0.05  # work between reports
_PRECISION = 5e-4  # of the root's bound, in typical costs
_FIRST_RISE = 2e-3  # of the guess, likewise
_LEAST_RISE = 0.2  # of the gap that the user accepts
_GROWTH = 4.0  # in work from one pass to the next: repeating them then adds a third
_LEAP = 2.0  # rises; a true cutoff this near is taken at once, as that pass is the last
_STALL = 12.0  # a pass has stalled after this many times the work of all before it
_LEAST_PATIENCE, _ROWS_PER_SECOND = 0.5, 170  # or that of an LP root, which is cubic in the rows
_UNRIVALLED = 10.0  # times that, for flows and makespans, which suit the LP tree badly
# With so few items to a block, the LP tree's cuts and lists of columns close a gap sooner.
_FEW_ITEMS, _BRIEF_TRY = 4.5, 0.35  # and the share of its patience that this search then has
_LEADING, _TRAILING = 4.0, 0.25  # its work per unit of the LP tree's, by whose bound is better


class LagrangianTree:
    """Both methods return a status if the solve is over, and None if the LP tree should go on."""

    def __init__(self, context: Context, translation: Translation) -> None:
        self._context, self._progress = context, context.progress
        self._relaxation = Relaxation(context, translation)
        self._branching = Branching(self._relaxation)
        self._pass: Sweep | None = None
        self._bound = self._root_bound = -math.inf
        self._rise, self._last_work = _FIRST_RISE * self._relaxation.unit, math.inf
        self._reported = self._others = self._credit = self._earlier_work = 0.0
        self._rounds = 0
        self.branched = 0  # its nodes, the root aside

    def start(self) -> Status | None:
        """Search until the solve is over or this search stalls."""
        relaxation, context = self._relaxation, self._context
        earlier_bound, context.pricing.stand_in = context.root_bound, "knapsack"
        patience = _LEAST_PATIENCE + (relaxation.translation.first_cluster / _ROWS_PER_SECOND) ** 3
        if not relaxation.packs_items or relaxation.translation.makespan is not None:
            patience *= _UNRIVALLED
        try:
            status = self._solve_root()
            while status is None and self._pass is not None:
                if self._pass.work > max(patience, _STALL * self._earlier_work):
                    break
                if self._is_short and relaxation.work > _BRIEF_TRY * patience:
                    break
                status = self._advance()
        except Rejected:
            status = self._pass = None
        if status is None:
            context.root_bound = earlier_bound  # the LP master would stop at once below this one
        self._others = context.work
        return status

    def take_turn(self, other_bound: float) -> Status | None:
        """Work in proportion to what the LP tree, now at `other_bound`, did since last time."""
        relaxation, status = self._relaxation, None
        leads = self._bound >= self._progress.round_up(other_bound) and self._has_risen()
        self._credit += (self._context.work - self._others) * (_LEADING if leads else _TRAILING)
        try:
            while status is None and self._pass is not None and self._credit > 0.0:
                before = relaxation.work
                status = self._advance()
                self._credit -= relaxation.work - before
        except Rejected:
            self._pass = None
        self._others = self._context.work
        return status

    def _has_risen(self) -> bool:
        return self._bound > self._progress.round_up(self._root_bound)

    def _solve_root(self) -> Status | None:
        """An infeasible root is left to the LP master, whose proof names a cause."""
        relaxation, context = self._relaxation, self._context
        root = relaxation.root()
        if root is None:
            return None
        if relaxation.translation.has_rejections and context.uses("heuristics"):
            fill(relaxation, root, np.random.default_rng(0))
        first_prices(relaxation, root)
        distance = relaxation.unit * (1.0 if context.centre else 1 + relaxation.model.n_jobs / 10)
        for bound in climb(relaxation, root, distance, _PRECISION * relaxation.unit, math.inf):
            if bound >= relaxation.ceiling:
                return None
            context.raise_root_bound(min(bound, self._progress.objective))
            if relaxation.work >= self._reported + _SLICE:
                context.centre = certificate(relaxation, root)
                self._report()
        context.centre, context.root_hope = certificate(relaxation, root), bound
        self._root, self._root_bound, self._progress.nodes = root, bound, 1
        self._is_short = _has_short_columns(relaxation)
        self._rise = max(self._rise, _LEAST_RISE * self._progress.tolerance(bound))
        self._heuristics = Heuristics(relaxation, root, bound)
        self._bound = self._progress.round_up(bound)
        self._pass = self._next_pass()
        return self._report() if bound < relaxation.cutoff() else self._finish(bound)

    def _advance(self) -> Status | None:
        """One slice of the heuristics or of the pass."""
        search, limit = self._pass, self._context.settings.node_limit
        assert search is not None
        room = math.inf if limit is None else limit - self._progress.nodes
        if self._context.uses("heuristics") and self._heuristics.run_due(search, room <= 0):
            return self._report()
        if room <= 0:
            return Status.NODE_LIMIT
        nodes = search.run(_SLICE, room)
        self.branched, self._progress.nodes = self.branched + nodes, self._progress.nodes + nodes
        if search.is_done:
            proved = search.cutoff()
            if proved >= self._relaxation.cutoff():
                return self._finish(proved)
            self._earlier_work += search.work
            self._adapt_rise(self._progress.round_up(proved) - self._bound, search.work)
            self._bound = max(self._bound, self._progress.round_up(proved))
            self._pass = self._next_pass()
        self._progress.raise_bound(search.bound(), self._context.method)
        return self._report()

    def _adapt_rise(self, risen: float, work: float) -> None:
        """Work grows about exponentially with the cutoff."""
        growth = math.log(max(work / self._last_work, 1.0 + 1e-9))
        factor = min(max(math.log(_GROWTH) / growth, 0.5), 2.0)
        self._rise, self._last_work = max(risen, self._rise) * factor, max(work, 1e-3)

    def _next_pass(self) -> Sweep:
        guess = self._progress.rounds_up_to(self._bound + self._rise)
        if self._relaxation.cutoff() <= self._bound + _LEAP * self._rise:
            guess = math.inf
        relaxation, cutoff = self._relaxation, min(guess, self._relaxation.cutoff())
        root, bound = relaxation.below(self._root, cutoff) or self._root, self._root_bound
        if root is not self._root:  # with less room, the prices have far to go
            *_, bound = climb(
                relaxation, root, relaxation.unit, _PRECISION * relaxation.unit, cutoff
            )
        return Sweep(relaxation, self._branching, root, min(bound, cutoff), guess)

    def _finish(self, bound: float) -> Status:
        is_empty = bound >= self._relaxation.ceiling
        self._progress.raise_bound(math.inf if is_empty else bound, self._context.method)
        self._report()
        return Status.OPTIMAL

    def _report(self) -> Status | None:
        context, relaxation = self._context, self._relaxation
        context.other_work += relaxation.work - self._reported
        context.generation.rounds += relaxation.rounds - self._rounds
        self._reported, self._rounds = relaxation.work, relaxation.rounds
        context.record()
        return Status.OPTIMAL if self._progress.is_settled() else None


def _has_short_columns(relaxation: Relaxation) -> bool:
    """At the root, just bounded. Only under a count of set-ups, or with rejections, do they pay."""
    model, sub, (blocks, n_items, count) = (
        relaxation.model,
        relaxation.sub,
        relaxation.sub.counts[:3],
    )
    opened = np.count_nonzero(sub.setup[:blocks] < 0)
    if relaxation.translation.makespan is not None:
        return False
    if not relaxation.translation.has_rejections:
        if not 0 <= model.kept < len(relaxation.translation.source):
            return False
        opened += sub.share[n_items:count].sum()
    return bool(relaxation.packs_items and 0 < model.n_jobs <= _FEW_ITEMS * opened)
