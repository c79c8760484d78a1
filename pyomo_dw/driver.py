"""Run one of the methods on a problem, and say honestly how it ended."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.master.column_generation import UnboundedRelaxation
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.resolve.memory import Memory
from pyomo_dw.resolve.recollection import Recollection
from pyomo_dw.search.context import Context
from pyomo_dw.search.duals import lp_duals
from pyomo_dw.search.findings import DISSOLVED, add_decomposition, block_pricers
from pyomo_dw.search.methods.careful import has_ray
from pyomo_dw.search.methods.lagrangian import lagrangian
from pyomo_dw.search.methods.monolithic import METHOD as MONOLITHIC
from pyomo_dw.search.methods.monolithic import Monolithic
from pyomo_dw.search.methods.price_and_branch import price_and_branch
from pyomo_dw.search.preparation import prepare, presolved_split, reduction
from pyomo_dw.search.progress import ROUNDING, Progress
from pyomo_dw.search.race.highs_side import HighsSide
from pyomo_dw.search.race.referee import Race
from pyomo_dw.search.result import Listener, Result, Status
from pyomo_dw.search.settings import Settings
from pyomo_dw.search.starts import add_columns, complete_start
from pyomo_dw.search.tree import branch_and_price
from pyomo_dw.search.trial import winner
from pyomo_dw.structure.split import Split, single_block
from pyomo_dw.threads import Pool

# Each returns OPTIMAL for "ran its course"; whether that proved anything is read off the gap.
_DECOMPOSITIONS = {
    "branch_and_price": branch_and_price,
    "price_and_branch": price_and_branch,
    "lagrangian": lagrangian,
}


class _NoBlockLeft(Exception):
    """Presolve has dissolved every block of this split, and the user asked for a decomposition."""


def solve(
    problem: Problem,
    find_split: Callable[[Clock], Split | None],
    settings: Settings,
    clock: Clock,
    listener: Listener | None = None,
    start: Floats | None = None,
    columns: Sequence[tuple[int, Floats]] = (),
    memory: Memory | None = None,
    reduced: Reduced | None = None,
) -> Result:
    """Solve `problem`; limits and Ctrl-C end in a `Result`, not an exception.

    `find_split` is called at most once, in a worker thread. `start` is a first incumbent, NaN
    where unknown. `columns` are (block, values of all the problem's columns) to begin with.
    `reduced` is the problem's `reduction`, if the caller has made it already.
    """

    def run() -> Result:
        arguments = find_split, settings, clock, listener or Listener(), columns, memory
        try:
            return _Run(reduced or reduction(problem, settings), *arguments).result(start)
        except _NoBlockLeft as found:
            split = found.args[0]
            return _Run(Reduced.untouched(problem), lambda _: split, *arguments[1:]).result(start)

    interrupted = False
    # The caller's thread only waits: HiGHS keeps per-thread state, and Ctrl-C arrives here.
    with Pool(1, "dw-solve") as worker:
        future = worker.submit(run)
        while not future.done():
            try:
                if clock.expired():
                    clock.stop()
                wait([future], min(clock.remaining(), 0.2) or 0.2)
            except KeyboardInterrupt:
                interrupted = True
                clock.stop()
            except BaseException:
                clock.stop()
                raise
    result = future.result()
    if interrupted and result.status is Status.TIME_LIMIT:
        result.status = Status.INTERRUPTED
    return result


def pricer_names(problem: Problem, split: Split, settings: Settings) -> list[str]:
    """Per block, the pricer that a solve would give it."""

    def find() -> list[str]:
        run = _Run(reduction(problem, settings), lambda _: split, settings, Clock(), Listener())
        own, blocks = presolved_split(run._presolved, split)
        if not own.n_blocks:
            return [DISSOLVED] * split.n_blocks
        with closing(Context("", own, run._progress, settings, run._clock)) as context:
            return block_pricers(context, blocks)

    with Pool(1) as worker:
        return worker.submit(find).result()


class _Run:
    def __init__(
        self,
        reduced: Reduced,
        find_split: Callable[[Clock], Split | None],
        settings: Settings,
        clock: Clock,
        listener: Listener,
        columns: Sequence[tuple[int, Floats]] = (),
        memory: Memory | None = None,
    ) -> None:
        self._timings: dict[str, float] = {}
        self._presolved, self._known = prepare(reduced, settings, clock)
        self._problem, self._scaling = self._presolved.problem, self._presolved.scaling
        self._blocks: Ints = np.zeros(0, dtype=int)  # per block of the user's split: its number
        self._find_split, self._settings, self._clock = find_split, settings, clock
        self._columns, self._memory = columns, memory
        self._progress = Progress(self._presolved, settings, clock, listener)
        if len(self._progress.doubtful_rows):  # its proof is a MIP that HiGHS could get wrong
            self._settings = replace(settings, disable=settings.disable | {"enumeration"})
        self._context: Context | None = None
        self._earlier: Recollection | None = None
        self._duals: Floats | None = None
        self._method = settings.method
        if self._method == "auto" and (settings.pricers or self._problem.nonlinear):
            self._method = "branch_and_price"  # HiGHS alone cannot use the user's pricers

    def result(self, start: Floats | None) -> Result:
        progress = self._progress
        try:
            with self._timed("search"):
                status = self._search(start)
        except Stopped:
            status = Status.TIME_LIMIT
        except SolverFailure as failure:
            progress.note(f"{failure}.")
            # Pyomo loads nothing after an error, and a checked solution is worth having.
            status = Status.ERROR if progress.x is None else Status.UNPROVED
        except UnboundedRelaxation:
            return self._unbounded_or_infeasible()
        if progress.is_settled(ROUNDING if status is Status.OPTIMAL else 0.0):
            status = Status.INFEASIBLE if progress.x is None else Status.OPTIMAL
        elif status in (Status.OPTIMAL, Status.UNPROVED):
            status = Status.TIME_LIMIT if self._clock.expired() else Status.UNPROVED
        if self._memory is not None:
            self._memory.store(progress, self._context)
        return self._summary(status)

    def _search(self, start: Floats | None) -> Status:
        progress, problem = self._progress, self._problem
        if not problem.n_cols or _has_contradiction(problem):
            if not problem.n_cols:
                progress.offer(np.zeros(0), self._method)
            progress.raise_bound(math.inf, MONOLITHIC if self._method == "auto" else self._method)
            return Status.OPTIMAL
        presolved, memory = self._presolved, self._memory
        self._earlier = earlier = memory.recall(presolved.original) if memory else None
        for values in (start, earlier.incumbent() if earlier else None):
            if values is not None:
                complete_start(progress, presolved.values(values), self._clock)
        if self._known is not None:
            complete_start(progress, presolved.values(self._known), self._clock, MONOLITHIC)
        if self._method == "auto":
            return self._race()
        if self._method != MONOLITHIC and (status := self._decompose_alone()) is not None:
            return status
        self._method = MONOLITHIC
        highs: Monolithic | HighsSide = Monolithic(
            progress, self._settings, self._clock, self._settings.threads
        )
        if math.isfinite(self._clock.remaining()):  # HiGHS can overrun a limit, unless it is killed
            highs = HighsSide(progress, self._settings, self._clock)
        # A new thread, as HiGHS keeps the first thread count it meets in each.
        with Pool(1, "dw-highs") as worker:
            status = worker.submit(highs.solve).result()
        self._duals = highs.duals
        return status

    def _decompose_alone(self) -> Status | None:
        """None if HiGHS must take over: there is no split, or the tree's arithmetic fails."""
        progress = self._progress
        is_linear = self._settings.pricers is None and self._problem.nonlinear is None
        must_prove = is_linear and self._method == "branch_and_price"
        try:
            status = self._decompose(self._method, self._clock)
        except SolverFailure as failure:
            if not must_prove:
                raise
            progress.note(f"{failure}. Branch-and-price leaves the whole model to HiGHS.")
            return None
        if progress.split is None:
            return None
        if must_prove and status is Status.OPTIMAL and not progress.is_settled(ROUNDING):
            progress.note("Rounding errors keep the tree from closing, so HiGHS takes over.")
            return None
        return status

    def _race(self) -> Status:
        clocks = Clock(self._clock.remaining()), Clock(self._clock.remaining())
        highs_side = HighsSide(self._progress, self._settings, clocks[0])
        race = Race(self._progress, highs_side, clocks, self._settings.threads)
        with self._clock.interrupting(clocks[0].stop), self._clock.interrupting(clocks[1].stop):
            status = race.run(
                lambda: self._decompose("branch_and_price", clocks[1]), lambda: self._context
            )
        self._duals = highs_side.duals
        return status

    def _decompose(self, method: str, clock: Clock) -> Status:
        clock.note = self._progress.note
        with clock.as_current():
            return self._split_and_search(method, clock)

    def _split_and_search(self, method: str, clock: Clock) -> Status:
        progress, memory = self._progress, self._memory
        with self._timed("detection"):
            split = self._split(clock)
            if split is not None:
                split = winner(method, split, self._own_split, progress, self._settings, clock)
        own = None if split is None else presolved_split(self._presolved, split)
        if own is not None and not own.split.n_blocks and self._method != "auto":
            raise _NoBlockLeft(split)
        progress.announce(split)
        if own is None or not own.split.n_blocks:
            progress.note("No useful block structure was found, so HiGHS solves the model alone.")
            return Status.UNPROVED
        split, self._blocks = own
        with self._timed("reformulation"):
            inherit = None if memory is None else memory.pricers.take
            context = self._context = Context(
                method, split, progress, self._settings, clock, inherit
            )
        with closing(context):
            left = ((self._blocks[block], x) for block, x in self._columns)
            add_columns(context, [(k, self._presolved.values(x)) for k, x in left if k >= 0])
            if self._earlier is not None:
                self._earlier.restore(context)
            if memory is not None:
                context.on_record = lambda: memory.keep_up(context)
            status = _DECOMPOSITIONS[method](context)
        if memory is not None and not (clock.expired() or progress.refuted):
            memory.pricers.keep(context.pricing.lasting())
        return status

    def _own_split(self, split: Split) -> Split:
        return presolved_split(self._presolved, split).split

    def _split(self, clock: Clock) -> Split | None:
        problem = self._problem
        split = (self._earlier.split() if self._earlier else None) or self._find_split(clock)
        if (split is None or not split.n_blocks) and problem.nonlinear is not None:
            return single_block(problem)
        return split if split is not None and split.n_blocks else None

    def _unbounded_or_infeasible(self) -> Result:
        """With an unbounded relaxation, any feasible point makes the problem unbounded."""
        progress, problem = self._progress, self._presolved.original
        status = Status.UNBOUNDED
        if progress.x is None:
            method = "branch_and_price" if self._method in _DECOMPOSITIONS else MONOLITHIC
            settings = replace(self._settings, method=method)
            aimless = Reduced.untouched(replace(problem, cost=np.zeros(problem.n_cols), offset=0.0))
            check = _Run(aimless, lambda _: progress.split, settings, self._clock, Listener())
            found = check.result(None)
            status = Status.UNBOUNDED if found.x is not None else found.status
        is_linear = problem.nonlinear is None
        if status is Status.UNBOUNDED and is_linear and not has_ray(self._problem, self._clock):
            progress.note("HiGHS called the model unbounded, but it has no ray.")
            return self._summary(Status.UNPROVED)
        progress.x, progress.objective = None, math.inf
        progress.bound = math.inf if status is Status.INFEASIBLE else -math.inf
        return self._summary(status)

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self._timings[phase] = time.perf_counter() - began

    def _summary(self, status: Status) -> Result:
        progress, context, scaling = self._progress, self._context, self._scaling
        method = self._method
        if method == "auto" or progress.prover == MONOLITHIC:
            method = progress.prover or MONOLITHIC
        if progress.x is not None or progress.history:
            progress.record(method)
        result = Result(
            status,
            method,
            None if progress.x is None else self._presolved.users_values(progress.x),
            progress.objective / scaling.cost,
            min(progress.bound, progress.objective) / scaling.cost,
            split=progress.split,
            nodes=progress.nodes,
            history=progress.history,
            timings=self._timings,
            notes=progress.notes,
            finder="" if progress.x is None else progress.finder,
            prover=progress.prover,
        )
        if status is Status.UNPROVED and self._method in ("auto", "branch_and_price", MONOLITHIC):
            doubtful = self._presolved.rows[progress.doubtful_rows]
            result.undecided_rows = np.union1d(doubtful, progress.broken_rows).tolist()
        duals = self._duals
        if context is not None:
            add_decomposition(result, context, self._blocks)
            wanted = self._settings.duals and progress.is_lp and status is Status.OPTIMAL
            duals = lp_duals(context) if wanted and duals is None else duals
        if duals is not None:
            result.prices = result.duals = self._presolved.users_prices(duals)
        return result


def _has_contradiction(problem: Problem) -> bool:
    """Whether some bounds cross, or a row without entries excludes zero."""
    empty = np.diff(problem.matrix.indptr) == 0
    return bool(
        (problem.lower > problem.upper + 1e-6).any()
        or (problem.row_lower > problem.row_upper + 1e-6).any()
        or (problem.row_lower[empty] > 1e-6).any()
        or (problem.row_upper[empty] < -1e-6).any()
    )
