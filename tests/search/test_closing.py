"""Cuts, enumeration, neighbourhoods and the reduced model: each is used, and keeps the optimum."""

import numpy as np
import pytest
from scipy.sparse import block_diag, csr_array, hstack, vstack

from pyomo_dw.master.cuts.subset_rows import SubsetRows
from pyomo_dw.model.problem import Problem
from pyomo_dw.search import reduction
from pyomo_dw.search.enumeration import list_mip, partitioning
from pyomo_dw.search.heuristics.neighbourhoods import Neighbourhoods
from pyomo_dw.search.heuristics.schedule import Schedule
from pyomo_dw.structure.split import MASTER, Split
from tests.support.block_models import assert_solved, assert_sound, oracle, run

SPECIAL = {"lagrangian_tree", "dense_tree", "trial", "presolve"}


def assignment(seed, agents=4, jobs=14, least=1.0):
    """Tight generalised assignment, in which a job that costs little takes much room."""
    rng = np.random.default_rng(seed)
    need = rng.integers(5, 30, (agents, jobs)).astype(float)
    cost = 40 - need + rng.integers(-4, 5, need.shape)
    once = hstack([csr_array(np.eye(jobs))] * agents)
    matrix = csr_array(vstack([once, block_diag(list(need[:, None]))]))
    room = np.floor(0.85 * need.sum(axis=1) / agents)
    sides = np.r_[np.full(jobs, least), np.full(agents, -np.inf)], np.r_[np.ones(jobs), room]
    n, cost = need.size, cost.ravel() - 50 * (1 - least)
    problem = Problem(cost, matrix, *sides, np.zeros(n), np.ones(n), np.ones(n, dtype=bool))
    blocks = np.arange(agents)
    return problem, Split(np.r_[np.full(jobs, MASTER), blocks], np.repeat(blocks, jobs))


def spy(monkeypatch, owner, name):
    results, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: (results.append(r := original(*a)), r)[1])
    return results


def solve_many(off, seeds=8, **shape):
    for seed in range(seeds):
        problem, split = assignment(seed, **shape)
        result, optimum = run(problem, split, disable=frozenset(SPECIAL | off)), oracle(problem)
        assert result.method == "branch_and_price"
        assert_sound(result, problem, optimum)
        assert_solved(result, optimum)


def test_subset_rows_in_pricing(monkeypatch):
    cuts = spy(monkeypatch, SubsetRows, "separate")
    solve_many({"enumeration", "heuristics"})
    assert sum(map(len, cuts)) > 10


def test_a_partitioning_list_is_searched_without_an_lp(monkeypatch):
    bounds = spy(monkeypatch, partitioning, "search")
    solve_many({"heuristics"})
    assert np.isfinite(bounds).sum() >= 3


def test_any_other_list_is_one_mip(monkeypatch):
    bounds = spy(monkeypatch, list_mip, "search")
    solve_many({"heuristics"}, least=0.0)
    assert np.isfinite(bounds).sum() >= 3


def test_neighbourhoods_improve_the_incumbent(monkeypatch):
    def only_neighbourhoods(self, relaxation):
        context, near = self._context, Neighbourhoods(self._context)
        context.progress.offer(np.zeros(context.progress.problem.n_cols), "start")
        for search in near.around_rows, lambda: near.around_blocks(relaxation.optimum):
            before = context.progress.objective
            search()
            gains.append(before - context.progress.objective)

    gains = []
    monkeypatch.setattr(Schedule, "run_all", only_neighbourhoods)
    solve_many(set(), seeds=2, least=0.0)
    assert max(gains[::2]) > 0 and max(gains[1::2]) > 0


def test_root_fixing_keeps_an_optimal_solution_and_little_else(monkeypatch):
    reduced = spy(monkeypatch, reduction.RootFixing, "reduced")
    for seed in range(6):
        problem, split = assignment(seed)
        del reduced[:]
        run(problem, split, disable=frozenset(SPECIAL | {"cuts", "enumeration"}))
        assert all(oracle(smaller) == pytest.approx(oracle(problem)) for smaller in reduced)
        if any((smaller.lower < smaller.upper).mean() < 0.8 for smaller in reduced):
            return
    pytest.fail("nothing was fixed")
