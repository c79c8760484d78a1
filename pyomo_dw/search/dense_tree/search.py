"""The dense tree from root to end: how it shares its time, bounds and solutions.

A tree is far smaller under a cutoff near the optimum than under an early solution's. So the cutoff
is guessed, and raised until it holds (Posta, Ferland and Michelon 2012). Each tree inherits the
cuts and pseudocosts of those before.
"""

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

_ROOT_PRECISION, _ROOT_SMOOTHING, _ROOT_ROUNDS = 5e-3, 0.8, 5_000
_CUT_ROUNDS, _CUT_STALLS, _CUT_GAIN = 30, 3, 1e-5  # a round stalls below this relative gain
_PLUNGE = 0.5  # of the gap
_FIRST_GUESS, _GUESS_GROWTH = 2e-4, 1.6  # of the root's bound: how far above it, and its steps
_LEAST_GROWTH, _WORK_GROWTH = 1.1, 4.0  # smaller steps keep each tree to this multiple of the last
_WORTH_A_GUESS = 0.8  # of the root's gap: a higher guess saves less than a second search costs
_FEW_NODES = 30  # a smaller tree says nothing of that multiple
_REPORT_WORK = 0.05  # between two entries in the history
_PATIENCE = 0.5  # work in the tree without any solution, from which the general tree helps


class Search:
    """A `SpecialSearch`."""

    def __init__(self, context: Context, model: Model) -> None:
        self._context, self._progress, self._model = context, context.progress, model
        self._reported, self._seen_work = (0, 0.0), 0.0  # its rounds and work; and everyone's
        self._heuristics: Heuristics | None = None
        self._tree: Tree | None = None
        self._guess, self._earlier_nodes = math.inf, 0
        self._tried = [(0.0, 1)]  # per finished tree: its room above the root's bound, and nodes

    @property
    def branched(self) -> int:
        return self._earlier_nodes + (self._tree.nodes - 1 if self._tree else 0)

    def start(self) -> Status | None:
        context, centre = self._context, self._context.centre
        self._master = master = Master(self._model, context.clock)
        self._branching, self._solutions = Branching(master), Solutions(context, master)
        cuts = context.uses("cuts") and self._model.programs.takes_cuts
        self._cutting = Cutting(master) if cuts else None
        if self._solve_root():
            self._root = master.basis()
            if context.uses("heuristics"):
                self._find_first()
            if not self._progress.is_settled():
                self._plant(_FIRST_GUESS * (1.0 + abs(self._root.bound)))
        if (status := self._search(_PATIENCE, -math.inf)) is None:
            context.centre = centre  # the general root chooses its own first prices
        return status

    def take_turn(self, other_bound: float) -> Status | None:
        if self._tree is None:
            return None
        return self._search(self._context.work - self._seen_work, other_bound)

    def _search(self, work: float, other_bound: float) -> Status | None:
        """For this much work, and beyond it while there is a solution and its bound is the best."""
        master, progress, last = self._master, self._progress, self._master.work + work
        limit = self._context.settings.node_limit or math.inf
        try:
            while self._tree and not progress.is_settled() and 1 + self.branched < limit:
                self._step(self._tree)
                if master.work > self._reported[1] + _REPORT_WORK:
                    self._report()
                    is_behind = progress.x is None or progress.bound <= other_bound
                    if is_behind and master.work > last:
                        return None
        finally:
            self._report()
        if progress.is_settled(0.0 if self._tree else ROUNDING):
            return Status.OPTIMAL
        return Status.NODE_LIMIT if self._tree else None

    def _step(self, tree: Tree) -> None:
        master, progress, heuristics = self._master, self._progress, self._heuristics
        if not tree.is_done:
            if heuristics is not None and progress.x is not None and heuristics.is_due():
                tree.leave()
                master.now["cutoff"] = progress.cutoff()
                heuristics.improve(master.activity.copy())
                master.now["cutoff"] = min(progress.cutoff(), self._guess)
            tree.visit()
            return
        self._report()
        self._tree, self._earlier_nodes = None, self.branched
        self._tried.append((self._guess - self._root.bound, tree.nodes))
        if self._guess < progress.cutoff():
            self._plant(self._next_room())

    def _next_room(self) -> float:
        """A tree's nodes grow exponentially in its room, at a rate that the last two show."""
        (before, fewer), (room, nodes) = self._tried[-2:]
        step = (_GUESS_GROWTH - 1.0) * room
        if nodes >= _FEW_NODES and nodes > fewer:
            step = min(step, (room - before) * math.log(_WORK_GROWTH) / math.log(nodes / fewer))
        least = 2.0 * self._progress.tolerance(self._guess)  # the accepted gap covers a smaller one
        return room + max(step, least, (_LEAST_GROWTH - 1.0) * room)

    def _plant(self, room: float) -> None:
        """Begin a tree with its cutoff so far above the root's bound."""
        context, master, cutoff = self._context, self._master, self._progress.cutoff()
        guesses = room < _WORTH_A_GUESS * (cutoff - self._root.bound) < math.inf
        self._guess = self._root.bound + room if guesses and context.uses("fixing") else math.inf
        master.load(self._root)
        master.now["cutoff"] = min(cutoff, self._guess)
        limits = _PLUNGE, master.effort.reach, master.effort.precision
        separate = self._cutting.separate_if_due if self._cutting else lambda: False
        style = Style(context.uses("fixing"), context.uses("probing"), *limits, separate)
        self._tree = Tree(master, self._branching, self._solutions, style)

    def _solve_root(self) -> bool:
        """Returns whether there is anything to branch on."""
        context, master, now = self._context, self._master, self._master.now
        now["cutoff"] = self._progress.cutoff()
        outcome = master.solve(_ROOT_PRECISION, _ROOT_ROUNDS, _ROOT_SMOOTHING)
        if outcome not in (SOLVED, PRUNED) or not math.isfinite(now["bound"]):
            return False
        context.raise_root_bound(float(now["bound"]))
        if master.leans_on_left_out_rows():
            return False
        unknown = np.full(len(context.form.blocks), -np.inf)
        context.centre = Certificate(master.prices(), unknown, -math.inf)
        context.root_hope, stalls = -math.inf, 0
        for _ in range(_CUT_ROUNDS):
            self._progress.raise_bound(float(now["bound"]), context.method)
            self._report()
            if outcome != SOLVED or stalls == _CUT_STALLS:
                break
            if not (self._cutting and self._cutting.separate()):
                break
            before = float(now["value"])
            outcome = master.solve(_ROOT_PRECISION, _ROOT_ROUNDS)
            stalls += now["value"] < before + _CUT_GAIN * abs(before)
        return outcome == SOLVED

    def _find_first(self) -> None:
        """A dive, and then neighbourhoods while they gain."""
        master, fixes = self._master, self._context.uses("fixing")
        self._heuristics = heuristics = Heuristics(master, self._branching, self._solutions, fixes)
        relaxed = master.activity.copy()
        heuristics.dive()
        while not self._progress.is_settled() and heuristics.improve(relaxed):
            self._report()

    def _report(self) -> None:
        context, progress, master = self._context, self._progress, self._master
        context.generation.rounds += master.rounds - self._reported[0]
        context.other_work += master.work - self._reported[1]
        self._reported, self._seen_work = (master.rounds, master.work), context.work
        progress.nodes = max(1 + self.branched, progress.nodes)
        if self._tree is not None:
            progress.raise_bound(self._tree.bound, context.method)
        master.now["cutoff"] = min(progress.cutoff(), self._guess)
        context.record()
