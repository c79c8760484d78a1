"""Compiled inner loops: numba functions that release the GIL and are cached on disk.

Loading numba takes about 0.2 s. So kernels stand in modules of their own, which are imported
only once a model is known to need them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.runtime import rtsys

from pyomo_dw.clock import CURRENT, Clock

_LOADING = 0.5  # seconds; a shorter wait is not worth a note
_TICK = 0.02
COMPILING = "Compiling the solver's inner loops. This happens once; later runs load them from disk."

_told = threading.Event()  # once per process is enough


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. Python runs it through `call`; other kernels, directly."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        compiled._cache = _Cache(function)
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


# numba's own cache, without the work that running a kernel does not need.


class _Entries(CompileResultCacheImpl):
    def reduce(self, cres: Any) -> Any:
        """Name no module of numba's array functions: importing them takes longer than loading."""
        *entry, environments = super().reduce(cres)
        return *entry, tuple(map(_unbound, environments))

    def rebuild(self, target_context: Any, payload: Any) -> Any:
        """Read a kernel's bitcode only if a caller has to be compiled. Running needs its symbol."""
        (name, kind, (code, bitcode)), description, *rest = payload
        symbol = f'@"{description.llvm_cpython_wrapper_name}" = global i8 0'
        library = name, kind, (code, llvm.parse_assembly(symbol).as_bitcode())
        result = super().rebuild(target_context, (library, description, *rest))
        result.library._get_module_for_linking = cache(lambda: llvm.parse_bitcode(bitcode))
        return result


def _unbound(environment: Any) -> Any:
    if environment.consts or environment.globals["__name__"] != "numba.np.arrayobj":
        return environment
    unbound = type(environment)(vars(np))
    unbound.env_name = environment.env_name
    return unbound


class _Cache(FunctionCache):
    if hasattr(JITCodeLibrary, "_get_module_for_linking"):  # else a numba that works differently
        _impl_class = _Entries

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Without setting up the compiler first, which is half of the time to load."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a numba that works differently
            return super().load_overload(sig, target_context)
