"""The Lagrangian tree against SCIP, on assignment and location models in many spellings."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.resolve.memory import Memory
from pyomo_dw.search.lagrangian_tree import heuristics, search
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

KINDS = ("assignment", "packing", "location", "median", "own median", "budget", "penalties")
KINDS += ("resources", "multiple knapsack", "flows", "uncapacitated")


def _knapsack(rng, cost, weight, capacity, fixed):
    """A block, with a set-up variable last if it has a fixed cost."""
    n = len(cost)
    matrix, side = weight[None], capacity
    if fixed is not None:
        cost, matrix, side = np.append(cost, fixed), np.append(weight, -capacity)[None], 0
        if rng.random() < 0.5:
            matrix = np.vstack([matrix, np.c_[np.eye(n), -np.ones(n)]])
    upper, ones = np.r_[side, np.zeros(len(matrix) - 1)], np.ones(len(cost))
    return cost, matrix, upper - INF, upper, 0 * ones, ones, ones


def _with_resources(rng, part, n):
    cost, matrix, lower, upper, *bounds = part
    more = np.c_[rng.permuted(np.tile(matrix[0, :n], (2, 1)), axis=1), [matrix[0, n:]] * 2]
    sides = np.r_[lower, -INF, -INF], np.r_[upper, upper[0], upper[0]]
    return cost, np.vstack([matrix, more]), *sides, *bounds


def _as_flows(rng, problem, linking, setups, seed):
    """Items become shares or, for some seeds, amounts without upper bounds."""
    unit = np.ones(problem.n_cols)
    if seed % 3:
        unit[~setups] = (rng.uniform(1, 9, len(linking)) @ linking)[~setups]
    matrix = csr_array(problem.matrix.toarray() / unit)
    upper = np.where(setups | (seed % 3 == 0), problem.upper, INF)
    return replace(problem, cost=problem.cost / unit, matrix=matrix, upper=upper, integer=setups)


def model(kind, seed, blocks=None, jobs=None):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    m, n = blocks or rng.integers(3, 6), jobs or rng.integers(7, 12)
    has_flows, is_packing = kind in KINDS[-2:], kind in ("packing", "multiple knapsack")
    has_setup = has_flows or kind in ("location", "median", "own median", "budget")
    has_setup |= kind in ("penalties", "resources") and seed % 2
    is_alike = has_setup or kind == "multiple knapsack"
    weight = rng.integers(5, 30, (1 if is_alike else m, n)) * np.ones((m, 1))
    cost = 35 - weight + rng.integers(0, 20, (m, n)) + (seed % 3 == 1) * rng.random((m, n))
    weight += (seed % 5 == 4) * rng.random(n)
    capacity = weight.mean() * n / m * rng.uniform(0.7, 1.1, m) * (2.2 if has_setup else 1)
    capacity = np.maximum(capacity.round(), 31)
    capacity *= {"uncapacitated": m, "resources": 1.2}.get(kind, 1)
    if kind == "flows":
        weight[:, 0], capacity = 1.1 * capacity[0], capacity + 1.1 * capacity[0] / m
    fixed = rng.integers(0, 60, m) if has_setup else [None] * m
    cost = -cost if is_packing else cost
    parts = [_knapsack(rng, *data) for data in zip(cost, weight, capacity, fixed, strict=True)]
    if kind == "resources":
        parts = [_with_resources(rng, part, n) for part in parts]
    if seed % 7 == 6:
        parts[1] = parts[0]
    width = n + has_setup
    linking, opens = np.tile(np.eye(n, width), m), np.tile(np.arange(width) == n, m)
    lower = np.full(n, -INF if is_packing else 1.0)
    covers = not is_packing and seed % 4 == 3 and not (has_flows and seed % 3 == 2)
    upper = np.full(n, INF if covers else 1.0)
    for k in range(m if kind == "own median" else 0):  # block k does job k by opening
        linking[k, k * width + np.array([k, n])] = 0, 1
    extra = []
    if "median" in kind or (has_flows and seed % 5 == 1):
        count = m // 2 + 1
        extra.append(
            (opens, [count, -INF, count - 1, count][seed % 4], [count, INF][seed % 4 == 3])
        )
    if kind == "budget":
        extra.append((opens * rng.integers(3, 9, m * width), -INF, 4 * m))
    if seed % 3 == 2:
        entries = rng.integers(-3, 6, m * width) * rng.choice([1, math.pi])
        extra.append((entries, entries.mean() * n - 9, entries.mean() * n + 2))
    for row, low, high in extra:
        linking, lower, upper = np.vstack([linking, row]), np.r_[lower, low], np.r_[upper, high]
    own = None
    if kind == "penalties":
        columns = np.c_[
            np.eye(len(linking)), -np.eye(len(linking))[-1], rng.integers(0, 2, len(linking))
        ]
        size = columns.shape[1]
        most = np.r_[rng.choice([1, INF], n), np.full(size - n - 1, INF), 3]
        integer = np.r_[rng.random(n) < 0.5, np.zeros(size - n - 1), 1]
        integer[:n] = np.where(np.isinf(most[:n]), 0, 1)
        own = (
            np.r_[rng.integers(25, 50, size - 1), 200],
            np.zeros((0, size)),
            [],
            [],
            np.zeros(size),
            most,
            integer,
        )
        linking = np.hstack([linking, columns])
    problem, labels = assemble(parts, linking, (lower, upper), own)
    if has_flows:
        problem = _as_flows(rng, problem, linking[:n], opens, seed)
    scale = rng.choice([1, -1, 0.1, 3], problem.n_rows) if seed % 2 else np.ones(problem.n_rows)
    sides = np.sort([problem.row_lower * scale, problem.row_upper * scale], axis=0)
    matrix = csr_array(problem.matrix.toarray() * scale[:, None])
    problem = replace(problem, matrix=matrix, row_lower=sides[0], row_upper=sides[1])
    rows, cols = rng.permutation(problem.n_rows), rng.permutation(problem.n_cols)
    return split_of(replace(problem.restrict(rows, cols), offset=seed - 9.5), labels[rows])


@pytest.fixture
def endings(monkeypatch):
    """What each start of the tree returned."""
    returned, start = [], search.LagrangianTree.start
    monkeypatch.setattr(
        search.LagrangianTree, "start", lambda tree: returned.append(start(tree)) or returned[-1]
    )
    return returned


@pytest.mark.parametrize("seed", range(int(os.environ.get("PYOMO_DW_SEEDS", "7"))))
@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_alone_proves_the_optimum(kind, seed, endings, monkeypatch):
    monkeypatch.setattr(heuristics, "_HEAD_START", [-0.05, INF][seed % 2])
    monkeypatch.setattr(search, "_BRIEF_TRY", INF)
    problem, split = model(kind, seed)
    optimum, off = oracle(problem), [(), (), ("fixing",), (), ("probing",)][seed % 5]
    result = run(problem, split, disable=frozenset(off))
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    assert endings == [Status.OPTIMAL] or optimum == INF


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_flows_may_leave_demand_unmet_at_a_price(seed, endings):
    problem, split = model("flows", seed)
    rows = split.linking_rows
    rows = rows[np.isfinite(problem.row_lower[rows] * problem.row_upper[rows]) | (seed == 3)]
    side = np.where(np.isinf(problem.row_lower), problem.row_upper, problem.row_lower)
    result = _solved(_extended(problem, 30.0, np.diag(side)[:, rows]), split.row_block)
    assert endings == [Status.OPTIMAL] and result.x[problem.n_cols :].any()


def _extended(problem, cost, columns, upper=INF, integer=False):
    """With more columns, from zero up."""
    n = columns.shape[1]
    return replace(
        problem,
        cost=np.r_[problem.cost, np.full(n, cost)],
        matrix=csr_array(np.c_[problem.matrix.toarray(), columns]),
        lower=np.r_[problem.lower, np.zeros(n)],
        upper=np.r_[problem.upper, np.full(n, upper)],
        integer=np.r_[problem.integer, np.full(n, integer)],
    )


def _solved(problem, labels):
    result, optimum = run(*split_of(problem, labels)), oracle(problem)
    assert result.method == "branch_and_price"
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    return result


def _relief(problem, split):
    """Per capacity row, a column that loosens it."""
    rows = np.flatnonzero((split.row_block >= 0) & (np.diff(problem.matrix.indptr) > 2))
    return np.diag(np.where(np.isfinite(problem.row_upper), -1.0, 1.0))[:, rows]


@pytest.mark.parametrize("seed", [0, 1, 3, 7])
@pytest.mark.parametrize("kind", ["assignment", "location"])
def test_capacities_may_be_extended_at_a_price(kind, seed, endings):
    problem, split = model(kind, seed)
    problem = _extended(problem, 0.4, _relief(problem, split), [INF, 12.5][seed % 2])
    _solved(problem, split.row_block)
    assert endings == [Status.OPTIMAL]


@pytest.mark.parametrize("seed", range(6))
def test_a_makespan_is_the_capacity_of_every_knapsack(seed, endings, monkeypatch):
    monkeypatch.setattr(heuristics, "_HEAD_START", [-0.05, INF][seed % 2])
    problem, split = model("assignment", seed)
    span, rows = _relief(problem, split).sum(axis=1), split.row_block >= 0
    lower, upper = (np.where(rows, a * 0.2, a) for a in (problem.row_lower, problem.row_upper))
    problem = replace(problem, cost=0 * problem.cost, row_lower=lower, row_upper=upper)
    problem = _extended(problem, 2.0, span[:, None], integer=seed > 2)
    problem.lower[-1] = 500 * (seed == 0)  # more than any load
    _solved(problem, split.row_block)
    assert endings == [Status.OPTIMAL]


def test_a_stalled_tree_takes_turns_with_the_lp_tree(endings, monkeypatch):
    monkeypatch.setattr(search, "_LEAST_PATIENCE", -1.0)
    monkeypatch.setattr(search, "_STALL", 0.0)
    monkeypatch.setattr(search, "_SLICE", 1e-9)
    for kind, seed in (("assignment", 0), ("location", 0), ("median", 2), ("budget", 1)):
        problem, split = model(kind, seed, blocks=5, jobs=14)
        result, optimum = run(problem, split), oracle(problem)
        assert_sound(result, problem, optimum)
        assert_solved(result, optimum)
    assert None in endings


def test_short_columns_go_to_the_lp_tree_early(endings, monkeypatch):
    monkeypatch.setattr(search, "_BRIEF_TRY", 0.0)
    for jobs in (12, 30):
        problem, split = model("median", 0, blocks=4, jobs=jobs)
        assert_solved(run(problem, split), oracle(problem))
    assert endings == [None, Status.OPTIMAL]


def test_a_node_limit_leaves_a_solution_and_a_bound(endings):
    problem, split = model("assignment", 0, blocks=6, jobs=30)
    whole, cut = run(problem, split), run(problem, split, node_limit=2)
    assert endings == [Status.OPTIMAL, Status.NODE_LIMIT] and cut.nodes == 2 < whole.nodes
    assert cut.x is not None and cut.rounds > 0
    assert_sound(cut, problem, whole.objective)


@pytest.mark.parametrize(("kind", "seed"), [("assignment", 1), ("packing", 3), ("median", 0)])
def test_the_reported_prices_prove_the_root_bound(kind, seed, endings):
    problem, split = model(kind, seed)
    result = run(problem, split)
    linking, own = split.linking_rows, np.flatnonzero(split.row_block >= 0)
    prices = result.prices[linking]
    sides = np.where(prices > 0, problem.row_lower[linking], problem.row_upper[linking])
    priced = replace(problem, cost=problem.cost - prices @ problem.matrix[linking])
    bound = oracle(priced.restrict(own, np.arange(problem.n_cols))) + problem.offset
    bound += prices[prices != 0] @ sides[prices != 0]
    assert (
        endings == [Status.OPTIMAL] and result.root_bound - 1.01 <= bound <= result.objective + 1e-6
    )


def test_jobs_that_fill_all_knapsacks_together_are_packed_at_the_root(endings):
    rng = np.random.default_rng(0)
    weight, profit = rng.integers(10, 200, (2, 40))
    parts = [_knapsack(rng, -profit, weight, capacity, None) for capacity in (500, 650, 800)]
    sides = np.full(40, -INF), np.ones(40)
    problem, split = split_of(*assemble(parts, np.tile(np.eye(40), 3), sides))
    together, memory = (
        assemble([_knapsack(rng, -profit, weight, 1950, None)], np.eye(40), sides),
        Memory(),
    )
    for _ in range(2):  # the second time from the first one's prices
        result = run(problem, split, memory=memory)
        assert_solved(result, oracle(together[0]))
        assert result.nodes == 1
    assert endings == [Status.OPTIMAL] * 2


def test_many_twins_are_left_to_the_lp_tree(endings):
    block = _knapsack(np.random.default_rng(0), np.zeros(6), np.arange(4, 10), 14, 1)
    sides = np.ones(6), np.ones(6)
    problem, split = split_of(*assemble([block] * 5, np.tile(np.eye(6, 7), 5), sides))
    assert_solved(run(problem, split), oracle(problem))
    assert endings == []
