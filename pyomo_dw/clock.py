"""The deadline and stop signal that every phase of one solve shares."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

COMPILING = "Compiling the solver's inner loops. This happens once; later runs load them from disk."


class Stopped(Exception):
    """Unwinds a phase once its clock has run out or was stopped."""


# The clock of the search in this thread, for a kernel's first call, which is not handed one.
CURRENT: ContextVar[Clock | None] = ContextVar("clock", default=None)


class Clock:
    """Counts from its creation. Any thread may read it or stop it."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if time_limit is None else time_limit
        self._stopped = False
        self.flag = bytearray(1)  # set with `stop`, for compiled code to poll
        self.note: Callable[[str], object] = lambda text: None  # tells the user why it waits
        self.paused = False  # while set, `check` waits, which frees a core for other work
        self._interrupts: list[Callable[[], object]] = []
        self._lock = threading.Lock()

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        return 0.0 if self._stopped else max(self._limit - self.elapsed(), 0.0)

    def expired(self) -> bool:
        return self.remaining() <= 0.0

    def check(self) -> None:
        """Raise `Stopped` if there is no time left. Long loops call this."""
        if not self.go_on():
            raise Stopped

    def go_on(self) -> bool:
        """Sit out any pause, and say whether there is time left."""
        while self.paused and not self.expired():
            time.sleep(0.01)
        return not self.expired()

    def stop(self) -> None:
        """End the solve now, interrupting whatever is running."""
        with self._lock:
            self._stopped = True
            self.flag[0] = 1
            for interrupt in self._interrupts:
                interrupt()

    @contextmanager
    def as_current(self) -> Iterator[None]:
        token = CURRENT.set(self)
        try:
            yield
        finally:
            CURRENT.reset(token)

    @contextmanager
    def interrupting(self, interrupt: Callable[[], object]) -> Iterator[None]:
        """Have `stop` call `interrupt` while the body, which cannot poll the clock, runs."""
        with self._lock:
            self._interrupts.append(interrupt)
            if self._stopped:
                interrupt()
        try:
            yield
        finally:
            with self._lock:
                self._interrupts.remove(interrupt)
