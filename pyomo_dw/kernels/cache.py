"""numba's cache: where it lies, when it is stale, and loading it without needless work."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from numba.core import caching
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = ("site-packages", "dist-packages")


class _Locator(caching.InTreeCacheLocator):
    """Beside an installed package. Files left inside it would hide a later, editable install."""

    def get_cache_path(self) -> str:
        folder, is_installed = Path(self._py_file).parent, _PACKAGE.parent.name in _INSTALLED
        if not (is_installed and folder.is_relative_to(_PACKAGE)):
            return super().get_cache_path()
        return str(_PACKAGE.with_name("pyomo_dw.kernel-cache") / folder.relative_to(_PACKAGE))


def _stamp(module: str) -> str:
    """A digest of all that a module's kernels can hold. numba by itself looks at one file only."""
    modules, waiting = {module}, [module]
    while waiting:
        called = _called_from(waiting.pop()) - modules
        modules |= called
        waiting += called
    folders = {Path(sys.modules[name].__file__ or "").parent for name in {__name__, *modules}}
    return "".join(map(_digest, sorted(folders)))


def _called_from(module: str) -> set[str]:
    names = vars(sys.modules[module]).values()
    return {x.py_func.__module__ for x in names if isinstance(x, Dispatcher)}


@cache
def _digest(folder: Path) -> str:
    """A whole folder, as constants and record types stand in files without kernels."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))).hexdigest()


class _Entries(CompileResultCacheImpl):
    _locator_classes = [  # noqa: RUF012  (numba declares it)
        caching.UserProvidedCacheLocator,
        _Locator,
        caching.UserWideCacheLocator,
    ]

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


class Cache(FunctionCache):
    if hasattr(JITCodeLibrary, "_get_module_for_linking"):  # else a numba that works differently
        _impl_class = _Entries

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Without setting up the compiler first, which is half of the time to load."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a numba that works differently
            return super().load_overload(sig, target_context)
