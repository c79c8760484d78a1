"""HiGHS on the whole problem in a process of its own, for a race or under a time limit.

In a thread it would queue for the GIL at every callback, and could not be stopped inside its
sub-MIPs, which take seconds. A process can be paused, and killed the moment the gap is closed.
"""

from __future__ import annotations

import math
import pickle
import threading
from contextlib import suppress

import highspy
import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.process import Process
from pyomo_dw.highs.solver import OUTCOMES, Outcome, model_arguments
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.search.methods.monolithic import (
    METHOD,
    Monolithic,
    highs_options,
    may_be_unbounded,
)
from pyomo_dw.search.progress import ROUNDING, Progress
from pyomo_dw.search.result import Status
from pyomo_dw.search.settings import Settings

_LOOK_SECONDS = 0.08  # about half of what starting the process takes
_LOOK_NONZEROS = 30_000
_LOG_INTERVAL = 1.0


class HighsSide:
    def __init__(self, progress: Progress, settings: Settings, clock: Clock) -> None:
        self._progress, self.settings, self._clock = progress, settings, clock
        self._process: Process | None = None
        self._lock = threading.Lock()
        self._shared: Floats | None = None
        self._restarts, self._logged = False, 0.0
        self.problem = progress.problem
        self.is_branching = False
        self.duals: Floats | None = None

    def solve(self) -> Status:
        """Runs until HiGHS ends or the clock stops."""
        progress = self._progress
        if len(progress.doubtful_rows):  # the child's bounds would be taken on trust
            return self._in_thread(self._clock, live=True)
        if progress.problem.matrix.nnz <= _LOOK_NONZEROS:
            status = self._in_thread(Clock(min(_LOOK_SECONDS, self._clock.remaining())), live=False)
            if status is not Status.TIME_LIMIT or progress.is_settled():
                return status
        verdict, self._restarts = None, True
        while verdict is None and self._restarts:
            self._clock.check()
            self._restarts = False
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                verdict = self._in_process()
        self._clock.check()
        # A process that failed, or a verdict that needs checking, goes the careful way.
        return verdict or self._in_thread(self._clock, live=True)

    def steer(self, paused: bool) -> None:
        """Pass on a new incumbent, and pause or resume. Called from another thread."""
        x = self._progress.x
        with self._lock, suppress(OSError, ValueError):
            if self._process is None:
                return
            self._process.pause(paused)
            if x is not self._shared and not paused:  # a paused child reads nothing
                self._shared = x
                self._process.send(("solution", x))

    def restart(self, problem: Problem) -> None:
        """Go on with narrower bounds, which keep the incumbent and all better solutions."""
        with self._lock:
            if self._process is not None:
                self.problem, self._restarts = problem, True
                self._process.kill()

    def _in_thread(self, clock: Clock, live: bool) -> Status:
        monolithic = Monolithic(self._progress, self.settings, clock, threads=1)
        status = monolithic.solve(live)
        self.duals = monolithic.duals
        return status

    def _in_process(self) -> Status | None:
        options = highs_options(self._progress, self.settings, self.settings.threads)
        with Process() as process, self._clock.interrupting(process.kill):
            try:
                process.greet()
                process.send((model_arguments(self.problem), options))
                self._process, self._shared, self.is_branching = process, None, False
                self.steer(paused=False)
                return self._follow(process)
            finally:
                process.kill()
                with self._lock:
                    self._process = None

    def _follow(self, process: Process) -> Status | None:
        progress = self._progress
        while True:
            kind, content = process.receive()
            if kind == "solution":
                progress.offer(content, METHOD)
                if (x := progress.x) is not None and np.allclose(x, content):
                    self._shared = x  # no news to the child
            elif kind == "done":
                return self._verdict(*content)
            elif math.isfinite(content[0]):
                progress.raise_bound(content[0], METHOD)
                self.is_branching = content[1] > 1
                if (
                    progress.prover == METHOD
                    and self._clock.elapsed() > self._logged + _LOG_INTERVAL
                ):
                    self._logged = self._clock.elapsed()
                    progress.nodes = max(progress.nodes, content[1])
                    progress.record(METHOD)

    def _verdict(self, code: int, bound: float, nodes: int, duals: Floats | None) -> Status | None:
        progress, problem = self._progress, self._progress.problem
        outcome = OUTCOMES.get(highspy.HighsModelStatus(code)) if code >= 0 else None
        if outcome is Outcome.LIMIT and progress.is_lp:  # an unfinished LP's value bounds nothing
            return None
        if outcome is Outcome.INFEASIBLE and progress.x is None and not may_be_unbounded(problem):
            bound = math.inf
        elif outcome not in (Outcome.OPTIMAL, Outcome.LIMIT) or progress.contradicts(bound):
            return None
        progress.raise_bound(bound, METHOD)
        self.duals = duals if progress.is_lp else None
        if progress.prover == METHOD:
            progress.nodes = max(progress.nodes, nodes)
        progress.record(METHOD)
        if outcome is Outcome.LIMIT:
            return Status.NODE_LIMIT
        return Status.OPTIMAL if progress.is_settled(ROUNDING) else None
