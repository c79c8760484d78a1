"""The Pyomo model of an LP or MPS file.

One indexed component holds all columns and one all rows: that builds many times faster than a
component per name. Their members answer to the file's names all the same.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import ConcreteModel, Objective, Set, SOSConstraint, maximize, minimize
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.base.set import Binary, Integers, Reals
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
    RangedExpression,
)

from pyomo_dw.model.compiled import unique
from pyomo_dw.model.files.sections import FileSet
from pyomo_dw.model.problem import Problem


class _Column(VarData):
    __slots__ = ()

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return str(self._index)


class _Row(ConstraintData):
    __slots__ = ()

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return str(self._index)


class _Columns(IndexedVar):
    _ComponentDataClass = _Column


class _Rows(IndexedConstraint):
    _ComponentDataClass = _Row


class FileModel(ConcreteModel):
    """Has `variables[name]`, `constraints[name]` and `objective`."""

    def find_component(self, label_or_component: Any) -> Any:
        """Also finds a column, or else a row, by its name in the file."""
        if isinstance(label_or_component, str):
            for family in (self.component("variables"), self.component("constraints")):
                if family is not None and label_or_component in family:
                    return family[label_or_component]
        return super().find_component(label_or_component)

    def columns(self) -> list[Any]:
        """The file's variables, those that no row uses included."""
        family = self.component("variables")
        return [] if family is None else list(family.values())


def build_model(
    name: str, problem: Problem, maximise: bool, row_names: list[str], col_names: list[str]
) -> FileModel:
    """`problem` holds the costs as the file gives them, whatever the sense."""
    model = FileModel(name=name)
    model.column_names = Set(initialize=col_names, dimen=1)
    model.row_names = Set(initialize=row_names, dimen=1)
    model.variables = _Columns(model.column_names)
    columns = model.columns()
    lower, upper, integer = problem.lower.tolist(), problem.upper.tolist(), problem.integer.tolist()
    shared: dict[float, float] = {}  # compiling knows equal bounds by their identity
    for variable, low, up, integral in zip(columns, lower, upper, integer, strict=True):
        # The public setters cost more than all the rest of reading; these values are valid.
        variable._domain = (Binary if (low, up) == (0, 1) else Integers) if integral else Reals
        variable._lb = None if low == -math.inf else shared.setdefault(low, low)
        variable._ub = None if up == math.inf else shared.setdefault(up, up)

    costs = zip(problem.cost.tolist(), columns, strict=True)
    terms = [MonomialTermExpression(pair) for pair in costs if pair[0]]
    total = LinearExpression(terms + [problem.offset] if problem.offset or not terms else terms)
    model.objective = Objective(expr=total, sense=maximize if maximise else minimize)

    matrix = problem.matrix
    entries = zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
    terms = [columns[j] if a == 1 else MonomialTermExpression((a, columns[j])) for a, j in entries]
    ends = matrix.indptr.tolist()
    lower, upper = problem.row_lower.tolist(), problem.row_upper.tolist()
    model.constraints = rows = _Rows(model.row_names)
    for i, row_name in enumerate(row_names):
        # Pyomo wants a variable in every constraint, so an empty row gets one, times zero.
        body = terms[ends[i] : ends[i + 1]] or [MonomialTermExpression((0.0, columns[0]))]
        rows[row_name] = _relation(lower[i], LinearExpression(body), upper[i])
    return model


def add_sets(model: FileModel, sets: list[FileSet]) -> None:
    """Add `sos1[name]` and `sos2[name]`, where there are such sets."""
    for level in (1, 2):
        chosen = [sos for sos in sets if sos.level == level and sos.weights]
        members = {}
        for name, sos in zip(unique([sos.name for sos in chosen]), chosen, strict=True):
            ordered = sorted(sos.weights, key=sos.weights.__getitem__)
            members[name] = [model.variables[column] for column in ordered]
        if members:
            family = SOSConstraint(list(members), rule=_Members(members), sos=level)
            model.add_component(f"sos{level}", family)


class _Members(dict):
    """A rule that, unlike a closure, follows its model into a clone or a pickle."""

    def __call__(self, model: Any, name: str) -> list[Any]:
        return self[name]


def _relation(lower: float, body: Any, upper: float) -> Any:
    if lower == upper:
        return EqualityExpression((body, upper))
    if lower == -math.inf:
        return InequalityExpression((body, upper), False)
    if upper == math.inf:
        return InequalityExpression((lower, body), False)
    return RangedExpression((lower, body, upper), (False, False))
