"""Turn the options `pricing_solver`, `pricing_function` and `executor` into pricers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pyomo_dw.errors import InputError

if TYPE_CHECKING:
    from pyomo_dw.clock import Clock
    from pyomo_dw.model.compiled import Compiled
    from pyomo_dw.pricing.protocol import Block, Pricer
    from pyomo_dw.pricing.remote import Cluster
    from pyomo_dw.search.settings import Settings


@contextmanager
def pricing_setup(
    compiled: Compiled,
    settings: Settings,
    pricing_solver: Any,
    pricing_function: Any,
    executor: Any,
    block_name: Callable[[int], str],
    clock: Clock | None = None,
) -> Iterator[Settings]:
    """The settings to solve with. `block_name` raises IndexError past the last block."""
    options = pricing_solver, pricing_function, executor
    if all(option is None for option in options) and not compiled.nonlinear:
        yield settings
        return
    pricers = _Pricers(compiled, pricing_solver, pricing_function, block_name)
    if compiled.nonlinear and settings.method == "monolithic":
        raise InputError(
            f"{pricers.nonlinear_source(min(compiled.nonlinear))} is nonlinear, and "
            "method='monolithic' uses HiGHS, which is linear. Leave out the option `method`."
        )
    if pricers.differ_by_block:
        settings = replace(settings, disable=settings.disable | {"aggregation"})
    with ExitStack() as stack:
        if executor is not None:
            from pyomo_dw.pricing.remote import Cluster

            pricers.cluster = stack.enter_context(closing(Cluster(executor, clock)))
            settings = replace(settings, pricing_threads=pricers.cluster.calls_in_flight)
        yield replace(settings, pricers=pricers.make, pricers_take_arrays=pricing_function is None)


class _Pricers:
    """Per block: the user's function, if any, in front of a solver that runs here or remotely."""

    def __init__(
        self, compiled: Compiled, solver: Any, function: Any, block_name: Callable[[int], str]
    ) -> None:
        from pyomo_dw.plugins.pricers.assignment import Choice
        from pyomo_dw.plugins.pricers.backend import Backend
        from pyomo_dw.plugins.pricers.thread import refuse_nesting

        if solver is not None or function is not None:
            refuse_nesting()
        self._compiled, self._block_name = compiled, block_name
        self._solvers = Choice("pricing_solver", solver, Backend, compiled, block_name)
        self._functions = Choice("pricing_function", function, _function, compiled, block_name)
        self.differ_by_block = self._solvers.per_block or self._functions.per_block
        self.cluster: Cluster | None = None
        self._start = compiled.current_values() if compiled.nonlinear else None
        if compiled.nonlinear and not self._solvers.per_block:
            self._check_nonlinear(min(compiled.nonlinear), self._solvers.common, "")

    def make(self, block: Block, builtin: Callable[[Block], Pricer]) -> Pricer:
        from pyomo_dw.plugins.pricers.function import FunctionPricer

        name, function = self._block_name(block.index), self._functions.of(block)
        recipe = self._recipe(block, name, builtin)
        exact = recipe(block) if self.cluster is None else self.cluster.pricer(block, recipe)
        if function is None:
            return exact
        return FunctionPricer(function, self._compiled, block, name, exact)

    def _recipe(
        self, block: Block, name: str, builtin: Callable[[Block], Pricer]
    ) -> Callable[[Block], Pricer]:
        """Makes the exact pricer. It holds nothing of the user's model, so it can travel."""
        from pyomo_dw.plugins.pricers.solver import NonlinearPricer, SolverPricer

        backend, nonlinear = self._solvers.of(block), self._compiled.nonlinear
        rows = [row for row in block.rows.tolist() if row in nonlinear]
        if not rows:
            return builtin if backend is None else partial(SolverPricer, backend, name, builtin)
        self._check_nonlinear(rows[0], backend, f" of block '{name}'")
        assert self._start is not None
        own, source = [nonlinear[row] for row in rows], self.nonlinear_source(rows[0])
        return partial(NonlinearPricer, backend, name, own, source, self._start[block.cols])

    def nonlinear_source(self, row: int) -> str:
        from pyomo_dw.model.components import describe

        return f"The {describe(self._compiled.constraints[row])}"

    def _check_nonlinear(self, row: int, backend: Any, where: str) -> None:
        if backend is None or backend.is_linear:
            state = "none is set for it" if backend is None else f"{backend.name} is linear"
            raise InputError(
                f"{self.nonlinear_source(row)}{where} is nonlinear, so it needs a nonlinear "
                f"solver, and {state}. Set the option `pricing_solver` to one, such as 'scip'."
            )


def _function(value: Any) -> Any:
    if not callable(value):
        raise InputError(
            f"pricing_function must be a function, or a dict of them by block, not {value!r}."
        )
    return value
