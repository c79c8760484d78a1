"""Bad scaling, odd shapes, failing HiGHS calls and shared use: right, or an honest status."""

import gc
import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array, diags_array, vstack

import pyomo_dw  # noqa: F401
from examples import generalised_assignment, lot_sizing
from pyomo_dw.model.problem import Problem
from pyomo_dw.search.result import Status
from tests.support.block_models import (
    INF,
    assemble,
    assert_solved,
    assert_sound,
    oracle,
    random_problem,
    run,
    split_of,
)
from tests.support.threads import lasting_threads

KINDS = ["lp", "mixed", "identical", "packing", "lot sizing"]
BY_HIGHS = frozenset({"special_pricers", "dense_tree", "enumeration"})  # our own kernels stay out


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["branch_and_price", "auto"])
def test_scaling_rows_and_objective_changes_nothing(method, kind, seed):
    problem, split = random_problem(kind, seed)
    rows = 10.0 ** np.random.default_rng(seed).integers(-6, 10, problem.n_rows)
    cost = [1e-6, 1e9, 1e-3, 1e5, 1.0][seed]
    scaled = replace(
        problem,
        cost=problem.cost * cost,
        offset=problem.offset * cost,
        matrix=csr_array(diags_array(rows) @ problem.matrix),
        row_lower=problem.row_lower * rows,
        row_upper=problem.row_upper * rows,
    )
    result, optimum = run(scaled, split, method, abs_gap=1e-6 * cost), oracle(problem)
    result.objective, result.bound, result.root_bound = (
        value / cost for value in (result.objective, result.bound, result.root_bound)
    )
    result.history.clear()
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)


@pytest.mark.parametrize("big", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("method", ["branch_and_price", "monolithic", "auto"])
def test_a_big_m_does_not_leak(method, big):
    """Ten units from three plants cost 10 * 2 + 30 at best, never a tiny share of a set-up."""
    plants = [
        ([unit, fixed], np.array([[1, -big]]), [-INF], [0], [0, 0], [INF, 1], [False, True])
        for unit, fixed in ((1, 50), (2, 30), (5, 5))
    ]
    problem, split = split_of(*assemble(plants, np.array([[1, 0] * 3]), ([10], [INF])))
    result = run(problem, split, method)
    assert_sound(result, problem, 50.0)
    assert_solved(result, 50.0)


@pytest.mark.parametrize("kind", KINDS)
def test_an_optimum_of_zero_with_duplicate_and_empty_rows(kind):
    problem, split = random_problem(kind, 3)
    twice = replace(
        problem,
        offset=problem.offset - oracle(problem),
        matrix=vstack([problem.matrix, problem.matrix, csr_array((1, problem.n_cols))], "csr"),
        row_lower=np.r_[problem.row_lower, problem.row_lower, 0],
        row_upper=np.r_[problem.row_upper, problem.row_upper, 1],
    )
    labels = np.r_[split.row_block, split.row_block, -1]
    assert_solved(run(*split_of(twice, labels), rel_gap=1e-4), 0.0)


@pytest.mark.parametrize("giant", [0, 300])
def test_thousands_of_tiny_blocks_with_or_without_a_giant(giant):
    """Each block takes at most one of its items, and 700 items are taken in all: the best 700."""
    sizes = np.array([giant] * bool(giant) + [2] * 5000)
    value = np.random.default_rng(0).permutation(sizes.sum()).astype(float)
    owner, ones = np.repeat(np.arange(len(sizes)), sizes), np.ones(sizes.sum())
    matrix = vstack([csr_array((ones, (owner, np.arange(len(ones))))), csr_array([ones])], "csr")
    upper = np.r_[np.ones(len(sizes)), 700]
    problem = Problem(-value, matrix, upper - INF, upper, 0 * ones, ones, ones > 0)
    result = run(*split_of(problem, np.r_[np.arange(len(sizes)), -1]))
    best = np.sort(np.maximum.reduceat(value, np.cumsum(sizes) - sizes))[-700:]
    assert result.method == "branch_and_price"
    assert_solved(result, -best.sum())


def inject(monkeypatch, fault, failing):
    """Make those HiGHS runs fail whose number `failing` accepts."""
    calls, broken, real_run = itertools.count(), set(), highspy.Highs.run
    real_status = highspy.Highs.getModelStatus

    def run_(self):
        broken.discard(id(self))
        if not failing(next(calls)):
            return real_run(self)
        broken.add(id(self))
        if fault == "exception":
            raise RuntimeError("injected")
        return highspy.HighsStatus.kError if fault == "error" else highspy.HighsStatus.kOk

    def status(self):
        claimed = "kInfeasible" if fault == "false infeasible" else "kUnknown"
        return (
            getattr(highspy.HighsModelStatus, claimed) if id(self) in broken else real_status(self)
        )

    monkeypatch.setattr(highspy.Highs, "run", run_)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", status)
    return calls


@pytest.mark.parametrize("fault", ["error", "exception", "unknown", "false infeasible"])
@pytest.mark.parametrize("kind", ["lp", "mixed", "lot sizing"])
@pytest.mark.parametrize("every", [2, 3, 7])
def test_failed_calls_are_retried(monkeypatch, fault, kind, every):
    problem, split = random_problem(kind, 3)
    calls = inject(monkeypatch, fault, lambda call: call % every == 0)
    assert_solved(run(problem, split, disable=BY_HIGHS), oracle(problem))
    assert next(calls) > 3


@pytest.mark.parametrize("method", ["branch_and_price", "monolithic", "lagrangian"])
@pytest.mark.parametrize("first", [0, 5, 25])
def test_lasting_failure_is_an_error_with_a_valid_bound(monkeypatch, method, first):
    problem, split = random_problem("mixed", 3)
    inject(monkeypatch, "error", lambda call: call >= first)
    result = run(problem, split, method, disable=BY_HIGHS)
    assert_sound(result, problem, oracle(problem))
    assert result.status is not Status.ERROR or result.x is None  # Pyomo would not load it
    assert result.status is Status.ERROR or first > 0
    assert result.status is not Status.ERROR or "safer settings" in result.notes[-1]


def by_dw(model, method="branch_and_price"):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, options={"method": method, "rel_gap": 0})
    assert method in ("auto", solver.report.method)
    return solver.report.objective


@pytest.mark.parametrize("method", ["auto", "branch_and_price"])
@pytest.mark.parametrize("weights", [(10**7, 2 * 10**7), (10**7 + 1, 2 * 10**7 - 1)])
def test_a_large_budget_is_not_exceeded_by_one(method, weights):
    m, teams, jobs = pyo.ConcreteModel(), range(2), range(4)
    m.x = pyo.Var(teams, jobs, domain=pyo.Binary)
    m.budget = pyo.Constraint(
        teams, rule=lambda m, t: sum(weights[j % 2] * m.x[t, j] for j in jobs) <= 3 * 10**7 - 1
    )
    m.once = pyo.Constraint(jobs, rule=lambda m, j: sum(m.x[:, j]) <= 1)
    m.value = pyo.Objective(expr=sum((3 + j) * m.x[t, j] for t, j in m.x), sense=pyo.maximize)
    assert by_dw(m, method) == pytest.approx(14)


def test_two_solvers_at_once_and_around_the_users_own_highs():
    def by_highs(model):
        pyo.SolverFactory("highs").solve(model, options={"threads": 3, "mip_rel_gap": 0})
        return pyo.value(model.cost)

    def user():  # in a thread that has not met HiGHS yet
        models = [generalised_assignment.build(30, 1), lot_sizing.build(2, 1)]
        first = by_dw(models[0], "monolithic")
        expected = [by_highs(model) for model in models]
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(by_dw, models, ["auto", "branch_and_price"])) == pytest.approx(
                expected
            )
        assert by_highs(models[0]) == pytest.approx(first)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(user).result()


def test_100_solves_leak_no_memory_or_threads():
    model, threads, used = generalised_assignment.build(5, 0), lasting_threads(), []
    for k in range(100):
        by_dw(model, ["auto", "branch_and_price"][k % 2])
        if k == 56:
            tracemalloc.start()
        if k in (59, 79, 99):
            gc.collect()
            used.append(
                (
                    tracemalloc.get_traced_memory()[0],
                    sum(isinstance(o, highspy.Highs) for o in gc.get_objects()),
                )
            )
    tracemalloc.stop()
    assert lasting_threads() == threads
    # A leak grows in both spans. One of Python's own tables may double in either.
    assert min(used[1][0] - used[0][0], used[2][0] - used[1][0]) < 100_000
    assert used[2][1] <= used[0][1]
