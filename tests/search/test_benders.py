"""Benders decomposition against SCIP and enumeration, on two-stage programs in many spellings."""

import itertools
import math
import os
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

from pyomo_dw import Decomposition
from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.search.benders import recourse, search
from pyomo_dw.search.benders.stages import two_stages
from pyomo_dw.search.result import Status
from tests.support.block_models import (
    INF,
    assemble,
    assert_solved,
    assert_sound,
    oracle,
    run,
    split_of,
)

SEEDS = range(int(os.environ.get("PYOMO_DW_SEEDS", "4")))
KINDS = ("servers", "tight servers", "location", "capacities", "counts")


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr("pyomo_dw.search.tree._SMALL", 0)  # no master root afterwards, for prices


def _scenario(rng, kind, usage, capacity):
    """Columns: a copy of the first stage, the assignments by site, and an overflow per site."""
    sites, clients = usage.shape
    is_whole, is_tight = "servers" in kind, kind in ("tight servers", "location")
    loads = np.kron(np.eye(sites), np.ones(clients)) * usage.ravel()
    matrix = np.block(
        [
            [-np.diag(capacity), loads, -np.eye(sites)],
            [np.zeros((clients, sites)), np.tile(np.eye(clients), sites), 0 * usage.T],
        ]
    )
    demand = rng.random(clients) < 0.7 if is_whole else rng.uniform(0.3, 1.2, clients)
    profit = usage.ravel() * rng.choice([1.0, 0.7]) + rng.integers(0, 3, usage.size)
    most = {"capacities": INF, "counts": 3}.get(kind, 1)
    sizes = [sites, usage.size, sites]
    return (
        np.r_[np.zeros(sites), -profit, np.full(sites, rng.choice([3, 100]))],
        matrix,
        np.r_[np.full(sites, -INF), demand],
        np.r_[np.zeros(sites), demand],
        np.zeros(sum(sizes)),
        np.repeat([most, 1 if is_whole else INF, 0 if is_tight else INF], sizes),
        np.repeat([kind != "capacities", is_whole, False], sizes),
    )


def model(kind, seed, tied=False, count=3):
    """With `tied`, each scenario keeps its copy, and rows equate them."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sites, clients = rng.integers(3, 6), rng.integers(5, 8)
    usage = rng.integers(1, 20, (sites, clients)) + (seed % 3 == 2) * rng.random((sites, clients))
    capacity = (usage.mean() * clients / sites * rng.uniform(0.6, 1.6, sites)).round()
    parts = [_scenario(rng, kind, usage, capacity) for _ in range(count)]
    width = len(parts[0][0])
    parts[0][0][:sites] = rng.integers(15, 70, sites)
    if kind == "capacities":
        parts[0][6][0], parts[0][5][0] = True, 1
    ties = np.kron(np.eye(count - 1, count) - np.eye(count - 1, count, 1), np.eye(sites, width))
    budget, zeros = np.arange(count * width) < sites, np.zeros(len(ties))
    sides = np.r_[-INF, zeros], np.r_[sites - seed % 2, zeros]
    problem, labels = assemble(parts, np.vstack([budget, ties]), sides)
    if not tied:
        columns = np.arange(count * width)
        merged = np.where(columns % width < sites, columns % width, columns)
        matrix = csr_array(problem.matrix @ np.eye(len(columns))[merged])
        labels = labels[: -len(ties)]
        problem = replace(problem, matrix=matrix).restrict(
            np.arange(len(labels)), np.unique(merged)
        )
    scale = rng.choice([1.0, -1.0, 8.0, -0.1], problem.n_rows)
    sides = np.sort([problem.row_lower * scale, problem.row_upper * scale], axis=0)
    matrix = csr_array(problem.matrix * scale[:, None])
    problem = replace(problem, matrix=matrix, row_lower=sides[0], row_upper=sides[1])
    rows, cols = rng.permutation(problem.n_rows), rng.permutation(problem.n_cols)
    return split_of(replace(problem.restrict(rows, cols), offset=7.5), labels[rows])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_proves_the_optimum_without_a_column(kind, seed, monkeypatch):
    if seed % 4 == 3:
        monkeypatch.setattr(recourse, "_DENSE_ROWS", 0)  # HiGHS solves the scenarios
    if seed % 2 == 0:  # every scenario MIP with a fractional LP gets a core
        monkeypatch.setattr(recourse, "_CORE_BUDGET", 0.0)
        monkeypatch.setattr("pyomo_dw.search.benders.cuts._FIRST_BUDGET", 2.1e-5)
    problem, split = model(kind, seed, tied=seed % 4 in (1, 2))
    optimum, result = oracle(problem), run(problem, split)
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    assert result.method == "branch_and_price"
    assert optimum == math.inf or (result.columns == 0 and result.rounds > 0)


def test_more_scenarios_than_clusters_and_the_same_run_on_two_threads(monkeypatch):
    monkeypatch.setattr(recourse, "_WORTH_THREADS", 0.0)
    problem, split = model("location", 0, count=25)
    result = run(problem, split)
    assert_solved(result, oracle(problem))
    assert result.columns == 0
    second = run(problem, split, threads=2)
    assert (second.rounds, second.nodes, second.bound) == (
        result.rounds,
        result.nodes,
        result.bound,
    )


def test_a_first_stage_of_integers_that_only_a_row_bounds():
    problem, split = model("counts", 0)
    result = run(
        endless := replace(problem, upper=np.where(problem.integer, INF, problem.upper)), split
    )
    assert_solved(result, oracle(endless))
    assert result.columns == 0


@pytest.mark.parametrize("kind", ["servers", "location"])
def test_planes_touch_the_lp_and_stay_below_it_at_every_whole_point(kind):
    stages = two_stages(*model(kind, 0))
    context, n = SimpleNamespace(clock=Clock(), other_work=0.0), stages.first.n_cols
    context.pricing = SimpleNamespace(
        in_threads=lambda job, jobs, pays: {k: job(k) for k in jobs}, is_parallel=False
    )
    lifted = recourse.Recourse(context, stages.scenarios, stages.first)
    continuous = replace(stages.first, integer=np.zeros(n, dtype=bool))
    plain = recourse.Recourse(context, stages.scenarios, continuous)
    points = np.array(list(itertools.product([0.0, 1.0], repeat=n)))
    truth, gained = np.array([plain.relax(x, x).values for x in points]), 0.0
    for x in [*points, *np.random.default_rng(0).uniform(0.5, 1.0, (5, n))]:
        planes, before = lifted.relax(x, x), plain.relax(x, x)
        if np.isfinite(before.values).all():
            heights = planes.values + (points - x) @ planes.slopes.T
            assert (heights <= truth + 1e-6).all()
            assert (planes.values >= before.values - 1e-6).all()
            gained += (heights - before.values - (points - x) @ before.slopes.T).sum()
    assert gained > 1.0


def test_the_lp_tree_takes_over_when_it_stalls(monkeypatch):
    monkeypatch.setattr(search, "_PATIENCE", -1)
    problem, split = model("servers", 0)
    result = run(problem, split)
    assert_sound(result, problem, oracle(problem))
    assert result.status is Status.OPTIMAL and result.columns > 0


def test_limits_and_the_switch():
    problem, split = model("servers", 0)
    limited = run(problem, split, node_limit=1)
    assert_sound(limited, problem, oracle(problem))
    assert limited.nodes == 1 and limited.columns == 0
    assert run(problem, split, disable=frozenset({"benders"})).columns > 0


def test_mixed_recourse_to_a_continuous_first_stage_is_left_to_pricing():
    problem, split = model("servers", 0)
    assert (
        two_stages(replace(problem, integer=problem.integer & (split.col_block >= 0)), split)
        is None
    )


def test_an_integer_tied_to_a_fractionally_bounded_copy_keeps_all_its_values():
    m = pyo.ConcreteModel()
    m.s = pyo.RangeSet(4)
    m.built = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.own, m.short, m.spare = (
        pyo.Var(m.s, bounds=(0, 2.5)),
        *(pyo.Var(m.s, bounds=(0, 9)) for _ in "ab"),
    )
    m.tie = pyo.Constraint(m.s, rule=lambda m, s: m.built == m.own[s])
    m.need = pyo.Constraint(m.s, rule=lambda m, s: m.own[s] + m.short[s] - m.spare[s] == 2 + s / 10)
    m.cost = pyo.Objective(expr=m.built + sum(m.short.values()))
    split = Decomposition.from_linking_constraints(m, m.tie)
    solver = pyo.SolverFactory("dw")
    solver.solve(
        m, method="branch_and_price", decomposition=split, disable="presolve", node_limit=99
    )
    assert (solver.report.status, solver.report.method) == ("optimal", "branch_and_price")
    assert m.built.value == 2 and solver.report.objective == pytest.approx(3)


def _two_stage(first, scenarios):
    """Rows are (entries by name, lower, upper), and columns (cost, upper, is integer) by name."""
    columns, rows, labels = dict(first[0]), list(first[1]), [-1] * len(first[1])
    for k, (own, own_rows) in enumerate(scenarios):
        columns |= {(k, name): column for name, column in own.items()}
        for entries, *sides in own_rows:
            rows.append(({(k, n) if n in own else n: a for n, a in entries.items()}, *sides))
            labels.append(k)
    matrix = csr_array([[float(row[0].get(name, 0)) for name in columns] for row in rows])
    cost, upper, integer = np.array(list(columns.values()), dtype=float).T
    sides = np.array([row[1:] for row in rows], dtype=float).T
    return split_of(Problem(cost, matrix, *sides, 0 * cost, upper, integer > 0), np.array(labels))


def network(seed):
    """Arcs are bought first. Some seeds limit each flow, allow shortfalls, or pay for cycles."""
    rng = np.random.default_rng(seed)
    arcs = [
        a
        for a in itertools.permutations(range(4), 2)
        if a[1] == (a[0] + 1) % 4 or rng.random() < 0.5
    ]
    capacity, scenarios = {a: rng.integers(12, 40) for a in arcs}, []
    for _ in range(3):
        own, rows = {}, []
        for k, (origin, end) in enumerate([(0, 2), (3, 1)]):
            demand = rng.uniform(3, 12)
            own |= {(a, k): (rng.integers(-3 if seed % 4 == 3 else 0, 9), INF, False) for a in arcs}
            own["short", k] = 25, INF if seed % 2 else 0, False
            for node in range(4):
                sign = (node == origin) - (node == end)
                flows = {(a, k): (a[0] == node) - (a[1] == node) for a in arcs}
                rows.append((flows | {("short", k): sign}, sign * demand, sign * demand))
            if seed % 4 == 2:
                rows += [({(a, k): -1, a: 0.9 * demand}, 0, INF) for a in arcs[1:]]
        rows += [({(a, 0): 1, (a, 1): 1.5, a: -capacity[a]}, -INF, 0) for a in arcs]
        scenarios.append((own, rows))
    return _two_stage(({a: (rng.integers(20, 150), 1, True) for a in arcs}, []), scenarios)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dense_rows", [0, 250])
def test_flows_behind_a_gate_keep_the_optimum(seed, dense_rows, monkeypatch):
    monkeypatch.setattr(recourse, "_DENSE_ROWS", dense_rows)
    problem, split = network(seed)
    optimum, result = oracle(problem), run(problem, split)
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    assert optimum == math.inf or (result.columns == 0 and result.rounds > 0)


def test_a_flow_is_bounded_by_its_commodity_though_only_the_capacity_is_stated():
    for scenario in two_stages(*network(1)).scenarios:
        assert scenario.problem.upper[scenario.gate >= 0].max() <= 12


def capacities(seed):
    """Capacity is bought in two periods at a fixed charge, and then tasks are assigned whole."""
    rng = np.random.default_rng(seed)
    slots, scenarios = list(itertools.product(range(2), range(2))), []
    first = {
        ("size", *s): (rng.uniform(5, 10), INF if seed % 3 else 3, seed % 3 == 0) for s in slots
    }
    first |= {("buy", *s): (rng.uniform(2, 20), 1, True) for s in slots}
    charges = [({("size", *s): 1, ("buy", *s): -2}, -INF, 0) for s in slots]
    for _ in range(4):
        own, rows, load = {}, [], rng.uniform(0.4, 1.3, (3, 2)).round(1 + seed % 2 * 5)
        for task, period in itertools.product(range(3), range(2)):
            choices = [(task, site, period) for site in range(2 + (seed % 4 != 1))]
            own |= {c: (rng.uniform(1, 3) * (10 if c[1] == 2 else 1), 1, True) for c in choices}
            rows.append((dict.fromkeys(choices, 1), 1, 1))
        for site, period in slots:
            sign = rng.choice([-2, 1])
            entries = {(task, site, period): load[task, period] for task in range(3)}
            entries |= {("size", site, t): -1 for t in range(period + 1)}
            rows.append(({n: sign * a for n, a in entries.items()}, *sorted([0, -sign * INF])))
        scenarios.append((own, rows))
    if seed % 2:  # as detection has it: the fixed charges lie in a block
        scenarios[0][1].extend(charges)
    return _two_stage((first, [] if seed % 2 else charges), scenarios)


@pytest.mark.parametrize("seed", SEEDS)
def test_branching_on_tenders_proves_integer_recourse_to_any_first_stage(seed):
    problem, split = capacities(seed)
    assert len(two_stages(problem, split).linked) == 4
    optimum, result = oracle(problem), run(problem, split)
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    assert result.method == "branch_and_price"
    assert optimum == math.inf or (result.columns == 0 and result.nodes > 1)
