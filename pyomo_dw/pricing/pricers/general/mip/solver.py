"""One block's LP and MIP, solved again and again under other costs and bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.mip import state

MOST_ROWS = 1_200  # beyond them a dense inverse is too slow and too large
STEP = 1.3e-9  # seconds

_CALL = 2e-5  # seconds of Python around a search
_SLICE = 0.02  # work between two looks at the clock
_NODE_BYTES = 64e6  # for the open nodes of one search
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
        self._row_scale, self._scale = state.scales(problem)
        self._sets = state.ordered_sets(set_start, members, self._scale)
        self._lp, self._model = state.linear_program(
            problem, self._row_scale, self._scale, len(set_start) - 1, 0
        )
        self._tree, self._nodes = state.empty_tree(self._lp, self._model)
        self._state = state.Search(self._lp, self._model, self._sets, self._tree, self._nodes)
        self._job = np.array([[self._state.address, 0, 0]], dtype=np.int64)
        self._returned = 0

    @property
    def nodes(self) -> int:
        """How many the latest search has solved."""
        return int(self._tree.counts["nodes"])

    def relax(self, cost: Floats, lower: Floats, upper: Floats, clock: Clock) -> Solved:
        """Solve the LP, without the sets. If it is done and feasible, its one point is optimal."""
        self._tree.counts["cutoff"] = math.inf
        x, (bound, is_done, _, steps) = self._run(state.RELAX, cost, lower, upper, 0.0, 0, clock)
        points = [x] if is_done and bound < math.inf else []
        return Solved(bound, bool(is_done), _CALL + STEP * steps, points)

    def slopes(self) -> Floats:
        """After `relax`: per column, its reduced cost.

        Where `relax` had a column fixed, its bound rises by at least that slope times the change
        when the column is fixed at another value: a Benders cut.
        """
        (start, index, value), n = self._lp.columns, len(self._scale)
        owner = np.repeat(np.arange(len(start) - 1), np.diff(start))
        priced = np.bincount(owner, self._lp.duals[index] * value, n)[:n]
        return (self._lp.cost[:n] - priced) / self._scale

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
        self._tree.counts["cutoff"] = self._start_from(start, cutoff)
        return self._search(state.SOLVE, lower, upper, gap, budget, clock)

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
            self._tree.counts["unpolished"] = not self.problem.integer.all()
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
            if not could_go_on or work >= budget or clock.expired() or not self._make_room():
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
        if 2 * sum(array.nbytes for array in old) > _NODE_BYTES:
            return False
        self._nodes = state.empty_nodes(self._tree, 2 * slots)
        for larger, array in zip(self._nodes.contents().values(), old, strict=True):
            larger[:slots] = array
        self._state = replace(self._state, nodes=self._nodes)
        self._job[0, 0] = self._state.address
        return True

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
) -> tuple[Floats, Bools, Floats, Floats]:
    """Solve blocks that are used in no other way in one call, with at most `budget` work for each.

    A row of `starts` says where a block's costs begin, and where its bounds do. Returns per block
    the bound, whether it is done and its work; and the optimal points, in the places of the bounds.
    """
    jobs = np.empty((len(mips), 3), dtype=np.int64)
    jobs[:, 0], jobs[:, 1:] = [mip._state.address for mip in mips], starts
    steps = int(budget / STEP)
    results, x = _run(mips[0], jobs, cost, lower, upper, state.SOLVE, 0.0, steps, clock)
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
    from pyomo_dw.kernels import call
    from pyomo_dw.pricing.pricers.general.mip.tree import run

    data, out = map(_plain, (cost, lower, upper)), (np.empty((len(jobs), 4)), np.zeros(len(lower)))
    call(clock, run, example._state, jobs, *data, task, float(gap), steps, *out)
    return out


def _plain(values: Floats) -> Floats:
    """The one kind of array that the kernels are compiled for."""
    is_plain = values.dtype == np.float64 and values.flags.carray
    return values if is_plain else np.array(values, dtype=float)
