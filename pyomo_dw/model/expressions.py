"""Split Pyomo expressions into linear terms, a constant and nonlinear terms."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    identify_variables,
)
from pyomo.repn import generate_standard_repn

Term = tuple[float, Any]  # a factor and the expression it multiplies
_LONG_SUM = 8  # terms, from which it pays to ask whether all are bare variables


def number(expr: Any) -> float:
    """The value of an expression that has no free variables."""
    if expr.__class__ in native_numeric_types or not callable(expr):
        return float(expr)
    return float(expr())


def _is_fixed(expr: Any) -> bool:
    if expr.__class__ in native_types or not expr.is_potentially_variable():
        return True
    # Pyomo also calls `0 * x` fixed, but cannot evaluate it while `x` has no value.
    return expr.is_fixed() and all(variable.fixed for variable in identify_variables(expr))


class Watch(NamedTuple):
    """A named expression with the content that it had when it was read."""

    named: Any
    content: Any

    def holds(self) -> bool:
        return self.named is not None and self.named.expr is self.content


VOLATILE = Watch(None, None)  # stands for whatever may change unnoticed, as a parameter does


class Terms:
    """The linear terms of many expressions, end to end, as a sparse matrix stores its rows.

    A variable may be repeated or fixed: arrays sort that out faster than Python can.
    """

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.coefficients: list[float] = []
        self.watches: list[Watch] = []  # what the terms rest on, beside the expressions given
        self._variable_types: set[type] = set()

    def number(self, expr: Any) -> float:
        if expr.__class__ in native_numeric_types:
            return float(expr)
        self.watches.append(VOLATILE)
        return number(expr)

    def _is_fixed(self, expr: Any) -> bool:
        if expr.__class__ not in native_numeric_types:
            self.watches.append(VOLATILE)
        return _is_fixed(expr)

    def add(self, expr: Any, factor: float = 1.0) -> tuple[float, list[Term]]:
        """Append the linear terms of `factor * expr`; return its constant and nonlinear terms."""
        constant, kind = 0.0, expr.__class__
        nonlinear: list[Term] = []
        if kind in self._variable_types:
            self.variables.append(expr)
            self.coefficients.append(factor)
            return constant, nonlinear
        stack: list[Term] = []
        self._add_sum(expr.args if kind is LinearExpression else (expr,), factor, stack)
        while stack:
            factor, expr = stack.pop()
            kind = expr.__class__
            if kind in native_numeric_types:
                constant += factor * float(expr)
            elif kind is LinearExpression or kind is SumExpression:
                self._add_sum(expr.args, factor, stack)
            elif kind is MonomialTermExpression or kind in self._variable_types:
                self._add_sum((expr,), factor, stack)
            elif not expr.is_potentially_variable():
                constant += factor * self.number(expr)
            elif parts := self._expand(expr, factor):
                stack += parts
            elif factor:
                constant += self._add_general(expr, factor, stack, nonlinear)
        return constant, nonlinear

    def _add_sum(self, terms: Any, factor: float, rest: list[Term]) -> None:
        """The inner loop of compiling: nearly every nonzero of a model passes through here."""
        variables, coefficients = self.variables, self.coefficients
        variable_types = self._variable_types
        if len(terms) > _LONG_SUM and variable_types.issuperset(map(type, terms)):
            variables += terms
            coefficients += [factor] * len(terms)
            return
        for term in terms:
            kind = term.__class__
            if kind is MonomialTermExpression:
                coefficient, variable = term.args
                if coefficient.__class__ not in native_numeric_types:
                    coefficient = self.number(coefficient)
                variables.append(variable)
                coefficients.append(factor * coefficient)
            elif kind in variable_types:
                variables.append(term)
                coefficients.append(factor)
            else:
                rest.append((factor, term))

    def _expand(self, expr: Any, factor: float) -> list[Term]:
        """Simpler terms that add up to `factor * expr`; none if there is no such step."""
        kind = expr.__class__
        if kind is NegationExpression:
            return [(-factor, expr.args[0])]
        if kind is ProductExpression:
            left, right = expr.args
            if left.__class__ in native_numeric_types:
                return [(factor * float(left), right)]
            if right.__class__ not in native_numeric_types and self._is_fixed(left):
                return [(factor * number(left), right)]
            if self._is_fixed(right):
                return [(factor * number(right), left)]
        elif kind is DivisionExpression and self._is_fixed(expr.arg(1)):
            return [(factor / number(expr.arg(1)), expr.arg(0))]
        elif kind is Expr_ifExpression and self._is_fixed(expr.arg(0)):
            return [(factor, expr.arg(1 if number(expr.arg(0)) else 2))]
        elif expr.is_named_expression_type():
            if (content := expr.expr) is None:
                raise ValueError(f"expression '{expr.name}' is empty")
            self.watches.append(Watch(expr, content))
            return [(factor, content)]
        elif expr.is_variable_type():
            self._variable_types.add(kind)
            return [(factor, expr)]
        return []

    def _add_general(self, expr: Any, factor: float, rest: list[Term], out: list[Term]) -> float:
        """Let Pyomo decide on rare forms that can still be linear, such as `x**1`."""
        if self._is_fixed(expr):
            return factor * number(expr)
        repn = generate_standard_repn(expr, quadratic=False)
        if repn.nonlinear_expr is not None:
            out.append((factor, expr))
            return 0.0
        rest += [(factor * c, v) for c, v in zip(repn.linear_coefs, repn.linear_vars, strict=True)]
        return factor * number(repn.constant)
