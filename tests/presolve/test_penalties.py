"""Penalties that one choice decides go into its costs, and come back with their values."""

import itertools

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Problem
from pyomo_dw.presolve.penalties import fold_penalties
from pyomo_dw.presolve.reduced import Reduced

ENDS, DUE = np.array([3.0, 5.0, 8.0, 12.0]), 6.0


def job(sides, early=2.0, choice=(1, 1), most=np.inf, whole=False, scale=1.0):
    """Four start times, then earliness and tardiness."""
    rows = [[1, 1, 1, 1, 0, 0], [*(scale * ENDS), scale * early, -scale]]
    return Problem(
        np.array([0, 1, 0, 2, 3.0, 5.0]),
        csr_array(np.array(rows, dtype=float)),
        *np.array([choice, np.sort(scale * np.array(sides))], dtype=float).T,
        np.zeros(6),
        np.array([1, 1, 1, 1, np.inf, most]),
        np.array([True] * 4 + [whole] * 2),
    )


def folded(problem):
    return fold_penalties(Reduced.untouched(problem), np.ones(2, dtype=bool))


@pytest.mark.parametrize("scale", [1.0, -0.5])
@pytest.mark.parametrize(("sides", "early"), [((-np.inf, DUE), 0), ((DUE, DUE), 2), ((4, DUE), 1)])
def test_each_start_costs_its_cheapest_penalties(sides, early, scale):
    problem = job(sides, early, scale=scale)
    reduced = folded(problem)
    assert list(reduced.kept_rows) == [True, False] and not reduced.kept_cols[5]
    for start in np.eye(4):
        points = (np.r_[start, rest] for rest in itertools.product(np.arange(0, 7, 0.5), repeat=2))
        x = np.r_[start, 0.0, 0.0]
        cost = reduced.problem.objective(x)
        reduced.steps[0].restore_values(x)
        assert problem.is_feasible(x)
        assert cost == problem.objective(x)
        assert cost == min(problem.objective(p) for p in points if problem.is_feasible(p))


@pytest.mark.parametrize(
    "change", [{"choice": (0, 1)}, {"most": 4.0}, {"whole": True}, {"early": 0}, {"early": -1}]
)
def test_a_row_that_could_bind_stays(change):
    assert folded(job((DUE, DUE), **change)).kept_rows.all()
