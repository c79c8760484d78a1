"""`model.dw`: the master, the subproblems, and the steps of column generation between them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    Integers,
    NonNegativeIntegers,
    NonNegativeReals,
    Param,
    Reals,
    Suffix,
    value,
)
from pyomo.core.base.block import ScalarBlock

from pyomo_dw.errors import InputError
from pyomo_dw.model.problem import TOLERANCE, Floats
from pyomo_dw.plugins.transformation.form import Column, Form, snapped
from pyomo_dw.plugins.transformation.parts import add_weight, build_master, build_subproblem
from pyomo_dw.structure.decomposition import Decomposition


class DantzigWolfe(ScalarBlock):
    """Holds `master`, `subproblems[k]`, `prices`, `convexity_prices` and `decomposition`.

    This block is inactive and its parts are active. So a solver that is given the whole model
    sees the original, and one that is given a part sees that part.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        super().__init__(concrete=True)
        self.decomposition = decomposition
        self._form = form = Form(decomposition)
        self._columns: list[Column] = []  # in the order of `master.weights`
        self._numbers: dict[tuple[int, bytes, bool], int] = {}
        blocks = range(len(form.block_cols))
        self.prices = Param(form.linking_names, initialize=0.0, mutable=True, domain=Reals)
        self.convexity_prices = Param(blocks, initialize=0.0, mutable=True, domain=Reals)
        self.master = Block()
        build_master(self.master, form)
        self.subproblems = Block(blocks)
        for k in blocks:
            build_subproblem(self, form, k)
        self.deactivate()

    def set_prices(self, prices: Mapping[Any, float] | None = None) -> None:
        """Price the subproblems with the duals of the master's last solve.

        Or give `prices`, by linking constraint or its name; all other prices are then zero.
        """
        form, master = self._form, self.master
        if prices is None:
            duals = form.sign * self._duals(master.linking)
            linking = form.sign * form.with_valid_signs(duals)
            convexity = self._duals(master.convexity)
        else:
            linking, convexity = self._given_prices(prices), np.zeros(len(self.subproblems))
        self.prices.store_values(dict(zip(form.linking_names, linking.tolist(), strict=True)))
        self.convexity_prices.store_values(dict(enumerate(convexity.tolist())))

    def reduced_cost(self, k: int) -> float:
        """That of the point now on subproblem `k`: the value of its objective."""
        return float(value(self._subproblem(k).objective))

    def improves(self, k: int) -> bool:
        """Whether the point now on subproblem `k` is a new column that the master would use."""
        column = self._form.checked(k, _values(self._subproblem(k).variables), ray=False)
        if _key(column) in self._numbers:
            return False
        is_first = self.master.no_column[k].ub is None
        return is_first or self._form.sign * self.reduced_cost(k) < -TOLERANCE

    def add_column(
        self, k: int, values: Mapping[Any, float] | None = None, ray: bool = False
    ) -> Any:
        """Add the point now on subproblem `k` to the master, and return the column's weight.

        Or give `values`, by original variable or its name; those left out are zero. With `ray`,
        they are a direction in which the subproblem is unbounded. No column is added twice.
        """
        form, variables = self._form, self._subproblem(k).variables
        x = _values(variables) if values is None else form.values_from(k, values)
        column = form.checked(k, x, ray)
        if (key := _key(column)) not in self._numbers:
            self._numbers[key] = len(self._columns)
            weight = add_weight(self.master, form, column, len(self._columns))
            self._columns.append(column)
            if not self.master.dual.import_enabled():
                weight.domain = _weight_domain(form, column, integer=True)
        return self.master.weights[k, self._numbers[key]]

    def bound(self, proved: Sequence[float]) -> float:
        """The Lagrangian bound on the model's optimum, at the present prices.

        `proved[k]` is the bound that a solver proved on subproblem `k` at these prices.
        """
        form, blocks = self._form, range(len(self.subproblems))
        if len(proved) != len(blocks) or any(proved[k] is None for k in blocks):
            raise InputError(f"Give a proved bound for each of the {len(blocks)} subproblems.")
        subproblems = math.fsum(proved[k] + self.convexity_prices[k].value for k in blocks)
        return subproblems + form.sign * form.master_term(form.sign * _values(self.prices))

    def require_integers(self, integer: bool = True) -> None:
        """Make the master a MIP that picks one column per integer block, or else an LP again."""
        form, master = self._form, self.master
        for weight, column in zip(master.weights.values(), self._columns, strict=True):
            weight.domain = _weight_domain(form, column, integer)
        for variable, j in zip(master.variables.values(), form.master_cols, strict=True):
            variable.domain = Integers if integer and form.problem.integer[j] else Reals
        master.dual.clear()
        master.dual.direction = Suffix.LOCAL if integer else Suffix.IMPORT  # a MIP has no duals

    def load_solution(self) -> bool:
        """Put the master's solution on the original variables, and say if it is feasible there.

        A mix of columns can leave integer variables fractional. They are loaded as they are.
        """
        form, compiled = self._form, self._form.compiled
        self._check_solved()
        x = np.zeros(form.problem.n_cols)
        x[form.master_cols] = _values(self.master.variables)
        for weight, column in zip(self.master.weights.values(), self._columns, strict=True):
            x[form.block_cols[column.block]] += (weight.value or 0.0) * column.values
        x = snapped(form.problem, x)[: compiled.problem.n_cols]
        compiled.load(x)
        for j in np.flatnonzero(compiled.problem.integer & (x != np.round(x))).tolist():
            if j in compiled.booleans:
                compiled.booleans[j].set_value(None)
            if compiled.variables[j] is not None:
                compiled.variables[j].set_value(float(x[j]), skip_validation=True)
        return compiled.problem.is_feasible(x)

    def _subproblem(self, k: int) -> Any:
        if k not in self.subproblems:
            raise InputError(
                f"There is no subproblem {k}: they are numbered 0 to {len(self.subproblems) - 1}."
            )
        return self.subproblems[k]

    def _duals(self, rows: Any) -> Floats:
        if not len(self.master.dual):
            raise InputError(
                "The master has no duals. Solve it as an LP first, with a solver that returns them."
            )
        # Some solvers report only the duals that are not zero.
        return np.array([self.master.dual.get(row, 0.0) for row in rows.values()], dtype=float)

    def _given_prices(self, given: Mapping[Any, float]) -> Floats:
        form = self._form
        position: dict[Any, int] = {name: i for i, name in enumerate(form.linking_names)}
        position |= {id(row): i for i, row in enumerate(self.master.linking.values())}
        originals = form.compiled.constraints
        position |= {
            id(originals[row]): i for i, row in enumerate(form.linking_rows) if row < len(originals)
        }
        prices = np.zeros(len(form.linking_rows))
        for key, price in given.items():
            i = position.get(key if isinstance(key, str) else id(key))
            if i is None:
                raise InputError(f"'{key}' is not a linking constraint, so it has no price.")
            if not math.isfinite(price):
                raise InputError(f"The price of '{key}' is {price}. Give a finite number.")
            prices[i] = price
        return prices

    def _check_solved(self) -> None:
        master = self.master
        for k, artificial in master.no_column.items():
            if artificial.value is None:
                raise InputError("The master has no solution to load. Solve it first.")
            if artificial.value > TOLERANCE:
                raise InputError(
                    f"The master's solution has no column of subproblem {k}. "
                    "Add one, and solve the master again."
                )
        for name, artificial in (*master.shortfall.items(), *master.excess.items()):
            if (artificial.value or 0.0) > TOLERANCE:
                raise InputError(
                    f"The master's solution misses '{name}' by {artificial.value:g}. "
                    "Add more columns or raise master.penalty, unless the model is infeasible."
                )


def _values(component: Any) -> Floats:
    return np.array([member.value for member in component.values()], dtype=float)


def _key(column: Column) -> tuple[int, bytes, bool]:
    return column.block, column.values.tobytes(), column.ray


def _weight_domain(form: Form, column: Column, integer: bool) -> Any:
    """Any mix of the columns of a block without integer variables is feasible."""
    has_integers = form.problem.integer[form.block_cols[column.block]].any()
    return NonNegativeIntegers if integer and has_integers else NonNegativeReals
