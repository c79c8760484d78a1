"""The restricted master LP.

Its rows are the master rows, then a convexity row per part. Its columns are the master-only
variables, an artificial variable per finite side of a master row, then columns of the pool.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.highs.solver import Outcome, Solver, SolverFailure
from pyomo_dw.master.columns import dot
from pyomo_dw.master.dual_bound import MasterRows
from pyomo_dw.master.pool import Pool
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.master.solution import MasterSolution, Optimum, dense_rows
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.rounds import Known
from pyomo_dw.structure.region import Columns, MasterRow, Region, ranges

_DUAL, _PRIMAL = 1, 4  # HiGHS's simplex strategies
_STATUS = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic], dtype=object)
_PART_BITS = 24
_LOAD_WORK, _LOAD_WORK_PER_COLUMN = 1.5e-3, 3e-6


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The master's columns and basis, from which a descendant node starts."""

    ids: Ints
    parts: Ints
    basic: Bools  # per column of the pool
    other_basic: Bools  # per master-only and artificial variable
    row_basic: Bools
    convexity_basic: Bools


class RestrictedMaster:
    def __init__(self, form: Reformulation, clock: Clock) -> None:
        self.form, self.pool, self._clock = form, Pool(len(form.cost)), clock
        self.region, self.rows = form.root, MasterRows(form)
        self.penalty = 10.0 * _price_scale(form)  # per linking row: the cost of violating it
        self.phase_one = False
        self.work = self.last_work = self.seconds = 0.0
        self._lp = Solver(presolve="off", simplex_dual_edge_weight_strategy=1)
        self.load(form.root, None)

    # Moving between nodes

    def load(self, region: Region, start: Snapshot | None) -> None:
        """Rebuild the LP for `region`, from the columns and basis of one of its ancestors."""
        if region.rows is not self.rows.added:
            self.rows = MasterRows(self.form, region.rows)
        self.region, self.phase_one, self._is_unpenalised = region, False, False
        ids, parts, basic = self._inherited(start)
        self.ids, self.parts, self.usable = ids, parts, self._admits(ids, parts)
        self._keep(self.usable | basic)
        self._side = np.flatnonzero(np.isfinite(np.c_[self.rows.lower, self.rows.upper]))
        self._first = len(self.form.master_only) + len(self._side)
        self._lp.load(self.as_problem(self.ids, self.parts, self.usable, artificial=True))
        self.work += _LOAD_WORK + _LOAD_WORK_PER_COLUMN * (len(self.ids) + len(self.rows))
        if start is not None:
            self._set_basis(start, basic[self._kept])
        self._strategy, self._purged_at = _DUAL, np.inf

    def narrow(self, region: Region) -> None:
        """Move to a region inside the one last loaded, keeping the basis."""
        if region.layout is not self.region.layout or region.rows is not self.rows.added:
            self.load(region, self.snapshot())
            return
        self.region, n = region, len(self.form.master_only)
        self.usable = self._admits(self.ids, self.parts)
        if self._is_unpenalised:  # phase one had capped the artificial variables instead
            artificial, self._is_unpenalised = np.arange(n, self._first, dtype=np.int32), False
            penalties = self._penalties()[self._side // 2]
            self._lp.api.changeColsCost(len(artificial), artificial, penalties)
        self._lp.set_bounds(
            np.arange(self._first + len(self.ids)),
            np.r_[region.lower[:n], np.zeros(len(self._side) + len(self.ids))],
            np.r_[
                region.upper[:n], np.full(len(self._side), np.inf), np.where(self.usable, np.inf, 0)
            ],
        )
        self._strategy, self._purged_at = _DUAL, np.inf

    def exchange_rows(self, kept: Bools, fresh: tuple[MasterRow, ...]) -> None:
        """Keep these of the master rows, add the fresh ones, and go on from the same basis."""
        start, n = self.snapshot(), len(self.form.master_only)
        if start is not None:
            others = np.append(np.ones(n, dtype=bool), kept[self._side // 2])
            start = replace(
                start, other_basic=start.other_basic[others], row_basic=start.row_basic[kept]
            )
        rows = compress(self.region.rows, kept[len(self.form.row_lower) :])
        self.load(replace(self.region, rows=(*rows, *fresh)), start)

    def snapshot(self) -> Snapshot | None:
        status, basic = self._lp.api.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            return None
        cols = np.zeros(self._first + len(self.ids), dtype=bool)
        rows = np.zeros(len(basic), dtype=bool)
        cols[basic[basic >= 0]], rows[-1 - basic[basic < 0]] = True, True
        first, m = self._first, len(self.rows)
        return Snapshot(self.ids, self.parts, cols[first:], cols[:first], rows[:m], rows[m:])

    def _inherited(self, start: Snapshot | None) -> tuple[Ints, Ints, Bools]:
        """The snapshot's columns; a part split off since is offered those of its whole group."""
        if start is None:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0, dtype=bool)
        ids, parts, group = [start.ids], [start.parts], self.region.layout.group
        for part in range(len(start.convexity_basic), len(group)):
            ids.append(np.unique(start.ids[group[start.parts] == group[part]]))
            parts.append(np.full(len(ids[-1]), part))
        return np.hstack(ids), np.hstack(parts), _padded(start.basic, sum(map(len, ids)), False)

    def _set_basis(self, start: Snapshot, basic: Bools) -> None:
        cols = np.append(_padded(start.other_basic, self._first, False), basic)
        rows = np.append(
            _padded(start.row_basic, len(self.rows), True),
            _padded(start.convexity_basic, self.region.layout.n_parts, True),
        )
        basis = highspy.HighsBasis()
        basis.col_status = _STATUS[cols.astype(int)].tolist()
        basis.row_status = _STATUS[rows.astype(int)].tolist()
        basis.valid, basis.alien = True, False
        self._lp.api.setBasis(basis)

    def _admits(self, ids: Ints, parts: Ints) -> Bools:
        admitted = self.region.admits(self.pool.view(ids), parts, self.pool.is_ray[ids])
        listed = self.region.listed
        return admitted if listed is None else admitted & np.isin(ids, listed, kind="table")

    def _keep(self, kept: Bools) -> None:
        self._kept = kept
        self.ids, self.parts, self.usable = self.ids[kept], self.parts[kept], self.usable[kept]
        self._present = set((self.ids << _PART_BITS | self.parts).tolist())

    # Building the LP

    def as_problem(self, ids: Ints, parts: Ints, usable: Bools, artificial: bool) -> Problem:
        """The master over these columns, with or without its artificial variables."""
        form, region, n = self.form, self.region, len(self.form.master_only)
        side = self._side if artificial else self._side[:0]
        cost, indptr, indices, data = self._entries(ids, parts)
        own = self.rows.transposed
        used, count = own.indptr[n], region.layout.count
        matrix = (
            np.concatenate([own.data[:used], 1.0 - 2.0 * (side % 2), data]),
            np.concatenate([own.indices[:used], side // 2, indices]),
            np.concatenate(
                [own.indptr[:n], used + np.arange(len(side)), used + len(side) + indptr]
            ),
        )
        width = n + len(side) + len(ids)
        return Problem(
            np.concatenate([form.cost[:n], self._penalties()[side // 2], cost]),
            csc_array(matrix, shape=(len(self.rows) + len(count), width)),
            np.append(self.rows.lower, count),
            np.append(self.rows.upper, count),
            np.append(region.lower[:n], np.zeros(width - n)),
            np.concatenate(
                [region.upper[:n], np.full(len(side), np.inf), np.where(usable, np.inf, 0)]
            ),
            np.zeros(width, dtype=bool),
            form.problem.offset,
        )

    def _penalties(self) -> Floats:
        widest = max(self.penalty.max(initial=0.0), 10.0 * np.abs(self.form.cost).max())
        return _padded(self.penalty, len(self.rows), widest)

    def _entries(self, ids: Ints, parts: Ints) -> tuple[Floats, Ints, Ints, Floats]:
        """The columns' costs, and their entries in the master and convexity rows."""
        columns = self.pool.view(ids)
        convexity = np.where(self.pool.is_ray[ids], -1, len(self.rows) + parts)
        return dot(columns, self.form.cost), *self.rows.entries(columns, convexity)

    # Columns

    def add(self, columns: csr_array, parts: Ints, is_ray: Bools) -> int:
        """Put columns that their parts admit into the pool and the LP; counts those new to it."""
        return self.activate(self.pool.add(columns, self.region.layout.group[parts], is_ray), parts)

    def activate(self, ids: Ints, parts: Ints) -> int:
        fresh = []
        for k, key in enumerate((ids << _PART_BITS | parts).tolist()):
            if key not in self._present:
                self._present.add(key)
                fresh.append(k)
        if fresh:
            ids, parts, count = ids[fresh], parts[fresh], len(fresh)
            cost, indptr, indices, data = self._entries(ids, parts)
            bounds = np.zeros(count), np.full(count, np.inf)
            cost = cost * (not self.phase_one)
            status = self._lp.api.addCols(count, cost, *bounds, len(data), indptr, indices, data)
            if status == highspy.HighsStatus.kError:
                raise SolverFailure("HiGHS refused a column: one of its entries is out of range")
            self.ids, self.parts = np.append(self.ids, ids), np.append(self.parts, parts)
            self.usable = np.append(self.usable, np.ones(count, dtype=bool))
        return len(fresh)

    def candidates(self, ids: Ints, parts: Ints) -> tuple[Ints, Ints]:
        """Each of the pool's given columns with each of the given parts that admits it."""
        group = self.region.layout.group[parts]
        by_group = parts[np.argsort(group, kind="stable")]
        sizes = np.bincount(group, minlength=len(self.form.groups))
        groups = self.pool.group[ids]
        parts = by_group[ranges((np.cumsum(sizes) - sizes)[groups], sizes[groups])]
        ids = np.repeat(ids, sizes[groups])
        admitted = self._admits(ids, parts)
        return ids[admitted], parts[admitted]

    def parts_without_point(self) -> Ints:
        points = self.parts[self.usable & ~self.pool.is_ray[self.ids]]
        return np.flatnonzero(np.bincount(points, minlength=self.region.layout.n_parts) == 0)

    def known(self, prices: Floats, most: int) -> Known:
        """Looks up a part's cheapest points in the LP. Sorting waits for the first call."""
        ranked: list[tuple[Columns, Ints, Ints]] = []
        layout = self.region.layout

        def lookup(part: int) -> Sequence[Floats]:
            if not ranked:
                columns, parts, values = self._points(prices, self.phase_one)
                order = np.lexsort((values, parts))
                ranked.append(
                    (columns, order, np.searchsorted(parts[order], np.arange(layout.n_parts + 1)))
                )
            columns, order, edges = ranked[0]
            chosen = order[edges[part] : edges[part + 1]][:most]
            return list(dense_rows(columns, columns.ids[chosen], layout.span(layout.group[part])))

        return lookup

    def known_values(self, prices: Floats) -> Floats:
        """Per part: the cost of its cheapest point in the LP."""
        _, parts, values = self._points(prices, False)
        cheapest = np.full(self.region.layout.n_parts, np.inf)
        np.minimum.at(cheapest, parts, values)
        return cheapest

    def _points(self, prices: Floats, phase_one: bool) -> tuple[Columns, Ints, Floats]:
        chosen = self.usable & ~self.pool.is_ray[self.ids]
        columns = self.pool.view(self.ids[chosen])
        return columns, self.parts[chosen], self.rows.values(columns, prices, phase_one)

    def purge(self, optimum: Optimum) -> None:
        """Send the least promising columns back to the pool, once there are many."""
        room = 100 + 2 * (len(self.rows) + self.region.layout.n_parts)
        # Only after progress: otherwise the same columns could come and go for ever.
        if len(self.ids) < 2 * room or optimum.value > self._purged_at - 1e-7 * abs(optimum.value):
            return
        reduced = np.array(self._lp.api.getSolution().col_dual)[self._first :]
        reduced[~self.usable & (reduced != 0)] = np.inf
        kept = reduced <= max(np.partition(reduced, room)[room], 1e-6)
        dropped = self._first + np.flatnonzero(~kept)
        self._lp.api.deleteCols(len(dropped), dropped.astype(np.int32))
        self._keep(kept)
        self._purged_at = optimum.value

    # Solving

    def begin_phase_one(self) -> None:
        """Minimise the violation of the master rows, and nothing else."""
        self.phase_one = True
        cost = np.zeros(self._first + len(self.ids))
        cost[self._first - len(self._side) : self._first] = 1.0
        self._lp.set_costs(cost)

    def end_phase_one(self) -> None:
        """Return to the true costs, allowing no more violation than phase one left."""
        artificial = np.arange(self._first - len(self._side), self._first)
        left = np.maximum(np.array(self._lp.api.getSolution().col_value)[artificial], 0.0)
        self._lp.set_bounds(artificial, np.zeros(len(left)), left)
        self.phase_one, self._is_unpenalised = False, True
        own, generated = (
            self.form.cost[: artificial[0] if len(left) else self._first],
            self.pool.columns(self.ids),
        )
        self._lp.set_costs(np.concatenate([own, np.zeros(len(left)), generated @ self.form.cost]))

    def solve(self) -> Optimum | None:
        """The optimum, or None if the LP is unbounded. Every part must have a point."""
        outcome = self._run()
        if outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            outcome = self._lp.rerun(self._clock)
        if outcome is Outcome.LIMIT:
            raise Stopped
        if outcome is Outcome.INFEASIBLE or (outcome is Outcome.UNBOUNDED and self.phase_one):
            raise SolverFailure("HiGHS found no optimum for a restricted master that has one")
        return self._optimum() if outcome is Outcome.OPTIMAL else None

    def estimate(self, iterations: int) -> float:
        """The LP's value after a few dual simplex steps: a guide, never a bound."""
        if len(self.parts_without_point()):
            return np.inf
        with self._lp.options(simplex_iteration_limit=iterations):
            outcome = self._run()
        return np.inf if outcome is Outcome.INFEASIBLE else self._lp.objective()

    def _run(self) -> Outcome:
        self._clock.check()
        self._lp.set(simplex_strategy=self._strategy)
        began = time.perf_counter()
        outcome = self._lp.run(self._clock)
        self.seconds += time.perf_counter() - began
        self._strategy = _PRIMAL  # new columns leave the basis primal feasible
        self.last_work = self._lp.work + 8e-4
        self.work += self.last_work
        return outcome

    def _optimum(self) -> Optimum:
        solution, n, m = self._lp.api.getSolution(), len(self.form.master_only), len(self.rows)
        values, duals = np.array(solution.col_value), np.array(solution.row_dual)
        weights = values[self._first :]
        used = np.flatnonzero((weights > 1e-10) & self.usable)
        primal = MasterSolution(
            self.form,
            self.pool,
            self.region,
            values[:n],
            self.ids[used],
            self.parts[used],
            weights[used],
        )
        violation = float(values[n : self._first].sum())
        value = violation if self.phase_one else self._lp.objective()
        return Optimum(value, primal, self.rows.clip(duals[:m]), duals[m:], violation)


def _price_scale(form: Reformulation) -> Floats:
    """Per linking row: a guess at how large its price can get."""
    entries = form.linking.tocoo()
    largest = np.zeros(len(form.row_lower))
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    return (np.abs(form.cost).max() or 1.0) / np.where(largest > 0, np.minimum(largest, 1.0), 1.0)


def _padded(values: np.ndarray, size: int, fill: float) -> np.ndarray:
    return np.append(values, np.full(size - len(values), fill, dtype=values.dtype))
