"""Put a solution, its duals and its reduced costs on the user's model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core import Suffix, TraversalStrategy
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator

from pyomo_dw.errors import warn
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.components import NoObjective
from pyomo_dw.model.expressions import number
from pyomo_dw.model.problem import Floats
from pyomo_dw.report.summary import by_constraint
from pyomo_dw.search.result import Result, Status

SUFFIXES = ("dual", "rc", "slack")
_ONLY_LPS = "Duals and reduced costs exist only for a linear program solved to optimality."


class _NoSolution(NoSolutionError, NoFeasibleSolutionError):
    """Pyomo's solvers raise one or the other, and scripts catch what theirs raises."""


def import_suffixes(model: Any) -> dict[str, Any]:
    if isinstance(model, IBlock):
        return {s.storage_key: s for s in import_suffix_generator(model, descend_into=False)}
    if not hasattr(model, "component_map"):
        return {}  # what is not a model at all gets its error from the compiler
    order = TraversalStrategy.BreadthFirstSearch
    found = list(model.component_objects(Suffix, active=True, descent_order=order))
    # Of several with one name, the outermost is filled, as by Pyomo's own solvers.
    return {suffix.local_name: suffix for suffix in reversed(found) if suffix.import_enabled()}


class Loader(SolutionLoader):
    """`compiled` is None if the solve was stopped while compiling."""

    def __init__(self, model: Any, compiled: Compiled | None, result: Result) -> None:
        self._pyomo_model, self.compiled, self._result = model, compiled, result
        self.has_duals = result.duals is not None and result.status is Status.OPTIMAL
        self.has_objective = compiled is None or not isinstance(compiled.objective, NoObjective)

    def get_number_of_solutions(self) -> int:
        return int(self._result.x is not None)

    def values(self) -> list[tuple[Any, Any]]:
        """Each variable with its value, Boolean ones included."""
        compiled, x = self._solved()
        booleans = [(boolean, bool(x[j] > 0.5)) for j, boolean in compiled.booleans.items()]
        return compiled.solution(x) + booleans

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        values = ComponentMap(self.values())
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        compiled, x = self._solved()
        if vars_to_load is None:
            compiled.load(x)
        else:
            super().load_vars(vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        compiled, duals = self._duals(NoDualsError, "duals")
        found = dict(by_constraint(compiled, duals, np.arange(len(duals))).items())
        return found if cons_to_load is None else {c: found.get(c, 0.0) for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        compiled, duals = self._duals(NoReducedCostsError, "reduced costs")
        slope = compiled.problem.cost
        if compiled.hessian is not None:
            slope = slope + compiled.hessian @ self._result.x
        costs = compiled.sign * (slope - duals @ compiled.problem.matrix)
        found = ComponentMap(compiled.solution(costs))
        if vars_to_load is None:
            return found
        return ComponentMap((v, found.get(v, 0.0)) for v in vars_to_load)

    def get_slacks(self) -> dict[Any, float]:
        """Right-hand side minus body. For a range, as in Pyomo, that is the farther side."""
        compiled, x = self._solved()
        problem = compiled.problem
        activity = problem.matrix @ x
        lower, upper = problem.row_lower - activity, problem.row_upper - activity
        for i, row in compiled.nonlinear.items():
            body = number(row.expression(np.clip(x, problem.lower, problem.upper).tolist()))
            lower[i], upper[i] = row.lower - body, row.upper - body
        from_lower = np.isinf(upper) | (np.isfinite(lower) & (-lower >= upper))
        slacks = (np.where(from_lower, lower, upper) + 0.0).tolist()
        rows = zip(compiled.constraints, slacks, compiled.bundle.tolist(), strict=True)
        return {c: s for c, s, bundle in rows if bundle < 0 and c is not compiled.objective}

    def warn_of_unfilled(self, suffixes: Iterable[str]) -> None:
        for name in suffixes if self._result.x is not None else ():
            if name not in SUFFIXES:
                warn(f"The suffix '{name}' stays empty: dw fills only {', '.join(SUFFIXES)}.")
            elif name != "slack" and not self.has_duals:
                warn(f"The suffix '{name}' stays empty. {_ONLY_LPS} See solver.report.prices.")

    def load_import_suffixes(self) -> None:
        getters: dict[str, Callable[[], Any]] = {"slack": self.get_slacks}
        if self.has_duals:
            getters |= {"dual": self.get_duals, "rc": self.get_reduced_costs}
        for name, suffix in import_suffixes(self._pyomo_model).items():
            suffix.clear()
            if name in getters:
                suffix.update(getters[name]())

    def _solved(self) -> tuple[Compiled, Floats]:
        if self.compiled is None or self._result.x is None:
            raise _NoSolution(
                f"There is no solution to load ({self._result.status.value}): the solver does not "
                "currently have a valid solution. "
                "Pass load_solutions=False and look at the termination condition."
            )
        return self.compiled, self._result.x

    def _duals(self, error: type[Exception], what: str) -> tuple[Compiled, Floats]:
        if self.compiled is None or self._result.duals is None or not self.has_duals:
            raise error(f"The solver does not currently have valid {what}. {_ONLY_LPS}")
        return self.compiled, self._result.duals
