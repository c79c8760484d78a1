"""Compiled inner loops: numba functions that release the GIL and are cached on disk.

Loading numba takes about 0.2 s. So kernels stand in modules of their own, which are imported
only once a model is known to need them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np

from pyomo_dw.clock import COMPILING, CURRENT, Clock
from pyomo_dw.kernels.cache import Cache

_LOADING = 0.5  # seconds; a shorter wait is not worth a note
_TICK = 0.02

_told = threading.Event()  # once per process is enough


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. Python runs it through `call`; other kernels, directly."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        compiled._cache = Cache(function)
    compiled._compile_for_args = partial(_on_new_types, compiled)
    return compiled


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. Without reference counts it compiles and runs sooner."""
    compiled = kernel(function)
    compiled.targetoptions["_nrt"] = False
    return compiled


def call(clock: Clock, compiled: Any, *arguments: Any) -> Any:
    """Run a kernel. Waiting for its first compilation raises `Stopped` when time runs out."""
    if not compiled.overloads:
        _prepare(clock, compiled, tuple(map(numba.typeof, arguments)))
    return compiled(*arguments)


def stop_flag(clock: Clock) -> np.ndarray:
    """One byte, which is set once the clock has been stopped. Long kernels poll it."""
    return np.frombuffer(clock.flag, dtype=np.uint8)


def _on_new_types(compiled: Any, *arguments: Any, **keywords: Any) -> Any:
    """numba comes here from any call that has to compile. It too must end with the time limit."""
    if (clock := CURRENT.get()) is not None and not keywords:
        _prepare(clock, compiled, tuple(map(compiled.typeof_pyval, arguments)))
    return type(compiled)._compile_for_args(compiled, *arguments, **keywords)


def _prepare(clock: Clock, compiled: Any, signature: tuple[Any, ...]) -> None:
    """Compile in a thread that may outlive the solve, so that the next one finds the cache."""

    def build() -> None:
        with suppress(Exception):  # the call itself will raise it again
            compiled.compile(signature)

    builder = threading.Thread(target=build, name="dw-compile", daemon=False)
    began = clock.elapsed()
    builder.start()
    while builder.is_alive():
        builder.join(_TICK)
        is_missing, is_slow = compiled.stats.cache_misses, clock.elapsed() > began + _LOADING
        if is_missing and is_slow and not _told.is_set():
            _told.set()
            clock.note(COMPILING)
        if is_missing or is_slow:
            clock.check()
