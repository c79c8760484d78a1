"""Write the master and the subproblems as Pyomo components, in the user's own sense.

Rows and variables are indexed by the names that they have in the user's model.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import (
    Binary,
    Constraint,
    Integers,
    NonNegativeReals,
    Objective,
    Param,
    Reals,
    Set,
    Suffix,
    Var,
)
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.plugins.transformation.form import Column, Form


def build_master(master: Any, form: Form) -> None:
    """An LP without columns. Artificial variables make it feasible all the same."""
    linking, blocks = form.linking, range(len(form.block_cols))
    variables = _add_variables(master, form, form.master_cols, relax=True)
    master.weights = Var(AnyIndex, dense=False, domain=NonNegativeReals)
    master.rows = Set(initialize=form.linking_names, dimen=1)
    master.shortfall = Var(_with_side(form, linking.row_lower), domain=NonNegativeReals)
    master.excess = Var(_with_side(form, linking.row_upper), domain=NonNegativeReals)
    master.no_column = Var(blocks, domain=NonNegativeReals)
    master.penalty = Param(initialize=form.penalty(), mutable=True, domain=NonNegativeReals)

    master.linking = Constraint(master.rows)
    bodies = _bodies(linking.matrix[:, form.master_cols], variables)
    for i, (name, body) in enumerate(zip(form.linking_names, bodies, strict=True)):
        if name in master.shortfall:
            body += master.shortfall[name]
        if name in master.excess:
            body -= master.excess[name]
        master.linking[name] = _relation(linking.row_lower[i], body, linking.row_upper[i])
    master.convexity = Constraint(blocks)
    for k in blocks:
        master.convexity[k] = master.no_column[k] == 1

    artificials = [*master.shortfall.values(), *master.excess.values(), *master.no_column.values()]
    cost = _linear(form.sign * linking.cost[form.master_cols], variables)
    cost += form.sign * form.problem.offset + form.sign * master.penalty * sum(artificials)
    master.objective = Objective(expr=cost, sense=form.sign)
    master.dual = Suffix(direction=Suffix.IMPORT)


def build_subproblem(dw: Any, form: Form, k: int) -> None:
    """Its objective is the reduced cost of a column, at the prices on `dw`."""
    subproblem, block, cols = dw.subproblems[k], form.block(k), form.block_cols[k]
    variables = _add_variables(subproblem, form, cols, relax=False)
    if not variables:  # the user fixed them all, and solvers refuse a model without any
        subproblem.placeholder = Var(bounds=(0, 0))
    some_variable = variables[0] if variables else subproblem.placeholder

    names = [form.row_names[i] for i in form.block_rows[k]]
    subproblem.rows = Set(initialize=names, dimen=1)
    subproblem.constraints = Constraint(subproblem.rows)
    for i, body in enumerate(_bodies(block.matrix, variables)):
        if not body.nargs():
            body = MonomialTermExpression((0.0, some_variable))  # Pyomo wants one in every row
        if math.isfinite(block.row_lower[i]) or math.isfinite(block.row_upper[i]):
            relation = _relation(block.row_lower[i], body, block.row_upper[i])
            subproblem.constraints[names[i]] = relation

    usage = form.linking.matrix[:, cols]
    used = np.flatnonzero(np.diff(usage.indptr))
    cost = _linear(form.sign * block.cost, variables) if variables else some_variable
    for i, body in zip(used.tolist(), _bodies(usage[used], variables), strict=True):
        cost -= dw.prices[form.linking_names[i]] * body
    subproblem.objective = Objective(expr=cost - dw.convexity_prices[k], sense=form.sign)


def add_weight(master: Any, form: Form, column: Column, number: int) -> Any:
    """Enter a column in the objective and the rows, and return its weight."""
    k, cols, linking = column.block, form.block_cols[column.block], form.linking
    weight = master.weights[k, number]
    if cost := float(linking.cost[cols] @ column.values):
        master.objective.expr = master.objective.expr + form.sign * cost * weight
    usage = linking.matrix[:, cols] @ column.values
    for i in np.flatnonzero(usage):
        row = master.linking[form.linking_names[i]]
        body = row.body + float(usage[i]) * weight
        row.set_value(_relation(linking.row_lower[i], body, linking.row_upper[i]))
    if not column.ray:
        master.convexity[k].set_value(master.convexity[k].body + weight == 1)
        master.no_column[k].setub(0)
    return weight


def _add_variables(block: Any, form: Form, cols: Ints, relax: bool) -> list[Any]:
    problem = form.problem
    block.columns = Set(initialize=form.names(cols), dimen=1)
    block.variables = Var(block.columns)
    variables = list(block.variables.values())
    for variable, j in zip(variables, cols, strict=True):
        lower, upper = float(problem.lower[j]), float(problem.upper[j])
        whole = Binary if (lower, upper) == (0, 1) else Integers
        variable.domain = whole if problem.integer[j] and not relax else Reals
        variable.bounds = lower, upper
        # A solver gives no value to a variable that the objective and the rows leave out.
        variable.set_value(min(max(0.0, lower), upper), skip_validation=True)
    return variables


def _with_side(form: Form, sides: Floats) -> list[str]:
    return [form.linking_names[i] for i in np.flatnonzero(np.isfinite(sides))]


def _linear(coefficients: Floats, variables: list[Any]) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(pair) for pair in pairs if pair[0]])


def _bodies(matrix: csr_array, variables: list[Any]) -> Iterator[Any]:
    for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        yield _linear(matrix.data[start:end], [variables[j] for j in matrix.indices[start:end]])


def _relation(lower: float, body: Any, upper: float) -> Any:
    if lower == upper:
        return body == float(upper)
    sides = [float(side) if math.isfinite(side) else None for side in (lower, upper)]
    return sides[0], body, sides[1]
