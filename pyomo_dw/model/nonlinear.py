"""Nonlinear rows: a pattern in the matrix, and an expression kept beside it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.core.expr import identify_mutable_parameters, identify_variables, replace_expressions
from scipy.sparse import csr_array

from pyomo_dw.errors import InputError
from pyomo_dw.model.components import describe
from pyomo_dw.model.draft import Draft
from pyomo_dw.model.expressions import Term, number
from pyomo_dw.model.linear import LinearPart
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints


@dataclass(frozen=True, eq=False)
class NonlinearRow:
    """`lower <= body <= upper`, frozen at compile time and detached from the user's model."""

    lower: float
    upper: float
    cols: tuple[int, ...]
    stand_ins: tuple[Any, ...]  # private variables, one per column of `cols`
    body: Any  # over `stand_ins`

    def expression(self, variables: Mapping[int, Any] | Sequence[Any]) -> Any:
        """The body over other variables or numbers, where `variables[col]` stands for a column."""
        pairs = zip(self.stand_ins, self.cols, strict=True)
        return replace_expressions(self.body, {id(own): variables[col] for own, col in pairs})

    def renumbered(self, new_column: Ints) -> NonlinearRow:
        return replace(self, cols=tuple(int(new_column[col]) for col in self.cols))


def checker(rows: list[NonlinearRow], lower: Floats, upper: Floats) -> Callable[[Floats], bool]:
    """A test of all `rows` that any thread may call."""
    lock = threading.Lock()

    def satisfied(x: Floats) -> bool:
        # A solver's -1e-12 for a bound of zero would leave the domain of a root or a logarithm.
        values = np.clip(x, lower, upper).tolist()
        with lock:
            return all(_holds(row, values) for row in rows)

    return satisfied


def _holds(row: NonlinearRow, values: list[float]) -> bool:
    for variable, col in zip(row.stand_ins, row.cols, strict=True):
        variable._value = values[col]  # `set_value` would mark the user's variables as stale
    try:
        activity = number(row.body)
    except (ArithmeticError, TypeError, ValueError):  # undefined at this point
        return False
    # Solvers use up all of their own tolerance on a curved row; rounding comes on top.
    largest = max((abs(values[col]) for col in row.cols), default=0.0)
    slack = 2 * TOLERANCE * max(1.0, abs(activity)) + 1e-9 * largest
    return math.isfinite(activity) and row.lower - slack <= activity <= row.upper + slack


def refuse_nonlinear(source: Any) -> InputError:
    exception = " HiGHS takes only a convex quadratic one, in a model without integers."
    return InputError(
        f"The {describe(source)} is nonlinear. Make it linear, or set the option `pricing_solver` "
        'to a solver that handles it (for instance "scip_direct").'
        + (exception if describe(source).startswith("objective") else "")
    )


def extract_rows(draft: Draft, part: LinearPart, objective: Any) -> dict[int, NonlinearRow]:
    """Turn nonlinear constraints into patterns, and the objective's terms into epigraph rows."""
    rows = {}
    base, matrix = draft.base, draft.base.matrix
    for i, terms in part.nonlinear.items():
        if i >= 0:
            span = slice(matrix.indptr[i], matrix.indptr[i + 1])
            linear = dict(
                zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
            )
            sides = float(base.row_lower[i]), float(base.row_upper[i])
            rows[i] = _freeze(part, draft.sources[i], linear, terms, *sides)
    _write_patterns(draft, rows)
    for terms in _connected(part.nonlinear.get(-1, [])):
        epigraph = draft.add_column(1.0, -math.inf, math.inf, False)
        row = _freeze(part, objective, {epigraph: -1.0}, terms, -math.inf, 0.0)
        rows[draft.add_row(objective, -1, [(col, 1.0) for col in row.cols])] = row
    return rows


def _write_patterns(draft: Draft, rows: dict[int, NonlinearRow]) -> None:
    base = draft.base
    keep = np.ones(base.n_rows, dtype=bool)
    keep[list(rows)] = False
    old = base.matrix.tocoo()
    kept = keep[old.row]
    i = np.r_[old.row[kept], [i for i, row in rows.items() for _ in row.cols]].astype(np.int32)
    j = np.r_[old.col[kept], [col for row in rows.values() for col in row.cols]].astype(np.int32)
    data = np.r_[old.data[kept], np.ones(len(i) - kept.sum())]
    draft.base = replace(
        base,
        matrix=csr_array((data, (i, j)), shape=old.shape),
        row_lower=np.where(keep, base.row_lower, -np.inf),
        row_upper=np.where(keep, base.row_upper, np.inf),
    )


def _connected(terms: list[Term]) -> list[list[Term]]:
    """The terms in groups that share no free variable."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    node: dict[int, int] = {}
    edges = [
        (k, node.setdefault(id(variable), len(terms) + len(node)))
        for k, (_, expr) in enumerate(terms)
        for variable in identify_variables(expr, include_fixed=False)
    ]
    if not edges:
        return []
    size = len(terms) + len(node)
    graph = csr_array((np.ones(len(edges)), tuple(np.array(edges, np.int32).T)), shape=(size, size))
    groups: dict[int, list[Term]] = {}
    for term, label in zip(terms, connected_components(graph, directed=False)[1], strict=False):
        groups.setdefault(label, []).append(term)
    return list(groups.values())


def _freeze(
    part: LinearPart,
    source: Any,
    linear: dict[int, float],
    terms: list[Term],
    lower: float,
    upper: float,
) -> NonlinearRow:
    """Replace free variables by stand-ins, and fixed ones and parameters by their values."""
    expr = sum(factor * term for factor, term in terms)
    used = {part.column[id(v)]: v for v in identify_variables(expr)}
    fixed = {
        col: float(part.problem.lower[col])
        for col in [*used, *linear]
        if col < len(part.variables) and part.variables[col].fixed
    }
    stand_ins = {
        col: _stand_in(col) for col in sorted((used.keys() | linear.keys()) - fixed.keys())
    }
    new = fixed | stand_ins
    values = {id(p): p(exception=False) for p in identify_mutable_parameters(expr)}
    if not all(
        v is not None and math.isfinite(v) for v in [*values.values(), *(f for f, _ in terms)]
    ):
        raise InputError(f"The {describe(source)} has missing, NaN or infinite data. Check it.")
    body = replace_expressions(expr, values | {id(v): new[col] for col, v in used.items()})
    body = body + sum(a * new[col] for col, a in linear.items())
    return NonlinearRow(lower, upper, tuple(stand_ins), tuple(stand_ins.values()), body)


def _stand_in(col: int) -> Any:
    variable = Var(name=f"column{col}")
    variable.construct()
    return variable
