"""The search as a user meets it: published optima, limits, repeatability and the race."""

import _thread
import itertools
import threading
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_dw
from examples import bin_packing, generalised_assignment, graph_colouring
from examples.troll import model as troll
from pyomo_dw.clock import Clock
from pyomo_dw.driver import solve as solve_arrays
from pyomo_dw.search import tree
from pyomo_dw.search.race import highs_side
from pyomo_dw.search.result import Listener, Status
from pyomo_dw.search.settings import Settings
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


def solve(model, **options):
    solver = pyo.SolverFactory("dw")
    results = solver.solve(model, options={"method": "branch_and_price", **options})
    assert options.get("method", "branch_and_price") in ("auto", solver.report.method)
    return solver.report, results.solver.termination_condition


def published(instances, name):
    return pyomo_dw.read_model(next(instances.glob(f"{name}.*.gz")))


@pytest.mark.parametrize(
    ("name", "optimum"),
    {
        "N1C1W4_M": 41,
        "N1C3W1_A": 16,
        "TEST0055": 11,
        "p1250-2": 412,
        "p2050-1": 266,
        "gap8_4": 1117,
        "strong_s_75_15_14": -7158,
        "four_sea": -148,
        "book_dantzig": 63.578947,
    }.items(),
)
def test_published_optima_are_proved_by_decomposition(instances, name, optimum):
    report, ended = solve(published(instances, name))
    assert (ended, report.method) == ("optimal", "branch_and_price") and report.rounds > 0
    assert (report.objective, report.bound) == pytest.approx((optimum, optimum))


@pytest.mark.parametrize(("name", "optimum"), [("pp08a", 7350), ("noswot", -41)])
def test_hard_instances_give_a_valid_solution_and_bound(instances, name, optimum):
    report, _ = solve(published(instances, name), node_limit=5, time_limit=60)
    assert report.method == "branch_and_price"
    assert -np.inf < report.bound <= optimum + 1e-3 and optimum - 1e-3 <= report.objective


def test_oil_field_is_solved_within_its_known_interval(instances):
    report, ended = solve(published(instances, "oilfield_8"), rel_gap=5e-3)
    assert (ended, report.method, len(report.decomposition.blocks)) == (
        "optimal",
        "branch_and_price",
        8,
    )
    assert report.gap <= 5e-3 and report.objective <= 13907 and report.bound >= 13865


def market_split(blocks=4, size=8, rows=4):
    """Small, and far too hard for either method to finish; slacks make solutions easy."""
    rng = np.random.default_rng(0)
    zeros = np.zeros(size)
    block = (zeros, np.ones((1, size)), [-INF], [size - 1], zeros, zeros + 1, zeros == 0)
    weights = rng.integers(0, 10_000, (rows, blocks * size))
    slack = np.zeros(2 * rows)
    own = (slack + 1, np.zeros((0, 2 * rows)), [], [], slack, slack + INF, slack)
    half = weights.sum(axis=1) // 2
    return split_of(
        *assemble([block] * blocks, np.c_[weights, np.eye(rows), -np.eye(rows)], (half, half), own)
    )


@pytest.mark.parametrize("method", ["auto", "branch_and_price", "monolithic"])
@pytest.mark.parametrize("limit", ["time", "nodes", "ctrl-c"])
def test_a_limit_returns_the_best_so_far_and_leaves_no_thread(method, limit):
    class PressesCtrlC(Listener):
        pressed = limit != "ctrl-c"

        def step(self, step):
            if not self.pressed and step.gap < np.inf:
                self.pressed = True
                _thread.interrupt_main()

    problem, split = market_split(blocks=8, rows=7)
    threads = lasting_threads()
    settings = Settings(method, threads=2, node_limit=7 if limit == "nodes" else None)
    clock = Clock(3.0 if limit == "time" else 120)
    result = solve_arrays(problem, lambda _: split, settings, clock, PressesCtrlC())
    assert result.status is {"time": Status.TIME_LIMIT, "nodes": Status.NODE_LIMIT}.get(
        limit, Status.INTERRUPTED
    )
    assert problem.is_feasible(result.x) and -1e-6 <= result.bound < result.objective
    assert (limit, method) != ("nodes", "branch_and_price") or result.nodes == 7
    assert lasting_threads() == threads


@pytest.mark.parametrize("kind", ["mixed", "packing", "lot sizing", "odd cycles"])
def test_a_stop_at_any_moment_claims_nothing_false(kind):
    class StopsAfter(Clock):
        def __init__(self, looks):
            super().__init__()
            self.looks = itertools.count(-looks)

        def remaining(self):
            is_solver = threading.current_thread() is not threading.main_thread()
            if is_solver and next(self.looks) >= 0:
                self._stopped = True
            return super().remaining()

    problem, split = random_problem(kind, 16)
    optimum, statuses = oracle(problem), set()
    for looks in [*range(0, 60, 3), *range(60, 400, 23), 10**9]:
        result = solve_arrays(
            problem, lambda _: split, Settings("branch_and_price", 0.0), StopsAfter(looks)
        )
        assert_sound(result, problem, optimum)
        statuses.add(result.status)
    assert Status.TIME_LIMIT in statuses and len(statuses) == 2


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: generalised_assignment.build(60, 3), "branch_and_price"),
        (lambda: troll.build(3, "coarse"), "branch_and_price"),
        (lambda: troll.build(2, "coarse"), "lagrangian"),
    ],
)
def test_an_explicit_method_repeats_itself_with_any_thread_count(build, method):
    runs = []
    for threads in (2, 1):
        model = build()
        report, _ = solve(model, method=method, threads=threads, rel_gap=2e-3)
        values = [v.value for v in model.component_data_objects(pyo.Var)]
        runs.append((values, report.bound, report.rounds, report.nodes, report.columns))
    assert runs[0] == runs[1]


def test_identical_blocks_are_priced_once():
    model = bin_packing.build(25, 1)
    grouped, _ = solve(model)
    separate, _ = solve(model, disable=["aggregation"], node_limit=1)
    assert grouped.gap == 0 and separate.bound == grouped.objective
    assert separate.columns > 2 * grouped.columns


def test_rows_that_break_symmetry_do_not_hide_it():
    plain, ordered = bin_packing.build(40, 1), bin_packing.build(40, 1)
    ordered.in_order = pyo.Constraint(
        list(itertools.pairwise(ordered.bins)), rule=lambda m, a, b: m.used[a] <= m.used[b]
    )
    first, second = solve(plain)[0], solve(ordered)[0]
    assert second.objective == first.objective and second.columns < 2 * first.columns
    assert all(row.slack() >= 0 for row in ordered.in_order.values())


def test_the_tree_does_not_follow_a_ray_for_ever():
    problem, split = random_problem("endless integers", 106)
    assert_solved(run(problem, split, disable=frozenset(["heuristics"]), node_limit=3000), -np.inf)


BRANCHING_ALONE = ["heuristics", "cuts", "enumeration", "lagrangian_tree"]


@pytest.mark.parametrize(("kind", "rule"), [("teams", "pair"), ("pinned", "count")])
def test_branching_under_aggregation_is_used_and_exact(monkeypatch, kind, rule):
    used, select = [], tree.select
    monkeypatch.setattr(tree, "select", lambda *a: (used.append(c := select(*a)), c)[1])
    for seed in range(100):
        problem, split = random_problem(kind, seed)
        assert_solved(run(problem, split, disable=frozenset(BRANCHING_ALONE)), oracle(problem))
        if sum(candidate.kind == rule for candidate in used) >= 5:
            return
    pytest.fail("the rule was hardly used")


@pytest.mark.parametrize(("family", "size"), [(bin_packing, 60), (graph_colouring, 35)])
def test_ryan_foster_alone_finds_what_the_heuristics_find(family, size):
    alone, _ = solve(family.build(size, 2), disable=BRANCHING_ALONE)
    assert alone.nodes > 1 and alone.gap == 0
    assert alone.objective == solve(family.build(size, 2))[0].objective


@pytest.mark.parametrize("missing", [0.0, 0.5])
def test_a_start_becomes_the_first_incumbent(missing):
    problem, split = random_problem("lot sizing", 1)
    worst = run(replace(problem, cost=problem.cost * np.where(problem.integer, -1, 1)), split).x
    start = np.where(
        ~problem.integer & (np.random.default_rng(0).random(len(worst)) < missing), np.nan, worst
    )
    result = run(problem, split, start=start)
    assert result.history[0].objective == pytest.approx(problem.objective(worst))
    assert result.objective < result.history[0].objective
    assert_solved(result, oracle(problem))


def test_auto_lets_decomposition_win_where_highs_cannot(instances):
    report, ended = solve(published(instances, "N1C1W4_M"), method="auto")
    assert (ended, report.method, report.objective) == ("optimal", "branch_and_price", 41)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("process", ["works", "is missing"])
@pytest.mark.parametrize("kind", ["mixed", "parity", "free lp"])
def test_auto_gets_its_answer_from_the_highs_process(monkeypatch, kind, process, threads):
    monkeypatch.setattr(highs_side, "_LOOK_NONZEROS", 0)
    if process == "is missing":
        monkeypatch.setattr("pyomo_dw.highs.process.interpreter", lambda: None)
    problem, _ = random_problem(kind, threads)
    result = run(problem, None, "auto", threads=threads)
    assert result.method == "monolithic"
    assert_solved(result, oracle(problem))
