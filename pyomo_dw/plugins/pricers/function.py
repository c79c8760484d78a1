"""Price a block with the user's own function, and check all that it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.components import describe
from pyomo_dw.model.problem import TOLERANCE, Floats
from pyomo_dw.plugins.pricers.proof import beats, combined, is_proved, least_cost
from pyomo_dw.plugins.pricers.solver import local_rows
from pyomo_dw.plugins.pricers.thread import in_turn
from pyomo_dw.pricing.protocol import Block, Priced, Pricer, Request
from pyomo_dw.structure.region import Pair


@dataclass(frozen=True, eq=False)
class Subproblem:
    """What a `pricing_function` gets: minimise the sum of `costs[v] * v` over one block.

    It returns a list of solutions, or a tuple of that list and a lower bound on the sum. A
    solution maps variables, or their names, to values; those left out are zero.
    """

    name: str
    number: int  # the block's place in `Decomposition.blocks`
    variables: list[Any]
    costs: Mapping[Any, float]  # objective less prices, negated if the model maximises
    bounds: Mapping[Any, tuple[float, float]]  # after branching; infinite where there is none
    together: list[tuple[Any, Any]]  # pairs of binaries that must be equal
    apart: list[tuple[Any, Any]]  # pairs of binaries that cannot both be one
    exact: bool  # False when a quick guess will do, and a bound is of no use
    time_left: float  # seconds; infinite without a time limit


class FunctionPricer:
    """The function answers first, and `exact` proves what it leaves open."""

    def __init__(
        self,
        function: Callable[[Subproblem], Any],
        compiled: Compiled,
        block: Block,
        name: str,
        exact: Pricer,
    ) -> None:
        self.name = "pricing_function"
        self._function, self._exact = function, exact
        self._compiled, self._block, self._name = compiled, block, name
        self._all = [compiled.variables[col] for col in block.cols.tolist()]
        self._is_own = np.array([variable is not None for variable in self._all], dtype=bool)
        self._variables = [variable for variable in self._all if variable is not None]
        self._place = {id(v): j for j, v in enumerate(self._all) if v is not None}
        # The engine has tightened the block's bounds; to break those is no fault of the function.
        lower, upper = compiled.problem.lower[block.cols], compiled.problem.upper[block.cols]
        self._problem = replace(block.problem, lower=lower, upper=upper)
        self._nonlinear = {
            row: local_rows([compiled.nonlinear[row]], replace(block, problem=self._problem))
            for row in block.rows.tolist()
            if row in compiled.nonlinear
        }

    def price(self, request: Request, clock: Clock) -> Priced:
        solutions, bound = in_turn(lambda: self._call(request, clock), clock) or ([], -math.inf)
        found = (self._point(solution, request, clock) for solution in solutions)
        points = [x for x in found if x is not None and request.admits(x)]
        # A cost on a column that we added, as for a nonlinear objective, is hidden from it.
        bound = -math.inf if request.cost[~self._is_own].any() else bound * self._block.cost_scale
        self._check_bound(bound, request, points)
        work = 1e-4 + 1e-5 * len(self._all)
        priced = Priced(min(bound, least_cost(request, points)), points, work=work)
        if not request.exact or is_proved(request, priced) or clock.expired():
            return priced
        priced = combined(priced, self._exact.price, request, clock)
        self._check_bound(bound, request, priced.points)
        if priced.rays and bound > -math.inf:
            raise self._error("returned a bound, but the block is unbounded at these costs")
        return priced

    def _call(self, request: Request, clock: Clock) -> tuple[list[Any], float]:
        try:
            answer = self._function(self._subproblem(request, clock))
            solutions, bound = answer if _has_bound(answer) else (answer, None)
            if isinstance(solutions, Mapping):
                solutions = [solutions]
            elif isinstance(solutions, Iterable):
                solutions = list(solutions)  # a generator is the user's code too
        except Exception as error:
            error.add_note(f"Raised by the pricing_function of block '{self._name}'.")
            raise
        if not isinstance(solutions, list | None):
            raise self._error(f"returned {answer!r}. Return solutions, or (solutions, bound)")
        if bound is not None and math.isnan(bound):
            raise self._error("returned the bound NaN. Return a number, or no bound")
        return solutions or [], -math.inf if bound is None else float(bound)

    def _subproblem(self, request: Request, clock: Clock) -> Subproblem:
        own, variables = self._is_own, self._variables
        costs = (request.cost[own] / self._block.cost_scale).tolist()
        bounds = zip(request.lower[own].tolist(), request.upper[own].tolist(), strict=True)
        return Subproblem(
            self._name,
            self._block.index,
            list(variables),
            ComponentMap(zip(variables, costs, strict=True)),
            ComponentMap(zip(variables, bounds, strict=True)),
            self._pairs(request.together),
            self._pairs(request.apart),
            request.exact,
            clock.remaining(),
        )

    def _pairs(self, pairs: tuple[Pair, ...]) -> list[tuple[Any, Any]]:
        own = self._is_own
        return [(self._all[i], self._all[j]) for i, j in pairs if own[i] and own[j]]

    # From a solution to a checked column

    def _point(self, solution: Any, request: Request, clock: Clock) -> Floats | None:
        x = self._read(solution)
        self._check_variables(x)
        x = np.where(self._problem.integer, np.round(x), x)
        self._check_rows(x)
        return x if self._is_own.all() else self._completed(x, request, clock)

    def _read(self, solution: Any) -> Floats:
        x = np.zeros(len(self._all))
        try:
            items = solution.items() if isinstance(solution, Mapping) else solution
            entries = [(key, float(value)) for key, value in items]
        except (TypeError, ValueError) as error:
            raise self._error(
                f"returned a solution that cannot be read ({error}). Return a list of solutions, "
                "each a ComponentMap, a dict by name, or a list of (variable, number) pairs"
            ) from error
        for key, value in entries:
            j = self._by_name.get(key) if isinstance(key, str) else self._place.get(id(key))
            if j is not None:
                x[j] = value
            elif not (getattr(key, "fixed", False) and key.value == value):
                shown = getattr(key, "name", key)
                raise self._error(f"returned a value for {shown!r}, not a variable of this block")
        return x

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {variable.name: self._place[id(variable)] for variable in self._variables}

    def _check_variables(self, x: Floats) -> None:
        problem = self._problem
        for j in np.flatnonzero(~np.isfinite(x))[:1]:
            raise self._error(f"set {describe(self._all[j])} to {x[j]}. Return finite numbers")
        outside = np.abs(x - x.clip(problem.lower, problem.upper)) > TOLERANCE + 1e-9 * np.abs(x)
        for j in np.flatnonzero(outside & self._is_own)[:1]:
            bounds = f"[{problem.lower[j]:g}, {problem.upper[j]:g}]"
            raise self._error(f"set {describe(self._all[j])} to {x[j]:.9g}, outside {bounds}")
        for j in np.flatnonzero(problem.integer & (np.abs(x - np.round(x)) > TOLERANCE))[:1]:
            raise self._error(f"set {describe(self._all[j])}, an integer, to {x[j]:.9g}")

    def _check_rows(self, x: Floats) -> None:
        """Of the rows that hold the user's variables alone."""
        problem, sizes = self._problem, abs(self._problem.matrix)
        activity, is_plain = problem.matrix @ x, sizes @ ~self._is_own == 0
        excess = np.maximum(problem.row_lower - activity, activity - problem.row_upper)
        broken = is_plain & (excess > TOLERANCE + 1e-9 * (sizes @ np.abs(x)))
        for i, row in enumerate(self._block.rows.tolist()) if self._nonlinear else ():
            if is_plain[i] and row in self._nonlinear:
                broken[i] = not self._nonlinear[row].satisfied(x)
        for row in self._block.rows[broken][:1]:
            source = describe(self._compiled.constraints[row])
            raise self._error(f"returned a solution that breaks {source}: {self._spell(x)}")

    def _completed(self, x: Floats, request: Request, clock: Clock) -> Floats | None:
        """Add the columns that stand for SOS constraints, disjunctions or a nonlinear objective."""
        own, problem = self._is_own, self._problem
        lower, upper = np.where(own, x, problem.lower), np.where(own, x, problem.upper)
        narrowed = np.where(own, x, request.lower), np.where(own, x, request.upper)
        priced = self._exact.price(Request(request.cost, *narrowed), clock)
        if priced.points:
            return min(priced.points, key=lambda point: float(request.cost @ point))
        # Branching on the added columns may be all that rules it out.
        if self._exact.price(Request(request.cost, lower, upper), clock).bound == math.inf:
            rows = self._block.rows[abs(problem.matrix) @ ~own > 0]
            sources = dict.fromkeys(describe(self._compiled.constraints[row]) for row in rows)
            names = " or ".join(list(sources)[:3]) + (" or another" if len(sources) > 3 else "")
            raise self._error(f"returned a solution that breaks {names}: {self._spell(x)}")
        return None

    def _check_bound(self, bound: float, request: Request, points: list[Floats]) -> None:
        least, scale = least_cost(request, points), self._block.cost_scale
        if beats(least, bound):
            best = min((*request.known, *points), key=lambda x: float(request.cost @ x))
            raise self._error(
                f"returned the bound {bound / scale:.9g}, but a solution costs {least / scale:.9g}"
                f": {self._spell(best)}. Return a lower bound on the least cost, or no bound"
            )

    def _spell(self, x: Floats) -> str:
        nonzero = np.flatnonzero((x != 0) & self._is_own)
        shown = ", ".join(f"{self._all[j].name}={x[j]:.9g}" for j in nonzero[:8])
        return shown + (", ..." if len(nonzero) > 8 else "") if shown else "all variables zero"

    def _error(self, text: str) -> InputError:
        return InputError(f"The pricing_function of block '{self._name}' {text}.")


def _has_bound(answer: Any) -> bool:
    is_pair = isinstance(answer, tuple) and len(answer) == 2
    return is_pair and (answer[1] is None or isinstance(answer[1], Real))
