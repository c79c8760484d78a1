"""The tree on set-ups against SCIP, on network design and location models in many spellings."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.search.volume import core_lp, entry, heuristics
from pyomo_dw.search.volume.recognition import recognise
from tests.support.block_models import (
    INF,
    assemble,
    assert_solved,
    assert_sound,
    oracle,
    run,
    split_of,
)

SEEDS = range(int(os.environ.get("PYOMO_DW_SEEDS", "3")))
KINDS = ("shares", "units", "weak", "uncapacitated", "budget", "unmet", "location")


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(entry, "_LEAST_ROWS", 0)
    monkeypatch.setattr("pyomo_dw.search.tree._SMALL", 0)  # no master root afterwards, for prices


def _arc(kind, cost, fixed, weight, most, capacity):
    """Flows, and then the set-up."""
    n = len(cost)
    knapsack, links = np.append(weight, -capacity)[None], np.c_[np.eye(n), -most]
    matrix = {"weak": knapsack, "uncapacitated": links}.get(kind, np.vstack([knapsack, links]))
    sides, is_setup = np.zeros(len(matrix)), np.arange(n + 1) == n
    upper = np.where(is_setup, 1, INF)
    return np.append(cost, fixed), matrix, sides - INF, sides, 0 * is_setup, upper, is_setup


def model(kind, seed, nodes=6, goods=6):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    pairs = [(i, j) for i in range(nodes) for j in range(nodes) if i != j]
    pairs = [(i, j) for i, j in pairs if (j - i) % nodes == 1 or rng.random() < 0.6]
    demand = rng.integers(5, 25, goods).astype(float)
    most = demand if kind == "units" else np.ones(goods)
    tightness, parts = rng.choice([0.25, 0.4, 1.0]), []
    for _ in pairs:
        capacity = (tightness * demand.sum() * rng.uniform(0.5, 1.5)).round()
        cost = rng.integers(1, 9, goods if kind == "location" else 1) * demand / most
        parts.append(_arc(kind, cost, rng.integers(-5, 150), demand / most, most, capacity))
    incidence = np.column_stack([np.eye(nodes)[i] - np.eye(nodes)[j] for i, j in pairs])
    ends = np.array([rng.permutation(nodes)[:2] for _ in range(goods)])
    supply = ((np.eye(nodes)[ends[:, 0]] - np.eye(nodes)[ends[:, 1]]).T * most).ravel()
    if kind == "location":
        incidence, supply = np.ones((1, len(pairs))), most
    linking, own = np.kron(incidence, np.eye(goods, goods + 1)), None
    lower, upper = supply, supply + (INF if kind == "location" and seed % 2 else 0)
    if kind == "budget":
        row = np.kron(rng.integers(1, 4, len(pairs)), np.arange(goods + 1) == goods)
        linking = np.vstack([linking, row])
        lower, upper = np.append(lower, 5), np.append(upper, 2.2 * nodes)
    if kind == "unmet":
        slacks = np.eye(len(supply))[:, supply != 0] * supply[supply != 0]
        n, linking = slacks.shape[1], np.hstack([linking, slacks])
        own = np.full(n, 90), np.zeros((0, n)), [], [], np.zeros(n), np.full(n, INF), np.zeros(n)
    problem, labels = assemble(parts, linking, (lower, upper), own)
    scale = rng.choice([1.0, -1.0, 8.0, -0.1] if seed % 2 else [1.0], problem.n_rows)
    sides = np.sort([problem.row_lower * scale, problem.row_upper * scale], axis=0)
    matrix = csr_array(problem.matrix * scale[:, None])
    problem = replace(problem, matrix=matrix, row_lower=sides[0], row_upper=sides[1])
    rows, cols = rng.permutation(problem.n_rows), rng.permutation(problem.n_cols)
    return split_of(replace(problem.restrict(rows, cols), offset=-7.5), labels[rows])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_proves_the_optimum_without_a_column(kind, seed, monkeypatch):
    if seed % 3 == 1:
        monkeypatch.setattr(core_lp, "_FIRST_MARGIN", -1.0)  # nearly all flows must be priced in
    problem, split = model(kind, seed)
    off = frozenset({"heuristics", "probing"} if seed % 3 == 2 else ())
    optimum, result = oracle(problem), run(problem, split, disable=off)
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    assert result.method == "branch_and_price"
    assert optimum == math.inf or (result.columns == 0 and result.rounds > 0)


def test_a_split_by_commodity_gives_way_to_one_by_arc():
    problem, split = model("weak", 0)
    balances = problem.matrix[split.linking_rows]
    labels = np.full(problem.n_rows, -1)
    labels[split.linking_rows] = connected_components(abs(balances) @ abs(balances).T)[1]
    result = run(*split_of(problem, labels))
    assert_solved(result, oracle(problem))
    assert result.columns == 0 and any("by set-up" in note for note in result.notes)


def test_neighbourhoods_improve_on_the_dives(monkeypatch):
    improved, search = [], heuristics.sub_mip

    def watched(context, *arguments):
        before = context.progress.objective
        is_done = search(context, *arguments)
        improved.append(context.progress.objective < before)
        return is_done

    monkeypatch.setattr(heuristics, "sub_mip", watched)
    monkeypatch.setattr(heuristics, "_FIRST_WAIT", 0.0)
    for seed in range(6):
        problem, split = model("shares", seed)
        run(problem, split, node_limit=1)
    assert any(improved)


def test_limits_and_the_switch():
    problem, split = model("shares", 0)
    limited = run(problem, split, node_limit=1)
    assert_sound(limited, problem, oracle(problem))
    assert limited.nodes == 1 and limited.columns == 0 and limited.x is not None
    assert run(problem, split, node_limit=1, disable=frozenset({"volume"})).columns > 0


@pytest.mark.parametrize("flaw", ["leak", "least flow", "mixed signs", "two knapsacks", "count"])
def test_near_misses_are_refused(flaw):
    problem, split = model("weak" if flaw == "leak" else "shares", 0)
    assert recognise(problem, split) is not None
    matrix, lengths = problem.matrix.toarray(), np.diff(problem.matrix.indptr)
    knapsack = np.flatnonzero((split.row_block == 0) & (lengths > 2))[0]
    flows = np.flatnonzero((matrix[knapsack] != 0) & ~problem.integer)
    if flaw == "leak":
        problem.row_upper[knapsack] = 1.0
    elif flaw == "least flow":
        problem.row_lower[knapsack] = -1.0
    elif flaw == "mixed signs":
        matrix[knapsack, flows[0]] *= -1
    elif flaw == "two knapsacks":
        matrix[np.flatnonzero((split.row_block == 0) & (lengths == 2))[0], flows] = 1.0
    else:
        problem.upper[problem.integer] = 2.0
    assert recognise(replace(problem, matrix=csr_array(matrix)), split) is None
