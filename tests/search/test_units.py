"""The answer depends neither on units nor on how loose a valid big M is."""

import os
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

import pyomo_dw  # noqa: F401
from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.presolve.presolved import presolve
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.search.progress import Progress
from pyomo_dw.search.result import Listener, Status
from pyomo_dw.search.settings import Settings
from tests.support.block_models import INF, assert_solved, oracle, random_problem, run
from tests.support.units import (
    BIG_M_KINDS,
    big_m_problem,
    random_units,
    rescaled,
    weighted_problem,
)

SEEDS = range(max(int(os.environ.get("PYOMO_DW_SEEDS", "12")) // 6, 1))
METHODS = ["auto", "branch_and_price", "monolithic"]


def assert_solved_by_all(problem, split, optimum, may_hand_over=False):
    for method in METHODS:
        result = run(problem, split, method)
        assert may_hand_over or method in ("auto", result.method)
        assert_solved(result, optimum)
        assert all(step.bound <= optimum + 2e-5 * (1 + abs(optimum)) for step in result.history)
        if result.x is not None:
            activity, continuous = problem.matrix @ result.x, result.x * ~problem.integer
            allowed = 1e-5 + 1e-10 * (abs(problem.matrix) @ np.abs(continuous))
            allowed += 1e-15 * (abs(problem.matrix) @ np.abs(result.x))
            assert (problem.row_lower - allowed <= activity).all()
            assert (activity <= problem.row_upper + allowed).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("style", ["one unit", "columns", "both", "awkward"])
@pytest.mark.parametrize("kind", ["lp", "mixed", "lot sizing", "two stage"])
def test_units_from_a_millionth_to_a_billion(kind, style, seed):
    problem, split = random_problem(kind, seed)
    changed = rescaled(problem, *random_units(np.random.default_rng(seed), problem, style))
    assert_solved_by_all(changed, split, oracle(problem))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("big, style", [(1e6, None), (1e9, None), (1e9, "one unit")])
@pytest.mark.parametrize("kind", BIG_M_KINDS)
def test_a_looser_m(kind, big, style, seed):
    problem, split = big_m_problem(kind, seed, big)
    if style:
        problem = rescaled(problem, *random_units(np.random.default_rng(seed), problem, style))
    # Nothing shrinks the networks' M, and in small units it reaches 1e11: the tree may not close.
    may_hand_over = kind == "networks" and style is not None
    assert_solved_by_all(problem, split, oracle(big_m_problem(kind, seed, 1e3)[0]), may_hand_over)


@pytest.mark.parametrize("seed", [13, 16])
def test_an_m_that_cannot_be_shrunk(seed):
    """HiGHS alone calls the first unbounded, and misses a block's optimum in the second."""
    optimum = oracle(big_m_problem("networks", seed, 1e3)[0])
    assert_solved_by_all(*big_m_problem("networks", seed, 1e9), optimum)


@pytest.mark.parametrize("seed", range(3 * len(SEEDS)))
@pytest.mark.parametrize("unit", [10**5, 2 * 10**8])
def test_weights_that_differ_in_their_last_digit(unit, seed):
    assert_solved_by_all(*weighted_problem(seed, unit), oracle(weighted_problem(seed, 100)[0]))


def solved(model, method, **options):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, options={"method": method, "threads": 1, **options})
    return solver.report


@pytest.mark.parametrize("method", METHODS)
def test_talks_do_not_overlap(method):
    """Talks of 45 minutes must begin within the same 20, so each of three rooms holds one."""
    m, rooms, talks = pyo.ConcreteModel(), range(3), range(5)
    m.held = pyo.Var(rooms, talks, domain=pyo.Binary)
    m.first = pyo.Var(rooms, talks, talks, domain=pyo.Binary)
    m.begin = pyo.Var(rooms, talks, bounds=(0, 1 / 3))
    m.apart = pyo.ConstraintList()
    for r, i, j in m.first:
        if i != j:
            m.apart.add(m.begin[r, j] - m.begin[r, i] >= 0.75 - 1e9 * (1 - m.first[r, i, j]))
            m.apart.add(m.held[r, i] + m.held[r, j] <= 1 + m.first[r, i, j] + m.first[r, j, i])
    m.once = pyo.Constraint(talks, rule=lambda m, j: sum(m.held[:, j]) <= 1)
    m.count = pyo.Objective(expr=sum(m.held.values()), sense=pyo.maximize)
    report = solved(m, method)
    assert (report.status, report.objective) == ("optimal", 3)


@pytest.mark.parametrize("method", METHODS)
def test_files_a_byte_too_large_do_not_share_a_disk(method):
    m, disks, sizes = pyo.ConcreteModel(), range(3), [10**9 // 2 + 1] * 3
    m.put = pyo.Var(disks, range(3), domain=pyo.Binary)
    m.used = pyo.Var(disks, domain=pyo.Binary)
    m.room = pyo.Constraint(
        disks,
        rule=lambda m, d: sum(s * m.put[d, f] for f, s in enumerate(sizes)) <= 1e9 * m.used[d],
    )
    m.stored = pyo.Constraint(range(3), rule=lambda m, f: sum(m.put[:, f]) == 1)
    m.count = pyo.Objective(expr=sum(m.used.values()))
    report = solved(m, method)
    assert (report.status, report.objective) == ("optimal", 3)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("share", [1e-9, 7e-10])
def test_a_coefficient_of_a_billionth_counts(domain, share):
    m = pyo.ConcreteModel()
    m.tonnes = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.milligrams = pyo.Var(domain=domain, bounds=(0, 5e10))
    m.mass = pyo.Constraint(expr=m.tonnes <= 2.5 + share * m.milligrams)
    m.most = pyo.Objective(expr=m.tonnes, sense=pyo.maximize)
    report = solved(m, "auto")
    assert (report.status, report.objective) == ("optimal", 2 + round(share * 5e10))


def one_row(a, lower, upper, integer, most=INF):
    n = len(a)
    sides = np.array([lower], dtype=float), np.array([upper], dtype=float)
    bounds = np.zeros(n), np.broadcast_to(most, n).astype(float)
    return Problem(np.ones(n), csr_array([a], dtype=float), *sides, *bounds, np.array(integer))


def progress_of(problem, **settings):
    presolved = presolve(Reduced.untouched(problem), rows_only=True)
    return Progress(presolved, Settings(**settings), Clock(), Listener())


def test_a_big_m_earns_no_tolerance():
    problem = one_row([1, 1e9], -INF, 1e9 + 1, [False, True])
    assert problem.is_feasible(np.array([1.0, 1])) and not problem.is_feasible(np.array([1.001, 1]))


def test_the_tolerances_act():
    problem, short = one_row([1, 1], 2, INF, [False, True]), np.array([0.9999, 1])
    assert not progress_of(problem).offer(short, "start")
    assert progress_of(problem, feasibility_tol=1e-3).offer(short, "start")

    strict = progress_of(problem, feasibility_tol=1e-9)
    assert strict.offer(np.array([1 - 5e-7, 1]), "start") and strict.x[0] == 1

    for tolerance, accepted in ((1e-6, False), (1e-3, True)):
        progress = progress_of(problem, integrality_tol=tolerance)
        assert progress.offer(np.array([1, 1.0005]), "start") == accepted


def test_a_looser_tolerance_reaches_highs():
    nearly = one_row([1, 1], 2.0001, INF, [False, True], most=1)
    assert run(nearly, None, "monolithic").status is Status.INFEASIBLE
    assert run(nearly, None, "monolithic", feasibility_tol=1e-3).status is Status.OPTIMAL


def test_a_bound_that_a_solution_beats_is_withdrawn():
    progress = progress_of(one_row([1, 1], 2, INF, [False, True]))
    progress.raise_bound(1.0, "sound")
    progress.raise_bound(5.0, "faulty")
    progress.record("faulty")
    progress.offer(np.array([1.5, 2]), "sound")
    progress.raise_bound(3.5, "faulty")
    assert (progress.bound, progress.prover) == (1.0, "sound") and not progress.is_settled()
    assert [step.bound for step in progress.history] == [1.0, 1.0]


def test_what_floating_point_cannot_decide_is_not_called_optimal(monkeypatch):
    """No solution passes the check in the user's units, as if none could be written down."""
    problem, split = big_m_problem("charges", 0, 1e3)
    real = Problem.broken_rows
    stubborn = replace(problem)
    monkeypatch.setattr(
        Problem,
        "broken_rows",
        lambda self, *given: np.array([1]) if self is stubborn else real(self, *given),
    )
    for method in METHODS:
        result = run(stubborn, split, method)
        assert (result.status, result.undecided_rows) == (Status.UNPROVED, [1])
