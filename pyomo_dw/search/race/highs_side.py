"""HiGHS on the whole problem in a process of its own, for a race or under a time limit.

In a thread it would queue for the GIL at every callback, and could not be stopped inside its
sub-MIPs, which take seconds. A process can be paused, and killed the moment the gap is closed.
"""

from __future__ import annotations

import math
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import highspy

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import OUTCOMES, Outcome, model_arguments
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.methods.monolithic import (
    METHOD,
    Monolithic,
    contradicts,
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
        self._progress, self._settings, self._clock = progress, settings, clock
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._shared: Floats | None = None
        self._paused, self._logged = False, 0.0
        self.is_branching = False
        self.duals: Floats | None = None

    def solve(self) -> Status:
        """Runs until HiGHS ends or the clock stops."""
        progress = self._progress
        if progress.problem.matrix.nnz <= _LOOK_NONZEROS:
            status = self._in_thread(Clock(min(_LOOK_SECONDS, self._clock.remaining())), live=False)
            if status is not Status.TIME_LIMIT or progress.is_settled():
                return status
        self._clock.check()
        verdict = None
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            verdict = self._in_process()
        self._clock.check()
        # A process that failed, or a verdict that needs checking, goes the careful way.
        return verdict or self._in_thread(self._clock, live=True)

    def steer(self, paused: bool) -> None:
        """Pass on a new incumbent, and pause or resume. Called from another thread."""
        x = self._progress.x
        with self._lock, suppress(OSError, ValueError):
            if self._process is not None:
                if x is not self._shared and (
                    self._shared is None or self._progress.finder != METHOD
                ):
                    self._shared = x
                    self._send(("solution", x))
                if paused != self._paused:
                    self._paused = paused
                    self._send(("pause", paused))

    def _in_thread(self, clock: Clock, live: bool) -> Status:
        monolithic = Monolithic(self._progress, self._settings, clock, threads=1)
        status = monolithic.solve(live)
        self.duals = monolithic.duals
        return status

    def _in_process(self) -> Status | None:
        if getattr(sys, "frozen", False) or not sys.executable:
            return None
        script = str(Path(__file__).parents[2] / "highs" / "child.py")
        path = os.pathsep.join(entry for entry in sys.path if entry)
        process = subprocess.Popen(
            [sys.executable, "-P", "-S", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
        options = highs_options(self._progress, self._settings, self._settings.threads)
        with process, self._clock.interrupting(process.kill):
            try:
                assert process.stdin is not None
                pickle.dump((model_arguments(self._progress.problem), options), process.stdin)
                process.stdin.flush()
                self._process = process
                self.steer(paused=False)
                return self._follow(process.stdout)
            finally:
                process.kill()
                with self._lock:
                    self._process = None

    def _send(self, message: tuple[str, Any]) -> None:
        assert self._process is not None and self._process.stdin is not None
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def _follow(self, stream: Any) -> Status | None:
        progress = self._progress
        while True:
            kind, content = pickle.load(stream)
            if kind == "solution":
                progress.offer(content, METHOD)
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
        if outcome is Outcome.INFEASIBLE and progress.x is None and not may_be_unbounded(problem):
            bound = math.inf
        elif outcome not in (Outcome.OPTIMAL, Outcome.LIMIT) or contradicts(bound, progress):
            return None
        progress.raise_bound(bound, METHOD)
        self.duals = duals if progress.is_lp else None
        if progress.prover == METHOD:
            progress.nodes = max(progress.nodes, nodes)
        progress.record(METHOD)
        if outcome is Outcome.LIMIT:
            return Status.NODE_LIMIT
        return Status.OPTIMAL if progress.is_settled(ROUNDING) else None
