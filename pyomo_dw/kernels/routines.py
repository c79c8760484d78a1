"""How the many small functions of a large kernel are compiled.

They allocate nothing. Without reference counts, and without a way in from Python where none is
needed, they compile and run several times faster.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pyomo_dw.kernels import bundle_type  # noqa: F401  (routines read bundles)
from pyomo_dw.kernels.calls import kernel

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "fastmath": {"reassoc", "contract"},  # sums may be vectorised; infinities keep their meaning
}

# For constants that reach a routine, which numba would otherwise compile once more for each.
int64: Any = np.int64
boolean: Any = np.bool_


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, **_OPTIONS}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A routine with one caller. Each level of calls compiles all below it once more."""
    return numba.njit(inline="always")(function)


def entry(function: Callable[..., Any]) -> Any:
    """A `kernel` with these options, for a function that calls routines."""
    compiled = kernel(function)
    compiled.targetoptions.update(_OPTIONS)
    return compiled
