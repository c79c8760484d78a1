"""Clique cuts, against a list of all solutions."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.master.cuts import cliques
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Problem
from pyomo_dw.structure.split import MASTER, Split
from tests.support.block_models import assert_solved, run

BLOCKS, SIZE = 4, 3
OWNER = np.repeat(np.arange(BLOCKS), SIZE)


def conflicts(seed, density):
    """Small knapsacks, linked by conflicts between pairs of their items; and every solution."""
    rng, n = np.random.default_rng(seed), BLOCKS * SIZE
    pairs = [p for p in combinations(range(n), 2) if OWNER[p[0]] != OWNER[p[1]]]
    linking = [np.isin(range(n), pair) * 1.0 for pair in pairs if rng.random() < density]
    knapsacks = [(block == OWNER) * rng.integers(2, 8, n) for block in range(BLOCKS)]
    matrix, side = np.array(knapsacks + linking), np.r_[[9.0] * BLOCKS, [1.0] * len(linking)]
    cost, ones = -rng.uniform(4, 5, n), np.ones(n)
    problem = Problem(cost, csr_array(matrix), side - np.inf, side, 0 * ones, ones, ones > 0, 0.0)
    points = np.array(list(product((0, 1), repeat=n)))
    split = Split(np.r_[range(BLOCKS), [MASTER] * len(linking)], OWNER)
    return problem, split, points[(points @ matrix.T <= side).all(axis=1)]


@pytest.mark.parametrize("seed", range(6))
def test_cuts_are_violated_and_keep_every_solution(seed):
    problem, split, solutions = conflicts(seed, 0.5)
    form = Reformulation(problem, split, Clock(), True, 1.0)
    totals = np.random.default_rng(seed).uniform(0.35, 0.5, problem.n_cols)
    cuts = cliques.separator(form)(totals)
    assert cuts
    for variables, values, side in cuts:
        assert values @ totals[variables] < side
        assert (solutions[:, form.original[variables]] @ values >= side).all()


def test_they_save_branching():
    problem, split, solutions = conflicts(0, 0.8)
    off = frozenset({"enumeration", "fixing", "presolve", "lagrangian_tree"})
    cut, plain = (run(problem, split, disable=names) for names in (off, off | {"cuts"}))
    for result in (cut, plain):
        assert_solved(result, (solutions @ problem.cost).min())
        assert result.method == "branch_and_price"
    assert cut.nodes < plain.nodes
