"""Logical constraints as linear constraints and disjunctions."""

from __future__ import annotations

from typing import Any

from pyomo.core import Binary, Constraint, LogicalConstraint, TransformationFactory, VarList, value
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.expr import logical_expr as logical

from pyomo_dw.errors import InputError
from pyomo_dw.model.components import describe


class _NotLiteral(Exception):
    pass


def linearise(constraint: Any, block: Any) -> None:
    """Deactivate a logical constraint, and put its equivalent on the empty `block`."""
    constraint.deactivate()
    block.binaries = VarList(domain=Binary)
    try:
        relation = _single_row(constraint.expr, block)
    except _NotLiteral:
        # One call each: within a call, Pyomo shares auxiliary variables between disjuncts.
        block.logic = LogicalConstraint(expr=constraint.expr)
        TransformationFactory("contrib.logical_to_disjunctive").apply_to(block)
    else:
        block.row = Constraint(expr=relation)


def _single_row(expr: Any, block: Any) -> Any:
    """The common forms need one row and no auxiliary variable, which keeps structure visible."""
    kind = type(expr)
    if kind is logical.ImplicationExpression:
        return _literal(expr.arg(0), block) - _count(expr.arg(1), block) <= 0
    if kind is logical.EquivalenceExpression:
        return _literal(expr.arg(0), block) - _literal(expr.arg(1), block) == 0
    if kind is logical.XorExpression:
        return _sum(expr.args, block) == 1
    if kind in (logical.ExactlyExpression, logical.AtLeastExpression, logical.AtMostExpression):
        excess = _sum(expr.args[1:], block) - expr.arg(0)
        if kind is logical.ExactlyExpression:
            return excess == 0
        return excess >= 0 if kind is logical.AtLeastExpression else excess <= 0
    return _count(expr, block) >= 1


def _count(clause: Any, block: Any) -> Any:
    return _sum(clause.args if type(clause) is logical.OrExpression else [clause], block)


def _sum(literals: Any, block: Any) -> Any:
    return sum(_literal(literal, block) for literal in literals)


def _literal(expr: Any, block: Any) -> Any:
    if type(expr) is logical.NotExpression:
        return 1 - _literal(expr.arg(0), block)
    if not isinstance(expr, BooleanVarData):
        raise _NotLiteral
    if expr.get_associated_binary() is None:
        expr.associate_binary_var(block.binaries.add())
    binary = expr.get_associated_binary()
    if expr.fixed:
        binary.fix(int(value(expr)))
    return binary


def check_fixed(boolean: Any) -> None:
    if boolean.fixed and boolean.value is None:
        raise InputError(
            f"The {describe(boolean)} is fixed but has no value. Give it one, or unfix it."
        )
