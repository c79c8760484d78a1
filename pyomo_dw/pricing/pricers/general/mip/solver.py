"""One block's LP and MIP, solved again and again under other costs and bounds."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.mip import state
from pyomo_dw.pricing.pricers.general.mip.cuts import Cuts

MOST_ROWS = 1_500  # beyond them a dense inverse is too slow and too large
STEP = 1.3e-9  # seconds

_CALL = 2e-5  # seconds of Python around a search
_SLICE = 0.02  # work between two looks at the clock
_NODE_BYTES = 64e6  # for the open nodes of one search
_KEPT_SLOTS = 1_024  # of those, from one search to the next
_CUT_ROUND = 1e-3  # seconds of Python
_MOST_CUT_ROUNDS = 15
_LEAST_CUT_GAIN = 0.1  # of the gap that a round leaves; later cuts are dense, and slow the nodes
_NO_SETS = np.zeros(1, dtype=int)


@dataclass(eq=False)
class Solved:
    """`bound` is always proved: +inf if there is no point, -inf if nothing is known."""

    bound: float
    is_done: bool  # False after a limit, numerical trouble, or if the LP may be unbounded
    work: float  # estimated seconds
    points: list[Floats] = field(default_factory=list)  # checked; the best comes first


class BlockMip:
    """Keeps its basis and pseudocosts between calls, and releases the GIL while it solves.

    Bounds are intersected with the problem's own. A set of type 2 allows weight at two adjacent
    positions: `set_start` has the first position of each and one past the last, and row p of
    `members` gives the weight at position p as a sum of non-negative continuous columns.

    A call raises `Stopped` only if time runs out while the kernels are being compiled.
    """

    def __init__(
        self, problem: Problem, set_start: Ints = _NO_SETS, members: csr_array | None = None
    ) -> None:
        self.problem = problem
        self.node_bytes = _NODE_BYTES  # a caller with one long search may allow more
        self._row_scale, self._scale = state.scales(problem)
        self._sets = state.ordered_sets(set_start, members, self._scale)
        self._cuts = Cuts(problem.n_cols)
        self._load(problem)
        self._returned = 0

    def _load(self, problem: Problem) -> None:
        row_scale, n_sets = (
            np.append(self._row_scale, np.ones(self.n_cuts)),
            len(self._sets.start) - 1,
        )
        self._lp, self._model = state.linear_program(
            problem, row_scale, self._scale, n_sets, self.n_cuts
        )
        self._tree, self._nodes = state.empty_tree(self._lp, self._model)
        self._state = state.Search(self._lp, self._model, self._sets, self._tree, self._nodes)
        self._job = np.array([[self._state.address, 0, 0]], dtype=np.int64)

    @property
    def n_cuts(self) -> int:
        return len(self._cuts)

    @property
    def nodes(self) -> int:
        """How many the latest search has solved."""
        return int(self._tree.counts["nodes"])

    @property
    def search(self) -> state.Search:
        """For kernels that read the latest LP."""
        return self._state

    def implied_upper(self) -> Floats:
        """After any solve: the columns' upper bounds, as the rows have tightened them."""
        return self._model.limits[1, : len(self._scale)] * self._scale

    def join(self, joined: Bools) -> None:
        """Say for each position whether it may share weight with the next, from now on."""
        self._sets.joined[:] = joined

    def relax(self, cost: Floats, lower: Floats, upper: Floats, clock: Clock) -> Solved:
        """Solve the LP, without the sets. If it is done and feasible, its one point is optimal."""
        x, (bound, is_done, _, steps) = self._run(state.RELAX, cost, lower, upper, 0.0, 0, clock)
        points = [x] if is_done and bound < math.inf else []
        return Solved(bound, bool(is_done), _CALL + STEP * steps, points)

    def dearness(self) -> Floats:
        """After `relax`: per column, what a unit away from the given bound adds to its bound.

        That is the reduced cost, but zero where the column rests at a bound that the rows imply.
        """
        n, limits, scale = len(self._scale), self._model.limits, self._scale
        reduced, given = self._lp.reduced[:n], (self.problem.lower, self.problem.upper)
        is_given = limits[:, :n] * scale == given
        return np.where(np.where(reduced > 0, *is_given), reduced / scale, 0.0)

    def cut(
        self, cost: Floats, lower: Floats, upper: Floats, clock: Clock, target: float = math.inf
    ) -> tuple[float, float, float]:
        """Add rounds of cuts, which stay for later calls, while they bring the LP nearer `target`.

        They hold for all of the block's points. Returns the bound before and after, and the work.
        """
        bounds, work = [], 0.0
        while True:
            solved = self.relax(cost, lower, upper, clock)
            bounds.append(solved.bound)
            work += solved.work
            if not solved.points:
                return bounds[0], max(bounds), work
            if _has_stalled(bounds, target) or clock.expired():
                break
            before = int(self._lp.counts["steps"])
            stays, added = self._cuts.renew(self._lp, self._model, clock)
            work += _CUT_ROUND + STEP * (int(self._lp.counts["steps"]) - before)
            if not added:
                break
            self._reload(stays)
        self.drop_cuts(self._slack_cuts())
        return bounds[0], max(bounds), work

    def add_cuts(self, rows: Floats, most: int) -> None:
        """After `relax`: add `rows @ x <= 0`. Beyond `most` cuts, the slack ones make room."""
        rows = rows * self._scale
        stays = ~self._slack_cuts() | (self.n_cuts + len(rows) <= most)
        self._cuts.keep(stays)
        units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        self._cuts.add(np.column_stack([units, np.zeros(len(rows))]))
        self._reload(stays)

    def _slack_cuts(self) -> Bools:
        return self._lp.place[len(self._lp.place) - self.n_cuts :] >= 0

    def drop_cuts(self, which: Bools | None = None) -> None:
        stays = np.zeros(self.n_cuts, dtype=bool) if which is None else ~which
        if not stays.all():
            self._cuts.keep(stays)
            self._reload(stays)

    def _reload(self, stays: Bools) -> None:
        """Set up the LP with the present cuts, of which the first are those that `stays` marks."""
        old, problem = self._tree, self.problem
        is_kept = np.append(np.ones(problem.n_cols + problem.n_rows, dtype=bool), stays)
        self._load(self._cuts.appended_to(problem, self._scale))
        new, number = self._tree, is_kept.cumsum() - 1
        basis = number[old.root_basis[is_kept[old.root_basis]]]
        basis = np.append(basis, np.arange(number[-1] + 1, len(self._lp.x)))
        new.root_basis[:] = basis[: len(new.root_basis)]
        new.pseudocosts[:] = old.pseudocosts
        for name in ("gains", "observations"):
            new.counts[name] = old.counts[name]

    def solve(
        self,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        clock: Clock,
        *,
        gap: float = 0.0,
        budget: float = math.inf,
        start: Floats | None = None,
        cutoff: float = math.inf,
    ) -> Solved:
        """Search until the bound is within `gap` of the best point, or `budget` work is done.

        `start` is a feasible point to improve on. Only points that cost less than it and than
        `cutoff` are returned, and the bound is at most either.
        """
        self._cost, self._returned = cost, 0
        if len(self._nodes.heap) > _KEPT_SLOTS:
            self._use(state.empty_nodes(self._tree, _KEPT_SLOTS))
        self._tree.counts["cutoff"] = self._start_from(start, cutoff)
        try:
            return self._search(state.SOLVE, lower, upper, gap, budget, clock)
        finally:
            self._tree.counts["cutoff"] = math.inf  # it is for this search alone

    def resume(
        self,
        clock: Clock,
        *,
        gap: float = 0.0,
        budget: float = math.inf,
        start: Floats | None = None,
    ) -> Solved:
        """Go on with the latest `solve`. The points are those found since."""
        self._tree.counts["best"] = self._start_from(start, self._tree.counts["best"])
        return self._search(state.RESUME, self._cost, self._cost, gap, budget, clock)

    def _start_from(self, start: Floats | None, best: float) -> float:
        value = math.inf if start is None else float((self._cost * start).sum())
        if start is not None and value < best:
            self._tree.incumbent[:] = start / self._scale
            self._tree.counts["has_start"] = not self.problem.integer.all()
        return min(value, best)

    def _search(
        self, task: int, lower: Floats, upper: Floats, gap: float, budget: float, clock: Clock
    ) -> Solved:
        work = _CALL
        while True:
            allowed = max(int(min(budget - work, _SLICE) / STEP), 1)
            _, result = self._run(task, self._cost, lower, upper, gap, allowed, clock)
            (bound, is_done, could_go_on, steps), task = result, state.RESUME
            work += STEP * steps
            while clock.paused and not clock.expired():  # the race wants this core
                time.sleep(0.01)
            if not could_go_on or work >= budget or not clock.go_on() or not self._make_room():
                return Solved(bound, bool(is_done), work, self._new_points())

    def _run(
        self,
        task: int,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        gap: float,
        steps: int,
        clock: Clock,
    ) -> tuple[Floats, list[float]]:
        results, x = _run(self, self._job, cost, lower, upper, task, gap, steps, clock)
        return x, results[0].tolist()

    def _make_room(self) -> bool:
        """Double the slots for open nodes if they have run out. False if memory forbids."""
        old, slots = self._nodes.contents().values(), len(self._nodes.heap)
        if self._tree.counts["open"] + 2 <= slots:
            return True
        if 2 * sum(array.nbytes for array in old) > self.node_bytes:
            return False
        self._use(state.empty_nodes(self._tree, 2 * slots))
        for larger, array in zip(self._nodes.contents().values(), old, strict=True):
            larger[:slots] = array
        return True

    def _use(self, nodes: state.Nodes) -> None:
        self._nodes, self._state = nodes, replace(self._state, nodes=nodes)
        self._job[0, 0] = self._state.address

    def _new_points(self) -> list[Floats]:
        found, returned = int(self._tree.counts["found"]), self._returned
        self._returned = found
        latest = range(found - 1, max(returned, found - state.POINTS) - 1, -1)
        return [self._tree.points[k % state.POINTS] * self._scale for k in latest]


def solve_all(
    mips: list[BlockMip],
    starts: Ints,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    budget: float,
    clock: Clock,
    relaxed: bool = False,
) -> tuple[Floats, Bools, Floats, Floats]:
    """Solve many blocks, or their LPs, in one call and for at most `budget` work each.

    A row of `starts` says where a block's costs begin, and where its bounds do. Returns per block
    the bound, whether it is done and its work; and the optimal points, in the places of the bounds.
    """
    jobs = np.empty((len(mips), 3), dtype=np.int64)
    jobs[:, 0], jobs[:, 1:] = [mip._state.address for mip in mips], starts
    steps, task = max(int(budget / STEP), 1), state.RELAX if relaxed else state.SOLVE
    results, x = _run(mips[0], jobs, cost, lower, upper, task, 0.0, steps, clock)
    return results[:, 0], results[:, 1] > 0, STEP * results[:, 3], x


def _run(
    example: BlockMip,
    jobs: Ints,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    task: int,
    gap: float,
    steps: int,
    clock: Clock,
) -> tuple[Floats, Floats]:
    from pyomo_dw.kernels.calls import call
    from pyomo_dw.pricing.pricers.general.mip.tree import run

    data, out = map(_plain, (cost, lower, upper)), (np.empty((len(jobs), 4)), np.zeros(len(lower)))
    call(clock, run, example._state, jobs, *data, task, float(gap), steps, *out)
    return out


def _has_stalled(bounds: list[float], target: float) -> bool:
    if len(bounds) > _MOST_CUT_ROUNDS or bounds[-1] >= target:
        return True
    left = target - bounds[-1] if target < math.inf else bounds[-1] - bounds[0]
    return len(bounds) > 1 and bounds[-1] - bounds[-2] <= _LEAST_CUT_GAIN * left


def _plain(values: Floats) -> Floats:
    """The one kind of array that the kernels are compiled for."""
    is_plain = values.dtype == np.float64 and values.flags.carray
    return values if is_plain else np.array(values, dtype=float)
