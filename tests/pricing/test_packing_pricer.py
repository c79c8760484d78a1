"""The packing search against enumeration, and its recognition under respellings."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.packing import conflicts
from pyomo_dw.pricing.pricers.packing.conflicts import conflict_pricer
from pyomo_dw.pricing.pricers.packing.recognition import recognise
from pyomo_dw.pricing.protocol import Priced, Request, SubsetRow
from tests.support.block_models import oracle

SPELLINGS = ["pairs", "cliques", "big M", "loose big M"]


class NoFallback:
    def price(self, request, clock):
        raise AssertionError("the search gave up")


def graph(rng, size, density):
    upper = np.triu(rng.random((size, size)) < density, 1)
    return upper | upper.T


def conflict_rows(edges, spelling):
    """Rows with their sides in a last column."""
    size, unit = len(edges), np.eye(len(edges))
    pairs = np.argwhere(np.triu(edges))
    if spelling == "pairs":
        return [[*unit[i] + unit[j], 1] for i, j in pairs]
    if spelling == "cliques":
        cliques = [list(pair) for pair in pairs]
        for clique, k in itertools.product(cliques, range(size)):
            clique += [k] * int(edges[k, clique].all())
        return [[*unit[clique].sum(axis=0), 1] for clique in cliques]
    big = edges.sum(axis=1) if spelling == "big M" else np.full(size, 1e4)
    return [[*edges[i] + big[i] * unit[i], big[i]] for i in range(size) if edges[i].any()]


def block_of(rng, rows, upper, setup):
    """Scaled and turned rows. A last variable is the set-up, which only some of them hold."""
    size = len(upper)
    rows = np.array([*rows, *np.c_[np.eye(size), upper]], dtype=float)
    holds = setup & ((rng.random(len(rows)) < 0.5) | (np.arange(len(rows)) >= len(rows) - size))
    scale = rng.choice([1, -1, 1e-4, -300, 0.7], len(rows))
    matrix = np.c_[rows[:, :-1], -rows[:, -1] * holds] * scale[:, None]
    sides = np.sort(np.array([rows[:, -1] - np.inf, rows[:, -1] * ~holds]) * scale, axis=0)
    zeros = np.zeros(size + 1)
    return Problem(zeros, csr_array(matrix), *sides, zeros, np.append(upper, 1.0), zeros == 0)


def random_case(seed):
    rng, size = np.random.default_rng(seed), 8
    upper = np.where(np.arange(size) < 2, rng.choice([1, 1, 5]), 1)
    edges = graph(rng, size, rng.choice([0, 0.2, 0.6])) & (np.outer(upper, upper) == 1)
    rows = conflict_rows(edges, rng.choice(SPELLINGS))
    if rows and seed % 4 == 0:  # only nearly a conflict row
        rows[0][rng.integers(size + 1)] += rng.choice([0.5, 1, 2])
    for _ in range(rng.integers(4)):
        rows.append([*rng.integers(0, 9, size) + seed % 2 * rng.random(size), rng.integers(7, 25)])
    block = block_of(rng, rows, upper, seed % 5 < 3)
    lower = (rng.random(size + 1) < 0.07) * 1.0
    pairs = [tuple(rng.choice(range(2, size + 1), 2, replace=False)) for _ in range(4)]
    cuts = [SubsetRow(rng.choice(size, 3, replace=False), rng.random()) for _ in range(70)]
    return block, Request(
        rng.normal(-1, 2, size + 1) * (rng.random(size + 1) < 0.8),
        lower,
        np.where(rng.random(size + 1) < 0.1, lower, block.upper),
        tuple(pairs[: rng.integers(3)]),
        tuple(pairs[2 : rng.integers(2, 5)]),
        subset_rows=tuple(cuts[: rng.choice([0, 0, 4, 70])]),
    )


def costs_by_point(block, request):
    ranges = map(np.arange, request.lower, request.upper + 1)
    box = np.array(list(itertools.product(*ranges)))
    activity = box @ block.matrix.T
    inside = (activity <= block.row_upper + 1e-10) & (activity >= block.row_lower - 1e-10)
    box = box[inside.all(axis=1)]
    costs = box @ request.cost
    for cols, penalty in request.subset_rows:
        costs += penalty * (box[:, cols].sum(axis=1) // 2)
    return {tuple(x): cost for x, cost in zip(box, costs, strict=True) if request.admits(x)}


@pytest.mark.parametrize("seed", range(150))
def test_the_search_matches_enumeration(seed):
    block, request = random_case(seed)
    pricer, costs = conflict_pricer(block, NoFallback()), costs_by_point(block, request)
    optimum, priced = min(costs.values(), default=math.inf), pricer.price(request, Clock())
    assert priced.bound == pytest.approx(optimum)
    found = [costs[tuple(x)] for x in priced.points]
    assert min(found, default=math.inf) == pytest.approx(optimum)
    if not costs:
        return
    known = [np.array(sorted(costs, key=costs.get)[len(costs) // 8])]
    assert pricer.price(replace(request, known=known), Clock()).bound == pytest.approx(optimum)

    within = {x for x, cost in costs.items() if cost <= optimum + 2.5}
    listed = pricer.points_within(request, optimum + 2.5, 5000, Clock())
    assert {tuple(x) for x in listed.toarray()} == within
    assert pricer.points_within(request, optimum + 2.5, len(within) - 1, Clock()) is None


@pytest.mark.parametrize("setup", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_graph(spelling, setup):
    rng = np.random.default_rng(0)
    edges, weights = graph(rng, 30, 0.4), rng.integers(1, 20, 30)
    knapsacks = [[*weights, 60], [*weights // 2, 31]]  # the second is redundant
    rows = conflict_rows(edges, spelling) + knapsacks
    packing = recognise(block_of(rng, rows, np.ones(30), setup))
    assert (packing.conflicts[:30, :30] == edges).all() and packing.setup == (30 if setup else None)
    assert packing.weights[:, :30].tolist() == [weights.tolist()]
    assert packing.capacities.tolist() == [60]


def test_conflicts_that_the_weights_imply_leave_a_knapsack():
    rows = [[6, 7, 2, 3, 10], [1, 1, 0, 0, 1]]
    assert recognise(block_of(np.random.default_rng(0), rows, np.ones(4), True)).is_knapsack


def test_large_weights_do_not_overfill():
    rows = [[500_000_001, 500_000_000, 7, 1e9], [0, 1, 1, 1]]
    block = block_of(np.random.default_rng(0), rows, np.ones(3), False)
    request = Request(np.array([-5.0, -5.0, -1.0, 0.0]), block.lower, block.upper)
    assert conflict_pricer(block, NoFallback()).price(request, Clock()).bound == -6


@pytest.mark.parametrize(("density", "rows"), [(0.15, 0), (0.05, 0), (0.2, 1), (0, 3), (0.1, 2)])
def test_sets_of_several_words_against_scip(density, rows):
    rng, size = np.random.default_rng(rows), 70
    knapsacks = [[*rng.uniform(10, 60, size), 150] for _ in range(rows)]
    edges = conflict_rows(graph(rng, size, density), "big M")
    block = block_of(rng, edges + knapsacks, np.ones(size), False)
    block = replace(block, cost=-rng.uniform(0, 9, size + 1))
    request = Request(block.cost, block.lower, block.upper)
    priced = conflict_pricer(block, NoFallback()).price(request, Clock())
    assert priced.bound == pytest.approx(oracle(block))
    assert len(priced.points) > 5 and all(map(block.is_feasible, priced.points))


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_a_search_cut_short_keeps_a_valid_bound_or_hands_on(rows, monkeypatch):
    class Fallback:
        def price(self, request, clock):
            return Priced(optimum)

    rng, size = np.random.default_rng(rows), 80
    knapsacks = [[*rng.uniform(10, 60, size), 400] for _ in range(rows)]
    edges = conflict_rows(graph(rng, size, 0.1), "pairs")
    block = block_of(rng, edges + knapsacks, np.ones(size), False)
    request = Request(-rng.uniform(0, 9, size + 1), block.lower, block.upper)
    exact = conflict_pricer(block, NoFallback()).price(request, Clock())
    optimum, best = exact.bound, min(exact.points, key=lambda x: request.cost @ x)
    for name in ("_QUICK", "_PATIENT", "_LONG"):
        monkeypatch.setattr(conflicts, name, 1e-6)
    pricer = conflict_pricer(block, Fallback())
    short = pricer.price(request, Clock())
    assert -math.inf < short.bound < optimum and all(map(block.is_feasible, short.points))
    if not rows:  # the tabu search
        assert min(request.cost @ x for x in short.points) == pytest.approx(optimum)
    assert pricer.price(replace(request, known=[best], effort=1e-7), Clock()).bound < optimum
    assert pricer.price(replace(request, known=[best]), Clock()).bound == optimum
