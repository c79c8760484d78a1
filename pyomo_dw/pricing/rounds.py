"""One pricing round: each part goes to the pricer that suits it, in threads where that pays."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.batch import BatchEnumerator, BatchFixer, sparse_rows
from pyomo_dw.pricing.choice import Choice, Inherit
from pyomo_dw.pricing.protocol import (
    Block,
    Enumerator,
    Fixer,
    Priced,
    PricerFactory,
    Request,
    SubsetRow,
)
from pyomo_dw.structure.region import Region
from pyomo_dw.threads import Pool

_WORTH_A_THREAD = 1e-3  # work per call below which threads only queue for the GIL
_FIRST_ROUND_WORK, _LEAST_EFFORT = 3.0, 0.05  # for all blocks together, and for any one
_EFFORT_GROWTH = 1.5  # per capped round
_FIXING_ROUNDS = 3.0  # what conditional optima cost, in pricing rounds

T = TypeVar("T")
Known = Callable[[int], Sequence[Floats]]  # a part's cheapest known points


class Costs(NamedTuple):
    """What a point is charged, on the compact variables."""

    linear: Floats
    subset_rows: Sequence[SubsetRow] = ()


@dataclass(eq=False)
class Round:
    bounds: Floats  # per part; -inf for those not priced
    columns: csr_array  # over the compact variables
    parts: Ints  # per column
    is_ray: Bools


class Pricing(Choice):
    """The pricers of all groups. Close it to end its threads."""

    def __init__(
        self,
        blocks: list[Block],
        root: Region,
        clock: Clock,
        threads: int,
        special: bool,
        factory: PricerFactory | None,
        inherit: Inherit | None = None,
    ) -> None:
        super().__init__(blocks, root.layout, clock, special, factory, inherit)
        self._threads = Pool(threads - 1, "dw-pricing") if threads > 1 else None
        self._most_threads = self.active_threads = threads  # another thread may change the latter
        self.is_parallel = False  # whether the last exact round could use more than one thread
        self.is_batched = False  # whether batches settled all of the last round
        self._relaxed = False
        self._exact_work = np.zeros(len(blocks))  # per group: of its last exact call
        self.seconds = np.zeros(len(blocks))
        self.work = 0.0
        self.round_work = 0.0  # a running mean over the exact rounds, as if they priced every part
        # Early prices are not worth a proof, so calls are capped, and the cap rises as it bites.
        self.effort = max(_FIRST_ROUND_WORK / len(blocks), _LEAST_EFFORT)
        self.was_capped = False  # whether a call of the last exact round used up its effort

    def close(self) -> None:
        if self._threads is not None:
            self._threads.shutdown(cancel_futures=True)

    @contextmanager
    def relaxed(self) -> Iterator[None]:
        """Price the blocks' LP relaxations for a while. What that costs says nothing of later."""
        self._relaxed = True
        try:
            yield
        finally:
            self._relaxed, self.round_work = False, 0.0

    def price(
        self, costs: Costs, region: Region, parts: Ints, known: Known, exact: bool, gap: float = 0.0
    ) -> Round:
        """Minimise the costs for each of the parts."""
        before, started = self.work, time.perf_counter()
        bounds = np.full(region.layout.n_parts, -np.inf)
        pieces, rest = self._in_batches(costs, region, parts, bounds)
        self.was_capped &= not exact
        if len(rest) or not pieces:
            answers = self._ask(costs, region, rest, known, exact, gap)
            for part, priced in answers:
                bounds[part] = max(bounds[part], priced.bound)
                self.work += priced.work
                self.was_capped |= exact and priced.work >= 0.9 * self.effort
            pieces.append(_as_columns(answers, region, len(costs.linear)))
        if exact and len(parts):
            self.effort *= _EFFORT_GROWTH if self.was_capped else 1.0
            work = (self.work - before) * max(1.0, (~region.is_fixed).sum() / len(parts))
            self.round_work += (work - self.round_work) * (0.3 if self.round_work else 1.0)
        self.wall_seconds += time.perf_counter() - started
        if len(pieces) == 1:
            return Round(bounds, *pieces[0])
        matrices, owner_lists, rays = zip(*pieces, strict=True)
        return Round(bounds, vstack(matrices, "csr"), np.hstack(owner_lists), np.hstack(rays))

    def try_harder(self) -> bool:
        """After a round that was of no use: whether more effort might change that."""
        # Pricers that ignore the cap seem capped too, until it has outgrown their work.
        self.effort *= _EFFORT_GROWTH**3 if self.was_capped else 1.0
        return self.was_capped

    def conditional_optima(
        self, costs: Costs, region: Region, known: Known, room: float
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Free 0-1 variables, with bounds on their part's optimum at zero and at one.

        They need not be tight beyond `room` above the optimum. A batch sees neither pairs nor
        subset rows, which only weakens its bounds.
        """
        layout, before = region.layout, self.work
        for batch in self.batches:
            if isinstance(batch, BatchFixer):
                yield from batch.conditional_optima(costs.linear, region, self._clock)
                self.work = before + _FIXING_ROUNDS * self.round_work
        free = (region.lower == 0) & (region.upper == 1)
        for part in np.flatnonzero(~region.is_fixed & (self._batch_of[layout.group] < 0)).tolist():
            self._clock.check()
            group, span = int(layout.group[part]), layout.span(part)
            if hasattr(pricer := self._pricers.get(group), "conditional_optima"):
                request = _request(costs, region, part, gap=room, known=known(part))
                found = cast(Fixer, pricer).conditional_optima(request, self._clock)
                self.work += _FIXING_ROUNDS * self._exact_work[group]
                if found is not None:
                    mine = np.flatnonzero(free[span] & self._blocks[group].problem.integer)
                    yield span.start + mine, found[0][mine], found[1][mine]

    def points_within(
        self, costs: Costs, region: Region, limits: Floats, most: int
    ) -> tuple[csr_array, Ints] | None:
        """For every part, the points that cost at most its limit, and perhaps more.

        None if there are more than `most` in all, or a pricer cannot list them.
        """
        if self.is_integral:  # paths are too many, and their blocks' own pricers slow to set up
            return None
        layout, pieces = region.layout, []
        kind = self._batch_of[layout.group]
        able = np.array([isinstance(batch, BatchEnumerator) for batch in self.batches] + [False])
        alone = ~able[kind] | (self._open_batches(costs, region)[layout.group] < 0)
        for part in np.flatnonzero(alone).tolist():
            pricer = self._pricer(int(layout.group[part]))
            if isinstance(pricer, Enumerator):
                request = _request(costs, region, part)
                points = pricer.points_within(request, limits[part], most, self._clock)
                if points is None or (most := most - points.shape[0]) < 0:
                    return None
                shifted = points.indices + layout.start[layout.group[part]]
                shape = points.shape[0], len(costs.linear)
                points = csr_array((points.data.astype(float), shifted, points.indptr), shape)
                pieces.append((points, np.full(shape[0], part)))
                kind[part] = -1
            elif not able[kind[part]]:
                return None
        for k in np.unique(kind[kind >= 0]).tolist():
            batch, parts = cast(BatchEnumerator, self.batches[k]), np.flatnonzero(kind == k)
            found = batch.points_within(
                costs.linear, region, parts, limits[parts], most, self._clock
            )
            if found is None or (most := most - len(found[1])) < 0:
                return None
            pieces.append(found)
        self._clock.check()  # a list that was cut short must never pass for whole
        return vstack([p[0] for p in pieces], "csr"), np.hstack([p[1] for p in pieces])

    def _open_batches(self, costs: Costs, region: Region) -> Ints:
        """Per group: its batch, or -1 if it has none or the request is beyond batches."""
        batch_of = self._batch_of.copy()
        for group in (*region.together, *region.apart):
            if batch_of[group] < 0 or not hasattr(self.batches[batch_of[group]], "takes_pairs"):
                batch_of[group] = -1
        for row in costs.subset_rows:
            batch_of[np.bincount(region.layout.part[row.cols], minlength=len(batch_of)) > 1] = -1
        return batch_of

    def _in_batches(
        self, costs: Costs, region: Region, parts: Ints, bounds: Floats
    ) -> tuple[list[tuple[csr_array, Ints, Bools]], Ints]:
        """Fill in `bounds` where a batch can. Returns the columns, and the parts still open."""
        batch_of, group = self._open_batches(costs, region), region.layout.group
        kind, pieces = batch_of[group[parts]], []
        for k, batch in enumerate(self.batches):
            mine = np.flatnonzero(kind == k)
            if len(mine):
                began = time.perf_counter()
                answers = batch.price(costs.linear, region, parts[mine], self._clock)
                bounds[parts[mine]], kind[mine[~answers.settled]] = answers.bounds, -1
                pieces.append(
                    (answers.columns, answers.owners, np.zeros(len(answers.owners), dtype=bool))
                )
                self.work += answers.work
                self.seconds[group[parts[mine]]] += (time.perf_counter() - began) / len(mine)
        self.is_batched = bool((kind >= 0).all())
        self.is_parallel &= not self.is_batched
        return pieces, parts[kind < 0]

    def _ask(
        self, costs: Costs, region: Region, parts: Ints, known: Known, exact: bool, gap: float
    ) -> list[tuple[int, Priced]]:
        layout = region.layout
        requests: dict[int, list[tuple[int, Request]]] = {}
        for part in parts.tolist():
            self._clock.check()
            group, starts = int(layout.group[part]), () if self._relaxed else known(part)
            wishes = {"exact": exact, "gap": gap, "effort": self.effort, "relaxed": self._relaxed}
            request = _request(costs, region, part, known=starts, **wishes)
            requests.setdefault(group, []).append((part, request))
            if self._factory is not None:
                self._pricer(group)  # the user's factory is not called from the pricing threads

        work = self._exact_work[list(requests)]
        parallel = len(requests) > 1 and not 0 < work.mean() < _WORTH_A_THREAD
        self.is_parallel = parallel if exact else self.is_parallel
        # Longest first, so that no thread is left alone with a long call at the end.
        order = sorted(requests, key=lambda g: -self._exact_work[g]) if parallel else [*requests]
        served = self.in_threads(lambda g: self._serve(g, requests[g]), order, parallel)
        return [answer for group in requests for answer in served[group]]

    def in_threads(self, job: Callable[[int], T], jobs: Sequence[int], pays: bool) -> dict[int, T]:
        """The result of each job. If that `pays`, they run in the threads that pricing may use."""
        if self._threads is None or not pays:
            return {k: job(k) for k in jobs}
        queue, results = deque(jobs), dict[int, T]()

        def work_off(rank: int) -> None:
            try:
                while queue:
                    if rank >= self.active_threads:
                        time.sleep(0.005)
                    elif (k := _take(queue)) is not None:
                        results[k] = job(k)
            finally:
                queue.clear()  # after an error, the others stop too

        ranks = range(1, min(self._most_threads, len(queue)))
        helpers = [self._threads.submit(work_off, rank) for rank in ranks]
        work_off(0)
        for helper in helpers:
            helper.result()
        return {k: results[k] for k in jobs}

    def _serve(self, group: int, requests: list[tuple[int, Request]]) -> list[tuple[int, Priced]]:
        began, answers = time.perf_counter(), []
        for part, request in requests:
            stopped = not self._clock.go_on()
            priced = Priced() if stopped else self._pricer(group).price(request, self._clock)
            if request.exact:
                self._exact_work[group] = priced.work
                priced.points.extend(request.known[:1])  # so that the best point is among them
            answers.append((part, priced))
        self.seconds[group] += time.perf_counter() - began
        return answers


def _request(costs: Costs, region: Region, part: int, **wishes: Any) -> Request:
    group, span = int(region.layout.group[part]), region.layout.span(part)
    compact, rows = region.layout.span(group), []
    for cols, penalty in costs.subset_rows:
        if len(mine := cols[(cols >= compact.start) & (cols < compact.stop)]) > 1:
            rows.append(SubsetRow(mine - compact.start, penalty))
    bounds = region.lower[span], region.upper[span]
    pairs = region.together.get(group, ()), region.apart.get(group, ())
    return Request(costs.linear[compact], *bounds, *pairs, subset_rows=tuple(rows), **wishes)


def _take(queue: deque[int]) -> int | None:
    try:
        return queue.popleft()
    except IndexError:
        return None


def _as_columns(
    answers: list[tuple[int, Priced]], region: Region, width: int
) -> tuple[csr_array, Ints, Bools]:
    found = [(part, x, False) for part, priced in answers for x in priced.points]
    found += [(part, ray, True) for part, priced in answers for ray in priced.rays]
    parts = np.array([part for part, _, _ in found], dtype=int)
    offsets = region.layout.start[region.layout.group[parts]]
    columns = sparse_rows([x for _, x, _ in found], offsets, width)
    return columns, parts, np.array([is_ray for _, _, is_ray in found], dtype=bool)
