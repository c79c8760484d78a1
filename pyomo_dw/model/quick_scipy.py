"""Load the parts of SciPy that a solve needs. Plain imports would outlast many solves.

Nothing is changed for good: whatever is left out here loads when someone first uses it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any

import numpy as np


def load_scipy() -> None:
    _load_past_pyomo()
    with _without_numpy_tools("f2py", "polynomial"):
        import_module("scipy.sparse")
    with suppress(ImportError, AttributeError):  # a SciPy that is laid out differently
        _load_components_only()


def _load_past_pyomo() -> None:
    """Pyomo answers `import scipy` by loading scipy.stats too. Python's own finder does not."""
    spec = None if "scipy" in sys.modules else PathFinder.find_spec("scipy")
    if spec is None or spec.loader is None:
        return
    sys.modules["scipy"] = module = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules["scipy"]
        raise


@contextmanager
def _without_numpy_tools(*names: str) -> Iterator[None]:
    """SciPy copies every name in NumPy, which would load even the Fortran wrapper."""
    absent = {name: _Later(f"numpy.{name}") for name in names if name not in vars(np)}
    vars(np).update(absent)
    try:
        yield
    finally:
        for name, stand_in in absent.items():
            if vars(np).get(name) is stand_in:
                del vars(np)[name]


class _Later(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def _load_components_only() -> None:
    """The rest of csgraph needs all of scipy.linalg, and a second copy of BLAS."""
    name = "scipy.sparse.csgraph"
    spec = None if name in sys.modules else find_spec(name)
    if spec is None or (loader := spec.loader) is None:
        return
    package = module_from_spec(spec)

    def complete() -> ModuleType:
        loader.exec_module(package)
        for hook in ("__getattr__", "__dir__"):
            vars(package).pop(hook, None)
        return package

    vars(package)["__getattr__"] = lambda wanted: getattr(complete(), wanted)
    vars(package)["__dir__"] = lambda: dir(complete())
    sys.modules[name] = vars(sys.modules["scipy.sparse"])["csgraph"] = package
    vars(package)["connected_components"] = import_module(f"{name}._traversal").connected_components
