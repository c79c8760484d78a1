"""The dense master from Python: solve the node in hand, and put nodes aside and take them up."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakSet

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.programs import CONDITIONAL, RELAXED
from pyomo_dw.search.dense_tree.allocation import empty_arrays
from pyomo_dw.search.dense_tree.effort import QUICK, SLOW
from pyomo_dw.search.dense_tree.generation import BEGIN, CENTRE, FIX, PACK, ROUND, UNPACK, step
from pyomo_dw.search.dense_tree.model import Model, Rows
from pyomo_dw.search.dense_tree.state import (
    NAME,
    PRICE,
    SCALARS,
    VALUE,
)

_MANY_BINDING = 0.3  # rows per group
_MOST_BYTES = 4e8  # of the points and the open nodes, from which the tree goes depth first
_COPIES, _WORTH_A_COPY = 40, 60  # the latest nodes keep their tableau, from this many rows
_PENALTY, _PENALTY_RANGE = 2.0, 1e7  # at first, in mean costs of a block; and how far it may grow
_STEP_WORK, _ROUND_WORK = 1e-10, 6e-6


@dataclass(eq=False)
class Basis:
    """All that is needed to go on from a node."""

    rows: int
    packed: Floats
    low: np.ndarray  # of the counts
    high: np.ndarray
    penalty: float
    bound: float
    copy: tuple[Any, ...] | None = None  # of the whole LP, which saves building it again


class Master:
    def __init__(self, model: Model, clock: Clock) -> None:
        self.model, self.clock, self._run = model, clock, model.programs.run
        self.now: Any = np.zeros(1, SCALARS)[0]
        self.rounds, self._pricing_work, self.is_full = 0, 0.0, False
        self.effort = SLOW if model.programs.has_many_plans else QUICK
        self._bases: WeakSet[Basis] = WeakSet()
        n_own, n_groups = model.first_block, len(model.members) - model.first_block
        members = model.members[n_own:]
        convexity = Rows(csr_array((n_groups, len(model.cost))), members, members)
        parts = model.core, convexity, model.counts, model.lazy
        ends = np.cumsum([len(part.low) for part in parts])
        self.now["first_convexity"], self.now["first_count"] = ends[:2]
        self.now["first_cut"], self.now["first_block"] = ends[3], n_own
        self.now["offset"], self.now["bound"] = model.form.problem.offset, -np.inf
        self.counts, self._matrix = slice(ends[1], ends[2]), csr_array((0, len(model.cost)))
        self.arrays = empty_arrays(model, self.now, int(ends[1]))
        self.add_rows(*parts)
        starts = model.start[n_own:-1]
        self._jobs = np.column_stack([model.blocks, starts, starts]).astype(np.int64)
        self._optima, self._is_short = self.arrays.optima[n_own:], self.arrays.is_short[n_own:]
        self._entering = -1  # a row that the next solve needs in the LP
        self._is_for_pricing = np.zeros(len(self.low), dtype=bool)  # whether it needs no row
        self._is_for_pricing[: len(model.binaries)] = (
            model.members[model.group[model.binaries]] == 1
        )
        is_small = max(-self.low.min(), self.high.max()) < 2**15
        self._bound_type = np.dtype(np.int16 if is_small else float)  # in which nodes keep those
        self._copied: deque[Basis] = deque()
        self._start()

    @property
    def work(self) -> float:
        return self._pricing_work + _STEP_WORK * int(self.now["steps"]) + _ROUND_WORK * self.rounds

    @property
    def is_crowded(self) -> bool:
        """Whether the LP had no room for a row that its solution breaks."""
        return bool(self.now["is_crowded"])

    def add_rows(self, *parts: Rows) -> None:
        """Extend the table."""
        old, added = self.arrays, sum(len(part.low) for part in parts)
        matrix = self._matrix = vstack([self._matrix, *(part.matrix for part in parts)], "csr")
        matrix.sort_indices()
        n_groups, row = (
            len(old.members),
            np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
        )
        cell = row * (n_groups + 1) + self.model.group[matrix.indices] + 1
        first = np.cumsum(np.bincount(cell, minlength=matrix.shape[0] * (n_groups + 1)))
        grown = {
            name: np.concatenate([array, np.zeros(added, array.dtype)])
            for name in ("activity", "trial", "centre", "place", "is_active")
            for array in [getattr(old, name)]
        }
        self.arrays = replace(
            old,
            first=first.reshape(-1, n_groups + 1).astype(np.uint32),
            index=matrix.indices.astype(np.uint32),
            entries=matrix.data.astype(float),
            low=np.concatenate([old.low, *(part.low for part in parts)]),
            high=np.concatenate([old.high, *(part.high for part in parts)]),
            **grown,
        )
        self.low, self.high = self.arrays.low[self.counts], self.arrays.high[self.counts]
        self.activity = self.arrays.activity[self.counts]

    def _start(self) -> None:
        """Begin with the master-only variables, and a penalty in the scale of the costs."""
        m, n_own, rows = self.arrays, self.model.first_block, self.counts.start
        largest = abs(self._matrix[:, :n_own]).max(axis=0).toarray().ravel() if n_own else 0.0
        m.points[:n_own, 0] = units = 2.0 ** -np.round(np.log2(np.where(largest, largest, 1.0)))
        m.owner[:n_own] = np.arange(n_own)
        m.packed[: rows + n_own, 0] = np.r_[-1 - np.arange(rows), np.arange(n_own)]
        m.packed[rows : rows + n_own, 2] = self.model.upper[:n_own] / units
        self._collect()
        call(self.clock, step, self.arrays, UNPACK, rows, rows + n_own)
        scale = np.abs(self.model.cost[self.model.first_block :]).sum() / len(self._jobs)
        self.now["penalty"] = _PENALTY * max(scale, 1.0)
        self.now["most_penalty"] = _PENALTY_RANGE * self.now["penalty"]

    def solve(self, precision: float, most_rounds: int, smoothing: float | None = None) -> int:
        """Generate columns within the counts' bounds, starting at the centre."""
        now, clock, run, jobs, optima = self.now, self.clock, self._run, self._jobs, self._optima
        now["precision"], now["most_rounds"] = precision, most_rounds
        now["smoothing"] = self.effort.smoothing if smoothing is None else smoothing
        m = self.arrays
        outcome, self._entering = step(m, BEGIN, self._entering, 0), -1
        while outcome == PRICE:
            if now["unused"] < len(jobs):
                self._collect()
                m = self.arrays
            if now["rounds"]:
                self._pricing_work += run(RELAXED, jobs, m.reduced, m.table, optima, clock)
            else:  # at the centre, the other groups would only repeat themselves
                found = optima[self._is_short]
                short = jobs[self._is_short]
                self._pricing_work += run(RELAXED, short, m.reduced, m.table, found, clock)
                optima[:] = -np.inf
                optima[self._is_short] = found
            outcome = step(m, ROUND, 0, 0)
            self.rounds += 1
            if not self.rounds & 15:
                clock.check()
        return int(outcome)

    def narrow(self, count: int, value: float, up: int) -> None:
        """Round a count's bound from this value."""
        (self.low if up else self.high)[count] = math.floor(value) + up
        if not self._is_for_pricing[count]:
            self._entering = self.counts.start + count

    def prices(self) -> Floats:
        """Of the linking rows, at the centre."""
        centre = self.arrays.centre * self.arrays.is_active
        return self.model.linking_prices(
            centre[: self.now["first_convexity"]], centre[self.counts.stop :]
        )

    def leans_on_left_out_rows(self) -> bool:
        """Whether many units have a row that binds, as a need for energy does, and is left out.

        The general tree prices those exactly, which is far stronger.
        """
        model, programs = self.model, self.model.programs
        first, n = self.counts.stop + model.first_left_out, len(programs.left_out[1])
        binding = np.count_nonzero((self.arrays.centre * self.arrays.is_active)[first : first + n])
        return programs.has_many_plans and bool(binding > _MANY_BINDING * len(self._jobs))

    def fix(self) -> int:
        """Reduced-cost fixing at the centre: `PRUNED`, `SOLVED`, or `PRICE` to solve again."""
        m = self.arrays
        step(m, CENTRE, 0, 0)
        self._pricing_work += self._run(
            CONDITIONAL, self._jobs, m.reduced, m.table, self._optima, self.clock
        )
        return int(step(m, FIX, 0, 0))

    def weights(self) -> tuple[Ints, Floats]:
        """The blocks' points in the LP's solution, and their weights."""
        basic = self.arrays.basic[: self.now["rows"]]
        used = basic[(basic[:, NAME] >= self.model.first_block) & (basic[:, VALUE] > 1e-9)]
        return used[:, NAME].astype(int), used[:, VALUE]

    # Putting nodes aside

    def basis(self) -> Basis:
        m, rows = self.arrays, int(self.now["rows"])
        step(m, PACK, 0, 0)
        bounds = self.low.astype(self._bound_type), self.high.astype(self._bound_type)
        packed = m.packed[: rows + self.now["columns"]].copy()
        basis = Basis(rows, packed, *bounds, self.now["penalty"], self.now["bound"])
        self._bases.add(basis)
        if rows >= _WORTH_A_COPY:
            active, columns = m.active[:rows].copy(), int(self.now["columns"])
            arrays = m.tableau[:columns, :rows], m.basic[:rows], m.nonbasic[:columns]
            by_row = active, m.place[active], m.centre[active]
            basis.copy = (*by_row, *(array.copy() for array in arrays), self.now["pivots"])
            self._copied.append(basis)
            if len(self._copied) > _COPIES:
                self._copied.popleft().copy = None
        return basis

    def load(self, basis: Basis) -> None:
        self.low[:], self.high[:], self.now["penalty"] = basis.low, basis.high, basis.penalty
        m, now, rows, size = self.arrays, self.now, basis.rows, len(basis.packed)
        now["bound"] = basis.bound
        if basis.copy is None:
            m.packed[:size] = basis.packed
            step(m, UNPACK, rows, size)
            return
        active, place, centre, tableau, basic, nonbasic, now["pivots"] = basis.copy
        m.is_active[:], now["rows"], now["columns"] = False, rows, size - rows
        m.active[:rows], m.is_active[active], m.place[active], m.centre[active] = (
            active,
            True,
            place,
            centre,
        )
        m.tableau[: size - rows, :rows], m.basic[:rows], m.nonbasic[: size - rows] = (
            tableau,
            basic,
            nonbasic,
        )

    def _collect(self) -> None:
        """Free the points that no node uses, and make more room if that is not enough."""
        m, now = self.arrays, self.now
        names = [m.basic[: now["rows"], NAME], m.nonbasic[: now["columns"], NAME]]
        used = np.concatenate([*names, *(basis.packed[:, 0] for basis in self._bases)]).astype(int)
        is_free = np.ones(len(m.owner), dtype=bool)
        is_free[used[used >= 0]] = is_free[: self.model.first_block] = False
        n_used = len(is_free) - int(is_free.sum())
        held = n_used * m.points[0].nbytes + 24 * len(used)
        held += 2 * self._bound_type.itemsize * len(self.low) * len(self._bases)
        self.is_full = 2 * held > _MOST_BYTES
        # Collecting takes time in the number of open nodes, so it must get rarer as they get more.
        wanted = n_used + max(n_used // 2, 4 * len(self._bases), 4 * len(self._jobs))
        if wanted > len(is_free):
            points, owner = (
                np.empty((wanted * 4 // 3, m.points.shape[1])),
                np.zeros(wanted * 4 // 3, np.int64),
            )
            points[: len(is_free)], owner[: len(is_free)] = m.points, m.owner
            is_free = np.append(is_free, np.ones(len(owner) - len(is_free), dtype=bool))
            m = self.arrays = replace(m, points=points, owner=owner, unused=owner.copy())
        now["unused"] = is_free.sum()
        m.unused[: now["unused"]] = np.flatnonzero(is_free)[::-1]
