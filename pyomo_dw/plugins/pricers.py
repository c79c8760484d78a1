"""Turn the options `pricing_solver`, `pricing_function` and `executor` into pricers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from pyomo_dw.errors import InputError

if TYPE_CHECKING:
    from pyomo_dw.model.compiled import Compiled
    from pyomo_dw.search.settings import Settings


@contextmanager
def pricing_setup(
    compiled: Compiled,
    settings: Settings,
    pricing_solver: Any,
    pricing_function: Any,
    executor: Any,
    block_name: Callable[[int], str],
) -> Iterator[Settings]:
    """The settings to solve with. `block_name` raises IndexError past the last block."""
    if not (pricing_solver is None and pricing_function is None and executor is None):
        raise InputError("pricing_solver, pricing_function and executor are not supported yet.")
    yield settings
