"""`auto`: HiGHS and branch-and-price side by side, sharing solutions and bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.errors import InputError
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.master.column_generation import UnboundedRelaxation
from pyomo_dw.runtime import prompt_switching
from pyomo_dw.search.context import Context
from pyomo_dw.search.methods.monolithic import METHOD as HIGHS
from pyomo_dw.search.progress import ROUNDING, Progress
from pyomo_dw.search.race.highs_side import HighsSide
from pyomo_dw.search.race.shares import Shares, Side, Standing, shares
from pyomo_dw.search.result import Status
from pyomo_dw.threads import Pool

_TICK = 0.01  # seconds between looks at the race
_DETECTION_GRACE = 0.25  # how long a solved model waits to be told its structure
_SLICE = 0.5  # seconds in which each side has its turn; shorter turns would waste the caches
_FREE_SHARE = 0.5  # of the integers that HiGHS holds: fixing that leaves fewer restarts it


class Race:
    """Each side has a clock of its own, so that it can be paused or stopped alone."""

    def __init__(
        self, progress: Progress, highs_side: HighsSide, clocks: tuple[Clock, Clock], threads: int
    ) -> None:
        self._progress, self._highs_side, self._threads = progress, highs_side, threads
        self._highs_clock, self._clock = clocks
        self._ours, self._theirs = Side(), Side()
        self._looked, self._highs_paused = 0.0, False
        self._fixed_at = math.inf  # the cutoff at which fixing was last considered

    def run(self, decompose: Callable[[], Status], context: Callable[[], Context | None]) -> Status:
        with prompt_switching(), Pool(2, "dw-race") as pool:
            highs, ours = pool.submit(self._highs_side.solve), pool.submit(decompose)
            try:
                status = self._referee({highs: "HiGHS", ours: "The decomposition"}, context)
                self._clock.paused = False
                while (
                    not (ours.done() or self._progress.is_announced)
                    and self._clock.elapsed() < _DETECTION_GRACE
                ):
                    wait([ours], _TICK / 5)
                return status
            finally:
                self._highs_clock.stop()
                self._clock.stop()

    def _referee(
        self, running: dict[Future[Status], str], context: Callable[[], Context | None]
    ) -> Status:
        progress, statuses, failures = self._progress, [], []
        while running and not (progress.is_settled() and not progress.is_lp):
            for ended in wait(running, _TICK, FIRST_COMPLETED).done:
                side = running.pop(ended)
                try:
                    statuses.append(ended.result())
                except Stopped:
                    statuses.append(Status.TIME_LIMIT)
                except (InputError, UnboundedRelaxation):
                    raise
                except Exception as error:  # whatever it is, the other side may yet answer
                    is_known = isinstance(error, SolverFailure)
                    failures.append(SolverFailure(str(error) if is_known else repr(error)))
                    progress.note(f"{side} left the race: {failures[-1]}.")
            if Status.OPTIMAL in statuses and progress.is_settled(ROUNDING):
                return Status.OPTIMAL
            self._steer(context(), both=len(running) == 2)
        limits = [s for s in (Status.TIME_LIMIT, Status.NODE_LIMIT) if s in statuses]
        if failures and not (limits or Status.OPTIMAL in statuses or progress.is_settled()):
            raise failures[0]
        return limits[0] if limits else Status.OPTIMAL

    def _steer(self, context: Context | None, both: bool) -> None:
        """Give each side its share of the time, and pricing the threads that HiGHS leaves."""
        given = Shares(1.0, 1.0, pricing_takes_all=not both)
        if context is not None:
            if both:
                given = shares(self._standing(context), self._threads)
                self._pass_on_fixing(context)
            spare = given.pricing_takes_all or self._threads == 1
            context.pricing.active_threads = self._threads - (not spare)
            context.is_raced, context.is_behind = both, given.is_behind
        phase = self._clock.elapsed() / _SLICE % 1.0
        self._clock.paused = phase >= given.decomposition
        self._highs_paused = phase < 1.0 - given.highs
        self._highs_side.steer(self._highs_paused)

    def _standing(self, context: Context) -> Standing:
        progress, now = self._progress, self._clock.elapsed()
        passed, self._looked = now - self._looked, now
        for side, method, paused in (
            (self._ours, context.method, self._clock.paused),
            (self._theirs, HIGHS, self._highs_paused),
        ):
            side.observe(passed * (not paused), progress.bounds.get(method, -math.inf))
        return Standing(
            self._ours,
            self._theirs,
            progress.objective - progress.tolerance(progress.objective)
            if progress.x is not None
            else math.inf,
            context.root_hope,
            context.form.is_aggregated,
            context.pricing.is_parallel,
            self._highs_side.is_branching,
        )

    def _pass_on_fixing(self, context: Context) -> None:
        """Restart HiGHS on what the root's reduced costs leave, if that is far smaller."""
        fixing, cutoff = context.root_fixing, self._progress.cutoff(strict=True)
        if fixing is None or cutoff >= self._fixed_at:
            return
        self._fixed_at, held = cutoff, self._highs_side.problem
        reduced = fixing.reduced(self._progress)
        free, before = ((p.lower < p.upper)[p.integer].sum() for p in (reduced, held))
        # With a bound beyond the root's, HiGHS has fixed as much by itself.
        is_news = not self._highs_side.is_branching or fixing.bound >= self._theirs.bound
        if is_news and free < _FREE_SHARE * before:
            self._highs_side.restart(reduced)
