"""A `Problem` together with the way back to the Pyomo model it came from."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from pyomo.core.base.component_namer import name_repr
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager
from scipy.sparse import csc_array

from pyomo_dw.model.nonlinear import NonlinearRow
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.model.rows import Table
from pyomo_dw.model.sos import Encoded


@dataclass(eq=False)
class Compiled:
    problem: Problem
    sign: int  # the user's objective is `sign` times the problem's: -1 when they maximise
    objective: Any  # the user's active objective, or `NoObjective`
    variables: list[Any]  # per column: the user's variable, or None for one we added
    constraints: list[Any]  # per row: the user's constraint, SOS or disjunction it stands for
    bundle: Ints  # per row: rows with one number encode one SOS or disjunction; -1 for the rest
    booleans: dict[int, Any] = field(default_factory=dict)  # column -> the user's BooleanVar
    nonlinear: dict[int, NonlinearRow] = field(default_factory=dict)  # by row
    hessian: csc_array | None = None  # Q, where the objective has a convex `x @ Q @ x / 2` too
    table: Table | None = None  # these two spare the next compilation what has not changed
    encoded: Encoded | None = None

    def row_names(self) -> list[str]:
        """A unique name per row: the file's own for a model from `read_model`."""
        return self._row_names

    def col_names(self) -> list[str]:
        """A unique name per column, stable between compilations of the same model."""
        return self._col_names

    @cached_property
    def _row_names(self) -> list[str]:
        return unique(_names(self.constraints))

    @cached_property
    def _col_names(self) -> list[str]:
        sources = list(self.variables)
        added = [j for j, variable in enumerate(sources) if variable is None]
        if not added:
            return unique(_names(sources))
        # An added column takes its name from the first row it is in.
        entries = self.problem.matrix.tocsc()
        for j in added:
            rows = entries.indices[entries.indptr[j] : entries.indptr[j + 1]]
            owner = self.constraints[rows[0]] if len(rows) else self.objective
            sources[j] = self.booleans.get(j, owner)
        names = _names(sources)
        for j in added:
            names[j] += "" if j in self.booleans else "~aux"
        return unique(names)

    def current_values(self) -> Floats:
        """The values now on the model, per column; NaN where there is none."""
        values = [None if variable is None else variable.value for variable in self.variables]
        for j, boolean in self.booleans.items():
            if values[j] is None:
                values[j] = boolean.value
        return np.array(values, dtype=float)

    def solution(self, x: Floats) -> list[tuple[Any, float]]:
        """Each of the user's variables with its value in `x`."""
        values = (np.where(self.problem.integer, np.round(x), x) + 0.0).tolist()
        return [pair for pair in zip(self.variables, values, strict=True) if pair[0] is not None]

    def load(self, x: Floats) -> None:
        """Put `x` on the user's variables, indicator and Boolean variables included."""
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self.solution(x):
            variable.set_value(value, skip_validation=True)
        for j, boolean in self.booleans.items():
            boolean.set_value(bool(x[j] > 0.5))
        StaleFlagManager.mark_all_as_stale(delayed=True)


def _names(components: list[Any]) -> list[str]:
    """Each `name`, without spelling out a family or an index more than once."""
    families: dict[int, str] = {}
    spelled = lru_cache(maxsize=None, typed=True)(name_repr)
    names = []
    for component in components:
        index = component.index() if type(component) in (VarData, ConstraintData) else None
        # A component that was deleted since it was compiled has no family.
        family = None if index is None else component.parent_component()
        if family is None or (type(index) is tuple and len(index) < 2):
            names.append(component.name)
            continue
        if id(family) not in families:
            families[id(family)] = family.name
        text = ",".join(map(spelled, index)) if type(index) is tuple else spelled(index)
        names.append(f"{families[id(family)]}[{text}]")
    return names


def unique(names: list[str]) -> list[str]:
    """Number the names that occur more than once: `a~1`, `a~2`."""
    counts = Counter(names)
    if len(counts) == len(names):
        return names
    last: Counter[str] = Counter()
    for i, name in enumerate(names):
        if counts[name] > 1:
            while names[i] in counts:
                last[name] += 1
                names[i] = f"{name}~{last[name]}"
    return names
