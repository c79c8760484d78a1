"""The one thread of this process in which users' solvers and pricing functions run.

Pyomo's solver calls share temporary files, stale flags and standard output, so they take turns.
The thread is never replaced: SCIP's nonlinear code numbers every thread it meets, and crashes
past a fixed count. Nor is it a pricing thread, where HiGHS has a thread count of our choosing.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import wait
from functools import cache
from typing import TypeVar

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.threads import Pool

T = TypeVar("T")
_NAME = "dw-pyomo"
_lock = threading.Lock()


@cache
def _pool(process: int) -> Pool:
    """By process, as a forked child has no threads."""
    return Pool(1, _NAME)


def in_turn(task: Callable[[], T], clock: Clock) -> T | None:
    """The result of `task`, or None if the clock runs out before its turn comes."""
    with _lock:
        future = _pool(os.getpid()).submit(lambda: None if clock.expired() else task())
    while not wait([future], 0.05).done:
        if clock.expired() and future.cancel():
            return None
    return future.result()


def refuse_nesting() -> None:
    """A solve started from this thread would wait for ever for its turn."""
    if threading.current_thread().name.startswith(_NAME):
        raise InputError(
            "A solve inside a pricing_function cannot have a pricing_function or pricing_solver "
            "of its own. Leave those options out there."
        )
