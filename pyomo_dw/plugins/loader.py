"""Put a solution, its duals and its reduced costs on the user's model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Floats
from pyomo_dw.report.summary import by_constraint
from pyomo_dw.search.result import Result, Status

_ONLY_LPS = "Duals and reduced costs exist only for a linear program solved to optimality."


def import_suffixes(model: Any) -> dict[str, Any]:
    if isinstance(model, IBlock):
        return {s.storage_key: s for s in import_suffix_generator(model, descend_into=False)}
    # What is not a model at all gets its error from the compiler.
    return dict(active_import_suffix_generator(model)) if hasattr(model, "component_map") else {}


class Loader(SolutionLoader):
    """`compiled` is None if the solve was stopped while compiling."""

    def __init__(self, model: Any, compiled: Compiled | None, result: Result) -> None:
        self._pyomo_model, self.compiled, self._result = model, compiled, result
        self.has_duals = result.duals is not None and result.status is Status.OPTIMAL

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
        compiled, duals = self._duals(NoDualsError)
        found = dict(by_constraint(compiled, duals, np.arange(len(duals))).items())
        return found if cons_to_load is None else {c: found.get(c, 0.0) for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        compiled, duals = self._duals(NoReducedCostsError)
        costs = compiled.sign * (compiled.problem.cost - duals @ compiled.problem.matrix)
        found = ComponentMap(compiled.solution(costs))
        if vars_to_load is None:
            return found
        return ComponentMap((v, found.get(v, 0.0)) for v in vars_to_load)

    def load_import_suffixes(self) -> None:
        getters = {"dual": self.get_duals, "rc": self.get_reduced_costs}
        for name, suffix in import_suffixes(self._pyomo_model).items():
            suffix.clear()
            if name in getters and self.has_duals:
                suffix.update(getters[name]())

    def _solved(self) -> tuple[Compiled, Floats]:
        if self.compiled is None or self._result.x is None:
            raise NoSolutionError(
                f"There is no solution to load ({self._result.status.value}). "
                "Pass load_solutions=False and look at the termination condition."
            )
        return self.compiled, self._result.x

    def _duals(self, error: type[Exception]) -> tuple[Compiled, Floats]:
        if self.compiled is None or self._result.duals is None or not self.has_duals:
            raise error(_ONLY_LPS)
        return self.compiled, self._result.duals
