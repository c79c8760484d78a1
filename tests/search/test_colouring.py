import itertools

import numpy as np
import pytest

from pyomo_dw.search.colouring import search
from tests.support.block_models import (
    INF,
    assemble,
    assert_solved,
    assert_sound,
    oracle,
    run,
    split_of,
)

# Mycielski's graph on 11 vertices has no triangle, and needs 4 colours.
CYCLE = [(v, (v + 1) % 5) for v in range(5)]
MYCIELSKI = [*CYCLE, *((u, v + 5) for e in CYCLE for u, v in (e, e[::-1]))]
MYCIELSKI += [(v + 5, 10) for v in range(5)]


def model(size, edges, colours, flaw=None):
    """The assignment model. Each flaw makes it only nearly a colouring."""
    unit = np.eye(size + 1)
    rows = [unit[u] + unit[v] - unit[size] for u, v in edges] + list(unit[:size] - unit[size])
    if flaw == "capacity":
        rows.append(unit[:size].sum(axis=0) - 3 * unit[size])
    cost = 2.5 * unit[size] - 4 * unit[0] * (flaw == "profit")
    block = cost, rows, [-INF] * len(rows), [0] * len(rows), *np.outer([0, 1, 1], np.ones(size + 1))
    linking, low, high = unit[:size], np.ones(size), np.full(size, INF)
    low[0] = {"optional": 0, "twice": 2}.get(flaw, 1)
    if flaw == "quota":
        linking, low, high = unit, np.append(low, colours - 1), np.append(high, INF)
    return split_of(*assemble([block] * colours, np.tile(linking, colours), (low, high)))


def decomposed(problem, split, **settings):
    result = run(problem, split, **settings)
    assert result.method == "branch_and_price"  # HiGHS, too, would answer without a round
    return result


def random_edges(rng, size):
    return [e for e in itertools.combinations(range(size), 2) if rng.random() < 0.45]


def chromatic_number(size, edges):
    """By a dynamic program over sets of vertices."""
    sets = np.arange(2**size)
    stable = sets[np.all([sets >> u & sets >> v & 1 == 0 for u, v in edges], axis=0)]
    covered, colours = stable, 1
    while covered[-1] != sets[-1]:
        covered, colours = np.unique(covered[:, None] | stable), colours + 1
    return colours


@pytest.mark.parametrize("has_tabu", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_the_chromatic_number_is_proved_without_the_master(seed, has_tabu, monkeypatch):
    monkeypatch.setattr(search, "_SLICE", 40)  # so that both searches stop and go on
    if not has_tabu:
        monkeypatch.setattr(search, "_TABU_SHARE", 0.0)
    edges = random_edges(np.random.default_rng(seed), 11) if seed else MYCIELSKI
    problem, split = model(11, edges, 7)
    result, optimum = decomposed(problem, split), 2.5 * chromatic_number(11, edges)
    assert_solved(result, optimum)
    assert_sound(result, problem, optimum)
    assert result.rounds == 0


@pytest.mark.parametrize("rule", ["clique", "triangle", "weights", "lists", "given"])
@pytest.mark.parametrize("seed", range(2))
def test_colours_that_differ(rule, seed, monkeypatch):
    monkeypatch.setattr("pyomo_dw.search.tree._SMALL", 0)  # no rounds for the sake of prices
    rng = np.random.default_rng(seed)
    edges = random_edges(rng, 11) if seed else MYCIELSKI
    problem, split = model(11, edges, 6)
    cost, lower, upper = (a.reshape(6, 12) for a in (problem.cost, problem.lower, problem.upper))
    if rule == "clique":
        lower[[0, 1], edges[0]] = 1
    elif rule == "given":
        lower[rng.integers(3, size=3), rng.choice(11, 3, replace=False)] = 1
    elif rule == "weights":
        cost *= rng.permutation(6)[:, None] + 1
    else:
        upper[:, :11] = np.tri(11, 6).T if rule == "triangle" else rng.random((6, 11)) < 0.7
    result, optimum = (
        decomposed(problem, split, disable=frozenset({"aggregation"})),
        oracle(problem),
    )
    assert_solved(result, optimum)
    assert_sound(result, problem, optimum)
    assert result.rounds == 0 or rule == "lists"


def test_too_few_colours_are_infeasible():
    result = decomposed(*model(11, MYCIELSKI, 3))
    assert_solved(result, INF)
    assert result.rounds == 0


def test_it_takes_turns_with_the_tree_and_can_be_disabled(monkeypatch):
    monkeypatch.setattr(search, "_START", 0.0)
    for disable in ({"cuts", "enumeration"}, {"colouring"}):
        result = decomposed(*model(11, MYCIELSKI, 5), disable=frozenset(disable))
        assert_solved(result, 10.0)
        assert result.rounds > 0


@pytest.mark.parametrize("flaw", ["capacity", "profit", "optional", "twice", "quota"])
def test_models_that_are_only_nearly_colourings(flaw):
    problem, split = model(11, MYCIELSKI, 6, flaw)
    result, optimum = decomposed(problem, split), oracle(problem)
    assert_solved(result, optimum)
    assert_sound(result, problem, optimum)
