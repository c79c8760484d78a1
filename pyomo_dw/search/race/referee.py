"""`auto`: HiGHS and branch-and-price side by side, sharing solutions and bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.search.context import Context
from pyomo_dw.search.methods.monolithic import METHOD as HIGHS
from pyomo_dw.search.progress import ROUNDING, Progress
from pyomo_dw.search.race.highs_side import HighsSide
from pyomo_dw.search.result import Status
from pyomo_dw.threads import Pool

_TICK = 0.01  # seconds between looks at the race
_DETECTION_GRACE = 0.25  # how long a solved model waits to be told its structure
_SLICE = 1.0  # seconds in which each side has its turn
_LEAD = 4.0  # the ratio of the two gaps that makes a leader


class Race:
    """Each side has a clock of its own, so that it can be paused or stopped alone."""

    def __init__(
        self, progress: Progress, highs_side: HighsSide, clocks: tuple[Clock, Clock], threads: int
    ) -> None:
        self._progress, self._highs_side, self._threads = progress, highs_side, threads
        self._highs_clock, self._clock = clocks
        self._best_gap, self._improved_at = math.inf, 0.0

    def run(self, decompose: Callable[[], Status], context: Callable[[], Context | None]) -> Status:
        with Pool(2, "dw-race") as pool:
            highs, ours = pool.submit(self._highs_side.solve), pool.submit(decompose)
            try:
                status = self._referee([highs, ours], context)
                if not self._progress.is_announced:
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
        self, running: list[Future[Status]], context: Callable[[], Context | None]
    ) -> Status:
        progress, statuses = self._progress, []
        failure: SolverFailure | None = None
        while running and not (progress.is_settled() and not progress.is_lp):
            for ended in wait(running, _TICK, FIRST_COMPLETED).done:
                running.remove(ended)
                try:
                    statuses.append(ended.result())
                except Stopped:
                    statuses.append(Status.TIME_LIMIT)
                except SolverFailure as error:
                    failure = error
            if Status.OPTIMAL in statuses and progress.is_settled(ROUNDING):
                return Status.OPTIMAL
            self._share_cores(context(), both=len(running) == 2)
        if failure is not None and not progress.is_settled():
            raise failure
        limits = [s for s in (Status.TIME_LIMIT, Status.NODE_LIMIT) if s in statuses]
        return limits[0] if limits else Status.OPTIMAL

    def _share_cores(self, context: Context | None, both: bool) -> None:
        """Give each side its share of the time, and pricing the threads that HiGHS leaves."""
        ours = theirs = 1.0
        if context is not None:
            ours, theirs = self._shares(context) if both else (1.0, 1.0)
            taken = both and theirs > 0 and self._threads > 1
            context.pricing.active_threads = self._threads - taken
        phase = self._clock.elapsed() / _SLICE % 1.0
        self._clock.paused = phase >= ours
        self._highs_side.steer(paused=phase < 1.0 - theirs)

    def _shares(self, context: Context) -> tuple[float, float]:
        """The parts of the time that the decomposition and HiGHS may run."""
        progress = self._progress
        ours = progress.objective - progress.bounds.get(context.method, -math.inf)
        theirs = progress.objective - progress.bounds.get(HIGHS, -math.inf)
        leads = self._decomposition_leads(context, ours, theirs)
        if self._threads == 1:
            return (0.8, 0.2) if leads else (0.3, 0.7)
        if leads and context.pricing.is_parallel:
            return 1.0, 0.0
        if not self._highs_side.is_branching:  # until then HiGHS uses a single core
            return 1.0, 1.0
        if leads:
            return 1.0, 0.5
        # An unfinished root may yet lift the bound as far as the master's value.
        hoped = min(ours, progress.objective - context.root_hope)
        return (0.25, 1.0) if 1.5 * theirs < hoped else (1.0, 1.0)

    def _decomposition_leads(self, context: Context, ours: float, theirs: float) -> bool:
        """Whether its gap is far smaller than that of HiGHS, and still shrinking."""
        now, unaided = self._clock.elapsed(), HIGHS not in self._progress.objectives
        if ours < 0.8 * self._best_gap:
            self._best_gap, self._improved_at = ours, now
        if not context.generation.rounds:
            # The first round is all that stands between the blocks and a first solution.
            self._improved_at = now
            return now > 0.5 and unaided
        if now > 2.0 * self._improved_at + 1.0:
            return False
        return math.isfinite(ours) and (unaided or _LEAD * ours < theirs)
