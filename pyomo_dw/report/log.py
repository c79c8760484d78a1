"""The log of a solve: the structure found, a line per round or node, and the outcome."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TextIO

from pyomo_dw.clock import Clock
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.report.summary import Report, in_sense, number, percent
from pyomo_dw.search.result import Listener, Step
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.decomposition import Decomposition
from pyomo_dw.structure.naming import count
from pyomo_dw.structure.split import Split

_ROW = "{:>8} {:>15} {:>15} {:>8} {:>8} {:>7} {:>7} {}"
_HEADER = _ROW.format("time", "incumbent", "bound", "gap", "columns", "rounds", "nodes", "")
_EVERY_STEP = 500  # lines; after these, one a second and one per new incumbent
_TICK = 0.5  # seconds between updates of a terminal's live line
_HEARTBEAT = 2.5  # seconds of silence after which the last line is repeated
_ERASE = "\r\x1b[K"


class Log(Listener):
    """A context manager that writes to `streams`, if any. `adopt` is told the split in use."""

    def __init__(
        self,
        streams: Sequence[TextIO],
        clock: Clock,
        adopt: Callable[[Split | None], Decomposition],
    ) -> None:
        self._streams, self._clock, self._adopt = streams, clock, adopt
        self._terminals = [stream for stream in streams if _is_terminal(stream)]
        self._lock, self._done = threading.RLock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, name="dw-log", daemon=True)
        self._sign, self._lines, self._needs_header = 1, 0, True
        self._shown = self._latest = Step(0.0, math.inf, -math.inf, math.inf, 0, 0, 0, "")

    def __enter__(self) -> Log:
        if self._streams:
            self._ticker.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        if self._streams:
            self._ticker.join()
        for stream in self._terminals:
            _send(stream, _ERASE)

    def begin(self, compiled: Compiled, settings: Settings) -> None:
        self._sign, problem = compiled.sign, compiled.problem
        self._write(
            f"pyomo-dw: {'minimise' if compiled.sign > 0 else 'maximise'} over "
            f"{count(problem.n_cols, 'variable')} ({problem.integer.sum():,} integer), "
            f"{count(problem.n_rows, 'constraint')}, {count(problem.matrix.nnz, 'nonzero')}; "
            f"method {settings.method}, {count(settings.threads, 'thread')}"
        )

    def split(self, split: Split | None) -> None:
        decomposition = self._adopt(split)
        if self._streams and split is not None:
            self._write(f"Structure: {decomposition.summary()}")
            self._needs_header = True

    def step(self, step: Step) -> None:
        if not self._streams:
            return
        with self._lock:
            self._latest, shown = step, self._shown
            if step[1:-1] == shown[1:-1]:
                return
            improved = step.objective < shown.objective
            if self._lines < _EVERY_STEP or improved or step.time > shown.time + 1.0:
                self._show(step)

    def note(self, text: str) -> None:
        self._write(text)

    def finish(self, report: Report, advice: Sequence[str] = ()) -> None:
        self._done.set()
        if self._streams:
            if self._latest[1:-1] != self._shown[1:-1]:
                self._show(self._latest)
            self._write("\n".join(["", *report.table(), *report.diagnosis, *advice]))

    def _show(self, step: Step) -> None:
        if self._needs_header:
            self._write(_HEADER.rstrip())
        self._write(self._format(step))
        self._shown, self._lines, self._needs_header = step, self._lines + 1, False

    def _format(self, step: Step) -> str:
        step = in_sense(step, self._sign)
        values = number(step.objective), number(step.bound), percent(step.gap)
        source = "HiGHS" if step.method == "monolithic" else ""
        counts = step.columns, step.rounds, step.nodes
        return _ROW.format(f"{step.time:.1f}s", *values, *counts, source).rstrip()

    def _tick(self) -> None:
        """One pricing round can take minutes: show that the solve is alive."""
        while not self._done.wait(_TICK):
            with self._lock:
                now = self._latest._replace(time=self._clock.elapsed(), method="")
                if now.time > self._shown.time + _HEARTBEAT:
                    self._show(now)
                for stream in self._terminals:
                    _send(stream, _ERASE + self._format(now)[: _width(stream) - 1])

    def _write(self, line: str) -> None:
        with self._lock:
            for stream in self._streams:
                _send(stream, f"{_ERASE if stream in self._terminals else ''}{line}\n")


def _send(stream: TextIO, text: str) -> None:
    with suppress(OSError, UnicodeError):  # a closed pipe is no reason to lose the solve
        stream.write(text)
        stream.flush()


def _is_terminal(stream: TextIO) -> bool:
    return hasattr(stream, "isatty") and stream.isatty() and os.environ.get("TERM") != "dumb"


def _width(stream: TextIO) -> int:
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except (OSError, ValueError):
        return 80
