"""Precautions for work done inside the user's process."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from pyomo_dw.threads import Pool

T = TypeVar("T")
_SWITCH_INTERVAL = 4e-4  # seconds


@contextmanager
def gc_paused() -> Iterator[None]:
    """Making many small objects otherwise has the collector scan the model over and over."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def gc_frozen() -> Iterator[None]:
    """Keep the collector off what exists already: a large model takes it tenths of a second."""
    is_ours = not gc.get_freeze_count()  # else the user, or another solve, is in charge
    if is_ours:
        gc.freeze()
    try:
        yield
    finally:
        if is_ours:
            gc.unfreeze()


@contextmanager
def prompt_switching() -> Iterator[None]:
    """A thread that makes many NumPy calls otherwise waits 5 ms for the GIL after each one."""
    before = sys.getswitchinterval()
    if before > _SWITCH_INTERVAL:
        sys.setswitchinterval(_SWITCH_INTERVAL / 2.0)
    try:
        yield
    finally:
        if before > _SWITCH_INTERVAL:
            sys.setswitchinterval(before)


def in_worker(task: Callable[[], T]) -> T:
    """Run `task` off this thread, whose HiGHS scheduler belongs to the user."""
    with Pool(1) as pool:
        return pool.submit(task).result()
