"""The dense tree from root to end: how it shares its time, bounds and solutions."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.search.context import Context
from pyomo_dw.search.dense_tree.branching import Branching
from pyomo_dw.search.dense_tree.cutting import Cutting
from pyomo_dw.search.dense_tree.heuristics import Heuristics
from pyomo_dw.search.dense_tree.master import Master
from pyomo_dw.search.dense_tree.model import Model
from pyomo_dw.search.dense_tree.solutions import Solutions
from pyomo_dw.search.dense_tree.state import PRUNED, SOLVED
from pyomo_dw.search.dense_tree.tree import Style, Tree
from pyomo_dw.search.progress import ROUNDING
from pyomo_dw.search.result import Status

_ROOT_PRECISION, _ROOT_SMOOTHING, _ROOT_ROUNDS = 1e-3, 0.8, 5_000
_CUT_ROUNDS, _CUT_STALLS, _CUT_GAIN = 30, 3, 1e-5  # a round stalls below this relative gain
_CUT_SHARE = 0.1  # of the work, for separation in the tree
_PLUNGE = 0.5  # of the gap
_FIRST_FAILURES = 1  # neighbourhoods in a row without a gain, before the tree begins
_LEAST_SHARE, _MOST_SHARE = 0.15, 0.35  # of the work, for neighbourhoods
_REPORT_WORK = 0.05  # between two entries in the history


class Search:
    def __init__(self, context: Context, model: Model) -> None:
        self._context, self._progress = context, context.progress
        self._master = master = Master(model, context.clock)
        self._branching, self._solutions = Branching(master), Solutions(context, master)
        self._cutting = Cutting(master) if context.uses("cuts") else None
        self._heuristic_work = self._next_cut = self._last_gain = 0.0
        self._reported = 0, 0.0  # rounds and work

    def run(self) -> Status | None:
        """None if it ends without closing the gap."""
        context, progress, master = self._context, self._progress, self._master
        if not self._solve_root():
            return Status.OPTIMAL if progress.is_settled() else None
        root, fixes = master.basis(), context.uses("fixing")
        heuristics = None
        if context.uses("heuristics"):
            heuristics = Heuristics(master, self._branching, self._solutions, fixes)
            self._find_first(heuristics)
            master.load(root)
        if progress.is_settled():
            return Status.OPTIMAL
        limits = _PLUNGE, master.effort.reach, master.effort.precision
        style = Style(fixes, context.uses("probing"), *limits, self._separate)
        tree = Tree(master, self._branching, self._solutions, style)
        try:
            self._search(tree, heuristics)
        finally:
            self._report(tree.bound, tree.nodes)
        if progress.is_settled(ROUNDING * tree.is_done):
            return Status.OPTIMAL
        return None if tree.is_done else Status.NODE_LIMIT

    def _search(self, tree: Tree, heuristics: Heuristics | None) -> None:
        master, limit = self._master, self._context.settings.node_limit or math.inf
        while not tree.is_done and tree.nodes < limit:
            if (work := master.work) > self._reported[1] + _REPORT_WORK:
                self._report(tree.bound, tree.nodes)
                if self._progress.is_settled():
                    return
            if heuristics is not None and self._is_heuristic_due(work):
                tree.leave()
                self._improve(heuristics, master.activity.copy())
            tree.visit()

    def _solve_root(self) -> bool:
        """Returns whether there is anything to branch on."""
        context, master, now = self._context, self._master, self._master.now
        now["cutoff"] = self._progress.cutoff()
        outcome = master.solve(_ROOT_PRECISION, _ROOT_ROUNDS, _ROOT_SMOOTHING)
        if outcome not in (SOLVED, PRUNED) or not math.isfinite(now["bound"]):
            return False
        context.raise_root_bound(float(now["bound"]))
        prices = master.arrays.centre[: now["first_convexity"]] * master.model.scales
        context.centre = Certificate(prices, np.full(len(context.form.blocks), -np.inf), -math.inf)
        context.root_hope, stalls = -math.inf, 0
        self._report(now["bound"], 1)
        for _ in range(_CUT_ROUNDS):
            if (
                outcome != SOLVED
                or stalls == _CUT_STALLS
                or not (self._cutting and self._cutting.separate())
            ):
                break
            before = float(now["value"])
            outcome = master.solve(_ROOT_PRECISION, _ROOT_ROUNDS)
            stalls += now["value"] < before + _CUT_GAIN * abs(before)
            self._report(now["bound"], 1)
        return outcome == SOLVED

    def _find_first(self, heuristics: Heuristics) -> None:
        master, failures = self._master, 0
        relaxed = master.activity.copy()
        heuristics.dive()
        while failures < _FIRST_FAILURES and not self._progress.is_settled():
            failures = 0 if self._improve(heuristics, relaxed) else failures + 1

    def _improve(self, heuristics: Heuristics, relaxed: np.ndarray) -> bool:
        master, before, best = self._master, self._master.work, self._progress.objective
        heuristics.improve(relaxed)
        self._heuristic_work += master.work - before
        if self._progress.objective < best:
            self._last_gain = self._heuristic_work
        return self._progress.objective < best

    def _is_heuristic_due(self, work: float) -> bool:
        """Their share of the work falls while they find nothing."""
        if self._progress.x is None:
            return False
        share = _MOST_SHARE * (self._last_gain / (self._heuristic_work + 1e-9)) ** 2
        return self._heuristic_work < max(share, _LEAST_SHARE) * work

    def _separate(self) -> bool:
        cutting, work = self._cutting, self._master.work
        if cutting is None or work < self._next_cut:
            return False
        before, found = cutting.work, cutting.separate()
        self._next_cut = work + (cutting.work - before) / _CUT_SHARE * (1 if found else 3)
        return found

    def _report(self, bound: float, nodes: int) -> None:
        context, progress, master = self._context, self._progress, self._master
        context.generation.rounds += master.rounds - self._reported[0]
        context.other_work += master.work - self._reported[1]
        self._reported, progress.nodes = (master.rounds, master.work), nodes
        progress.raise_bound(float(bound), context.method)
        master.now["cutoff"] = progress.cutoff()
        context.record()
