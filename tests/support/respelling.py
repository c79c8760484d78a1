"""Other ways to write a problem. Each takes a problem and its rows' labels, and returns both."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from tests.support.block_models import INF
from tests.support.units import rescaled


def _with_columns(problem, columns, lower, upper, cost=0.0):
    count = columns.shape[1]
    return replace(
        problem,
        matrix=hstack([problem.matrix, columns], format="csr"),
        cost=np.r_[problem.cost, np.broadcast_to(cost, count)],
        lower=np.r_[problem.lower, np.broadcast_to(lower, count)],
        upper=np.r_[problem.upper, np.broadcast_to(upper, count)],
        integer=np.r_[problem.integer, np.zeros(count, dtype=bool)],
    )


def _with_rows(problem, rows, lower, upper):
    return replace(
        problem,
        matrix=vstack([problem.matrix, rows], format="csr"),
        row_lower=np.r_[problem.row_lower, np.broadcast_to(lower, rows.shape[0])],
        row_upper=np.r_[problem.row_upper, np.broadcast_to(upper, rows.shape[0])],
    )


def _unit_columns(problem, rows):
    return eye_array(problem.n_rows, format="csr")[:, rows]


def slacks(problem, labels, rng):
    """Every inequality becomes an equation."""
    rows = np.flatnonzero(np.isinf(problem.row_lower) != np.isinf(problem.row_upper))
    below = np.isinf(problem.row_lower[rows])
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows] = upper[rows] = np.where(below, upper[rows], lower[rows])
    columns = _unit_columns(problem, rows) @ diags_array(np.where(below, 1.0, -1.0))
    return _with_columns(
        replace(problem, row_lower=lower, row_upper=upper), columns, 0, INF
    ), labels


def totals(problem, labels, rng, at_least=False):
    """In each long inequality of integers, a new variable stands for the terms that fill it."""
    sign = np.isinf(problem.row_lower) * 1.0 - np.isinf(problem.row_upper)
    signed = csr_array(diags_array(sign) @ problem.matrix)
    filling = csr_array(signed * (signed > 0) * (problem.integer & (problem.lower >= 0)))
    filling.eliminate_zeros()
    rows = np.flatnonzero(np.diff(filling.indptr) > 2)
    place = _unit_columns(problem, rows) @ diags_array(sign[rows])
    problem = replace(problem, matrix=csr_array(problem.matrix - place @ filling[rows]))
    definitions = hstack([-filling[rows], eye_array(len(rows))])
    problem = _with_rows(_with_columns(problem, place, 0, INF), definitions, 0, at_least and INF)
    return problem, np.r_[labels, labels[rows]]


def totals_at_least(problem, labels, rng):
    return totals(problem, labels, rng, at_least=True)


def cost_variable(problem, labels, rng):
    """The objective is one free variable, as in GAMS."""
    nothing, row = csr_array((problem.n_rows, 1)), csr_array(np.r_[problem.cost, -1.0][None])
    problem = _with_columns(replace(problem, cost=0 * problem.cost), nothing, -INF, INF, 1.0)
    return _with_rows(problem, row, 0, 0), np.r_[labels, -1]


def split_equations(problem, labels, rng):
    rows = np.flatnonzero(problem.row_lower == problem.row_upper)
    upper = np.where(problem.row_lower == problem.row_upper, INF, problem.row_upper)
    both = replace(problem, row_upper=upper), -problem.matrix[rows], -problem.row_upper[rows], INF
    return _with_rows(*both), np.r_[labels, labels[rows]]


def scaled_rows(problem, labels, rng):
    factors = rng.choice([-1, 1], problem.n_rows) * 10 ** rng.uniform(-3, 3, problem.n_rows)
    scaled = rescaled(problem, factors, np.ones(problem.n_cols))
    lower, upper = np.where(
        factors > 0, *[(scaled.row_lower, scaled.row_upper)[::k] for k in (1, -1)]
    )
    return replace(scaled, row_lower=lower, row_upper=upper), labels


def redundant_rows(problem, labels, rng):
    """Looser multiples of some rows, and a sum of all the binaries that cannot bind."""
    rows = np.flatnonzero(rng.random(problem.n_rows) < 0.3)
    give = rng.integers(0, 2, len(rows))
    sides = 3 * problem.row_lower[rows] - give, 3 * problem.row_upper[rows] + give
    problem = _with_rows(problem, 3 * problem.matrix[rows], *sides)
    binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    problem = _with_rows(problem, csr_array(1.0 * binary[None]), -INF, binary.sum())
    return problem, np.r_[labels, labels[rows], -1]


def bounds_as_rows(problem, labels, rng):
    cols = np.flatnonzero(np.isfinite(problem.upper))
    home = np.full(problem.n_cols, -1)
    entries = problem.matrix.tocoo()
    np.maximum.at(home, entries.col, labels[entries.row])
    rows = 2 * eye_array(problem.n_cols, format="csr")[cols]
    free = replace(problem, upper=np.full(problem.n_cols, INF))
    return _with_rows(free, rows, -INF, 2 * problem.upper[cols]), np.r_[labels, home[cols]]


def constant_variable(problem, labels, rng):
    """A variable that is fixed at 2 stands in every row."""
    column = csr_array(np.ones((problem.n_rows, 1)))
    moved = replace(problem, row_lower=problem.row_lower + 2, row_upper=problem.row_upper + 2)
    return _with_columns(moved, column, 2, 2), labels


RESPELLINGS = {
    change.__name__: change
    for change in (
        slacks,
        totals,
        totals_at_least,
        cost_variable,
        split_equations,
        scaled_rows,
        redundant_rows,
        bounds_as_rows,
        constant_variable,
    )
}
