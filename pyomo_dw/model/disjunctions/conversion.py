"""Reformulate disjunctions, logic and piecewise functions on a copy of the model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ  # noqa: F401 (registers the transformations)
from pyomo.common.errors import PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.core import (
    Block,
    BooleanVar,
    Constraint,
    Expression,
    LogicalConstraint,
    NonNegativeIntegers,
    Objective,
    SOSConstraint,
    TransformationFactory,
    Var,
)
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.components import active, describe, needs_reformulation, one_line
from pyomo_dw.model.disjunctions import logic
from pyomo_dw.model.disjunctions.big_m import supply_bounds

_EVERYWHERE = (Block, Disjunct)
_TRACED = (Var, BooleanVar, Constraint, SOSConstraint, Objective, LogicalConstraint, Disjunction)


class Reformulation:
    """`model` is an algebraic copy of the user's model; the methods lead back to theirs."""

    def __init__(self, original: Any, gdp: str, nonlinear: bool, clock: Clock) -> None:
        self._clock = clock
        root, memo = original.model() or original, dict[int, Any]()
        copy = root.clone(memo)  # all of it: a block may use variables from outside itself
        self.model = copy if root is original else memo[id(original)]
        clock.check()
        kinds = (*_TRACED, PiecewiseLinearFunction)
        traced = list(root.component_data_objects(kinds, descend_into=_EVERYWHERE))
        self.booleans = [memo[id(c)] for c in traced if c.ctype is BooleanVar]
        # Each entry keeps its copy alive, so that the id cannot pass to a new component.
        self._originals = {id(memo[id(c)]): (c, memo[id(c)]) for c in traced}
        self._owners: dict[int, tuple[Any, int]] = {}  # by id: the user's component, and a bundle
        self._bundles = 0
        needs_reformulation(self.model, _EVERYWHERE)  # refuses what is not supported
        # Each step walks all blocks, and every disjunct is one: skip those with nothing to do.
        present = {c.ctype for c in traced}
        if SOSConstraint in present:
            self._refuse_sets_in_disjuncts()
        if PiecewiseLinearFunction in present:
            self._replace_piecewise_functions()
        for boolean in self.booleans:
            logic.check_fixed(boolean)
        if LogicalConstraint in present:
            self._replace_logic()
        self._replace_disjunctions(gdp, nonlinear)

    def original(self, component: Any) -> Any:
        """The user's component behind one of the copy's, or None if it was added."""
        return self._originals.get(id(component), (None,))[0]

    def source(self, constraint: Any) -> tuple[Any, int]:
        """The user's component that a constraint of the copy stands for, and its bundle."""
        if (original := self.original(constraint)) is not None:
            return original, -1
        # A hull row sits on a block that many disjunctions share; its last terms tell whose it is.
        owner = self._owner(constraint)
        terms = [] if owner else reversed(list(identify_variables(constraint.expr)))
        return owner or [found for found in map(self._owner, terms) if found][0]

    def _owner(self, component: Any) -> tuple[Any, int] | None:
        while component is not None and id(component) not in self._owners:
            component = component.parent_block()
        return self._owners.get(id(component))

    def _new_owner(self, component: Any) -> tuple[Any, int]:
        self._bundles += 1
        return self.original(component), self._bundles - 1

    def _all(self, ctype: Any) -> list[Any]:
        return list(self.model.component_data_objects(ctype, active=True, descend_into=_EVERYWHERE))

    def _refuse_sets_in_disjuncts(self) -> None:
        for disjunct in self._all(Disjunct):
            for sos in active(disjunct, SOSConstraint):
                raise InputError(
                    f"The {describe(sos)} is inside a disjunct, which is not supported. Move it "
                    "out or, for a Piecewise, choose a pw_repn with binary variables, such as 'CC'."
                )

    def _replace_piecewise_functions(self) -> None:
        functions = self._all(PiecewiseLinearFunction)
        if not functions:
            return
        used = _named_expressions([row.expr for row in self._all((Constraint, Objective))])
        calls = [c for function in functions for c in function.component_data_objects(Expression)]
        for call in calls:
            # Pyomo would hold its arguments to the function's domain even so.
            if id(call) not in used:
                del call.parent_component()[call.index()]
        with _explained("the piecewise linear functions"):
            transformation = TransformationFactory("contrib.piecewise.disaggregated_logarithmic")
            transformation.apply_to(self.model, targets=functions)
        for call in calls:
            if id(call) in used and call.expr.is_variable_type():
                self._owners[id(call.expr.parent_block())] = self._new_owner(call.parent_block())

    def _replace_logic(self) -> None:
        holders: dict[int, Any] = {}
        for k, constraint in enumerate(self._all(LogicalConstraint)):
            self._clock.check()
            parent = constraint.parent_block()
            if id(parent) not in holders:
                holders[id(parent)] = Block(NonNegativeIntegers)
                parent.add_component(unique_component_name(parent, "_logic"), holders[id(parent)])
            block = holders[id(parent)][k]
            self._owners[id(block)] = self._new_owner(constraint)
            with _explained(describe(constraint)):
                logic.linearise(constraint, block)
        # Pyomo would transform every member of a family that is still active, active or not.
        for family in list(
            self.model.component_objects(LogicalConstraint, descend_into=_EVERYWHERE)
        ):
            family.deactivate()

    def _replace_disjunctions(self, gdp: str, nonlinear: bool) -> None:
        trees = [list(_tree(top)) for top in active(self.model, Disjunction)]
        disjuncts = {
            id(d): d for tree in trees for node in tree for d in node.disjuncts if d.active
        }
        if trees:
            inside = [c for disjunct in disjuncts.values() for c in active(disjunct, Constraint)]
            ms = supply_bounds(self.model, inside, gdp == "hull", nonlinear, self._clock)
            with _explained("the disjunctions"):
                TransformationFactory(f"gdp.{gdp}").apply_to(
                    self.model, assume_fixed_vars_permanent=True, **({"bigM": ms} if ms else {})
                )
            self._clock.check()
        for disjunct in self._all(Disjunct):
            raise InputError(
                f"The {describe(disjunct)} is active but in no active Disjunction. "
                "Put it in one, or deactivate it."
            )
        for tree in trees:
            owner = self._owner(tree[0]) or self._new_owner(tree[0])
            for disjunction in tree:
                parts = [disjunction.algebraic_constraint]
                for disjunct in disjunction.disjuncts:
                    parts += [disjunct.transformation_block, disjunct.binary_indicator_var]
                self._owners |= {id(part): owner for part in parts if part is not None}


def _tree(disjunction: Any) -> Iterator[Any]:
    """A disjunction, then all that are nested in it."""
    yield disjunction
    for disjunct in disjunction.disjuncts:
        if disjunct.active:
            for nested in active(disjunct, Disjunction):
                yield from _tree(nested)


def _named_expressions(stack: list[Any]) -> set[int]:
    """The ids of the named expressions within these expressions."""
    found = set()
    while stack:
        expr = stack.pop()
        if type(expr) in native_types or id(expr) in found or not expr.is_expression_type():
            continue
        if expr.is_named_expression_type():
            found.add(id(expr))
        stack += expr.args
    return found


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (GDP_Error, PyomoException, RuntimeError, ValueError, KeyError) as error:
        raise InputError(f"Cannot reformulate {what}: {one_line(error)}") from error
