"""Rounds of cuts at a node, for as long as they move its bound and pricing can bear them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.cuts.pool import CutPool
from pyomo_dw.master.cuts.subset_rows import SubsetRows
from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.master.solution import Optimum
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.structure.region import MasterRow

_CUTS = 60  # per round, on the original variables
_SUBSET_ROWS, _LISTED_SUBSET_ROWS = 25, 100  # per round: they burden pricing, but not inspection
_GAIN = 0.02  # of the node's gap: a round that closes less has stalled
_UNKNOWN_GAP = 0.02  # of the objective, taken for the gap while there is no incumbent
_ROOT_STALLS, _NODE_STALLS = 3, 1
_MOST_ROUNDS = 60
_DEAR, _BEARABLE = 20.0, 0.25  # pricing this many times dearer, and above this work, is rolled back
_SEPARATION_WORK = 3e-3


class _Family:
    """How one kind of cut has fared: at the node in hand, and at those before it."""

    def __init__(self) -> None:
        self.patience = self._rounds = self._idle_nodes = self._pause = 0

    def begin(self, is_root: bool) -> None:
        """A family that keeps failing is tried at ever fewer nodes."""
        self._idle_nodes, self._rounds = self._idle_nodes + 1, 0
        is_due = self._idle_nodes > self._pause
        self.patience = _ROOT_STALLS if is_root else _NODE_STALLS * is_due
        if is_due:
            self._idle_nodes, self._pause = 0, 2 * self._pause + 1

    def learn(self, gained: bool) -> None:
        self._rounds += 1
        self.patience = (self.patience - (not gained)) * (self._rounds < _MOST_ROUNDS)
        self._pause *= not gained


class Cutting:
    def __init__(self, context: Context) -> None:
        self._context, self._is_on = context, context.uses("cuts") and not context.progress.is_lp
        self._robust, self._subset = _Family(), _Family()
        self._plain_work = math.nan  # of a pricing round before the first subset row
        self._is_rolled_back = False

    @cached_property
    def _pool(self) -> CutPool:
        return CutPool(self._context.form)

    @cached_property
    def _subset_rows(self) -> SubsetRows:
        return SubsetRows(self._context.form)

    @cached_property
    def _is_carried(self) -> bool:
        return self._context.pricing.carries_subset_rows()

    def begin(self, is_root: bool) -> None:
        """A new node is in the master."""
        self._robust.begin(is_root)
        self._subset.begin(is_root)

    def robust_round(self, relaxation: Relaxation, optimum: Optimum) -> Relaxation | None:
        """The node solved again under cuts on the original variables; None if there are none."""
        if not (self._is_on and self._robust.patience and self._pool):
            return None
        cuts = self._pool.separate(optimum.primal.compact_totals, _CUTS)
        return self._round(self._robust, cuts, relaxation, optimum)

    def subset_round(self, relaxation: Relaxation, optimum: Optimum) -> Relaxation | None:
        """The same with subset rows."""
        context, is_listed = self._context, self._context.master.region.listed is not None
        if not (self._is_on and self._subset.patience and self._subset_rows.applies):
            return None
        if not is_listed and (self._is_rolled_back or not self._is_carried):
            return None
        if not is_listed and math.isnan(self._plain_work):
            self._plain_work = context.pricing.round_work
        most = _LISTED_SUBSET_ROWS if is_listed else _SUBSET_ROWS
        cuts = self._subset_rows.separate(optimum.primal, most)
        solved = self._round(self._subset, cuts, relaxation, optimum)
        is_dear = context.pricing.round_work > max(_DEAR * self._plain_work, _BEARABLE)
        if solved is None or solved.optimum is None or is_listed or not is_dear:
            return solved
        return self.roll_back(solved)

    def roll_back(self, relaxation: Relaxation) -> Relaxation:
        """The node without its subset rows, for good. The bound that they proved still holds."""
        self._is_rolled_back = True
        return self._solve(~self._context.master.rows.is_subset_row, (), relaxation)

    def _round(
        self, family: _Family, cuts: list[MasterRow], relaxation: Relaxation, optimum: Optimum
    ) -> Relaxation | None:
        context = self._context
        context.other_work += _SEPARATION_WORK
        if not cuts:
            family.patience = 0
            return None
        solved = self._solve(self._in_use(optimum), tuple(cuts), relaxation)
        gap = min(context.progress.objective - optimum.value, _UNKNOWN_GAP * abs(optimum.value))
        family.learn(solved.optimum is None or solved.optimum.value > optimum.value + _GAIN * gap)
        return solved

    def _in_use(self, optimum: Optimum) -> np.ndarray:
        """Per master row: False for a cut that has gone slack."""
        master, primal = self._context.master, optimum.primal
        rows, first = master.rows, len(master.form.row_lower)
        indptr, where, values = rows.entries(master.pool.view(primal.ids))
        activity = primal.master_only @ rows.transposed[: len(primal.master_only)]
        np.add.at(activity, where, values * np.repeat(primal.weights, np.diff(indptr)))
        is_slack = np.minimum(activity - rows.lower, rows.upper - activity) > 1e-5
        is_cut = np.array([False] * first + [row.is_cut for row in rows.added], dtype=bool)
        return ~(is_cut & is_slack)

    def _solve(
        self, kept: np.ndarray, fresh: tuple[MasterRow, ...], relaxation: Relaxation
    ) -> Relaxation:
        context, old = self._context, relaxation.certificate
        context.master.exchange_rows(kept, fresh)
        centre = replace(old, prices=old.prices[kept])
        if old.prices[~kept].any():  # what pricing proved does not hold without those prices
            centre = Certificate(centre.prices, np.full(len(old.bounds), -np.inf), -math.inf)
        return context.generation.solve(NodeGoal(context), centre, relaxation.bound)
