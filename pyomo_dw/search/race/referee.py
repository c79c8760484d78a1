"""`auto`: HiGHS and branch-and-price side by side, sharing solutions and bounds."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from math import inf

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.errors import InputError
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.master.column_generation import UnboundedRelaxation
from pyomo_dw.runtime import prompt_switching
from pyomo_dw.search.context import Context
from pyomo_dw.search.methods.monolithic import METHOD as HIGHS
from pyomo_dw.search.progress import ROUNDING, Progress
from pyomo_dw.search.race.highs_side import HighsSide
from pyomo_dw.search.race.improver import Improver
from pyomo_dw.search.race.shares import Shares, Side, Standing, shares, with_improver
from pyomo_dw.search.result import Status
from pyomo_dw.threads import Pool

_OURS, _THEIRS = "The decomposition", "HiGHS"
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
        self._improver = Improver(progress, Clock(self._clock.remaining()))
        self._improving: Future[None] | None = None
        is_wanted = not highs_side.settings.disable & {"heuristics", "neighbourhoods"}
        self._improves = is_wanted and self._threads > 1 and not progress.is_lp
        self._pool = Pool(3, "dw-race")
        self._ours, self._theirs = Side(), Side()
        self._looked, self._highs_paused = 0.0, False
        self._fixed_at = inf  # the cutoff at which fixing was last considered

    def run(self, decompose: Callable[[], Status], context: Callable[[], Context | None]) -> Status:
        with prompt_switching(), self._pool as pool:
            highs, ours = pool.submit(self._highs_side.solve), pool.submit(decompose)
            try:
                status = self._referee({highs: _THEIRS, ours: _OURS}, context)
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
                self._improver.clock.stop()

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
            self._steer(context(), set(running.values()))
        limits = [s for s in (Status.TIME_LIMIT, Status.NODE_LIMIT) if s in statuses]
        if failures and not (limits or Status.OPTIMAL in statuses or progress.is_settled()):
            raise failures[0]
        return limits[0] if limits else Status.OPTIMAL

    def _steer(self, context: Context | None, running: set[str]) -> None:
        """Give each side its share of the time, and pricing the threads that HiGHS leaves."""
        both, standing = len(running) == 2, self._standing(context)
        given = Shares(1.0, 1.0, pricing_takes_all=not both)
        if running == {_THEIRS}:
            given = Shares(0.0, 1.0, is_behind=True)
        elif both and context is not None:
            given = shares(standing, self._threads)
            self._pass_on_fixing(context)
        if self._improves and _THEIRS in running:
            given = with_improver(given, standing, self._improver.is_paying)
        if context is not None:
            spare = given.pricing_takes_all or self._threads == 1
            context.pricing.active_threads = self._threads - (not spare)
            context.is_raced, context.is_behind = both, given.is_behind
        phase = self._clock.elapsed() / _SLICE % 1.0
        self._clock.paused = phase >= given.decomposition
        self._highs_paused = phase < 1.0 - given.highs
        self._highs_side.steer(self._highs_paused)
        self._steer_improver((phase - given.decomposition) % 1.0 < given.improver)

    def _steer_improver(self, runs: bool) -> None:
        self._improver.clock.paused = not runs
        if runs and self._improving is None:
            self._improving = self._pool.submit(self._improver.run)
        elif self._improving is not None and self._improving.done():
            with suppress(Stopped):
                self._improving.result()  # such as an error in the user's callback

    def _standing(self, context: Context | None) -> Standing:
        progress, now = self._progress, self._clock.elapsed()
        passed, self._looked = now - self._looked, now
        self._theirs.observe(passed * (not self._highs_paused), progress.bounds.get(HIGHS, -inf))
        cutoff = inf
        if progress.x is not None:
            cutoff = progress.objective - progress.tolerance(progress.objective)
        standing = Standing(
            self._ours, self._theirs, cutoff, inf, False, False, self._highs_side.is_branching
        )
        if context is None:
            return standing
        bound = progress.bounds.get(context.method, -inf)
        self._ours.observe(passed * (not self._clock.paused), bound)
        return standing._replace(
            hope=context.root_hope,
            is_aggregated=context.form.is_aggregated,
            is_parallel=context.pricing.is_parallel,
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
