"""Subset rows, conditional optima and listing by the route pricer, against every permutation."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.routes import labelling, memory, passes
from pyomo_dw.pricing.pricers.routes.pricer import route_pricer
from pyomo_dw.pricing.protocol import Request, SubsetRow
from tests.support.route_models import Refusing, alone, random_request

SIZE = 6


def tours(rng, has_windows):
    """A block with time rows and a capacity row, its arcs, and the arcs of each feasible tour."""
    nodes = range(SIZE + 1)
    arcs = np.array([(i, j) for i in nodes for j in nodes if i != j])
    travel, demand = rng.integers(1, 7, (SIZE + 1, SIZE + 1)), rng.integers(1, 6, SIZE + 1)
    opens = rng.integers(0, 15, SIZE + 1) * has_windows
    closes, room, demand[0] = opens + (9 if has_windows else 16), 15, 0
    times = np.zeros(SIZE)
    rows = [np.r_[(arcs[:, 0] == i) * 1.0 - (arcs[:, 1] == i), times] for i in nodes[1:]]
    rows += [np.r_[arcs[:, 0] == 0, times], np.r_[demand[arcs[:, 1]], times]]
    upper = [0] * SIZE + [1, room]
    for k, (i, j) in enumerate(arcs):
        if i and j:
            rows.append(np.zeros(len(arcs) + SIZE))
            rows[-1][[k, len(arcs) + i - 1, len(arcs) + j - 1]] = 50, 1, -1
            upper.append(50 - travel[i, j])
    lower = np.r_[np.zeros(SIZE), np.full(len(rows) - SIZE, -np.inf)]
    box = np.r_[np.zeros(len(arcs)), opens[1:]], np.r_[np.ones(len(arcs)), closes[1:]]
    cost, integer = np.r_[rng.integers(1, 30, len(arcs)), times], np.arange(len(box[0])) < len(arcs)
    block = Problem(cost, csr_array(np.array(rows)), lower, np.array(upper, float), *box, integer)

    number, points = {tuple(arc): k for k, arc in enumerate(arcs.tolist())}, [0 * cost]
    for stops in (p for n in nodes[1:] for p in itertools.permutations(nodes[1:], n)):
        now, in_time = opens[stops[0]], True
        for i, j in itertools.pairwise(stops):
            now = max(now + travel[i, j], opens[j])
            in_time &= now <= closes[j]
        if in_time and demand[list(stops)].sum() <= room:
            points.append(0 * cost)
            points[-1][[number[arc] for arc in itertools.pairwise((0, *stops, 0))]] = 1
    return block, arcs, np.array(points)


def values(points, request):
    paid = [row.penalty * (points[:, row.cols].sum(axis=1) // 2) for row in request.subset_rows]
    return points @ request.cost + sum(paid)


@pytest.fixture(params=range(16))
def case(request, monkeypatch):
    """A pricer, a request with subset rows, the admitted tours, and the linking entries."""
    seed = request.param
    monkeypatch.setattr(memory, "_NEIGHBOURS", 1 + seed % 3)
    monkeypatch.setattr(passes, "_STRAINS", 0 if seed % 5 < 3 else 2)  # tables by both resources
    monkeypatch.setattr(labelling, "_DEAR", 0.0)
    rng = np.random.default_rng(seed)
    block, arcs, points = tours(rng, seed % 2)
    asked = random_request(rng, block)
    if seed % 4 < 3:
        asked = Request(asked.cost, block.lower, block.upper)
    cuts = [
        np.flatnonzero(np.isin(arcs[:, k % 2], 1 + rng.choice(SIZE, 3, replace=False)))
        for k in range(70 if seed % 6 == 0 else 5)  # more than one word of bits
    ]
    cuts.append(rng.choice(len(arcs), 20, replace=False))
    rows = tuple(SubsetRow(cols, rng.uniform(1, 20) / len(cuts)) for cols in cuts)
    asked = replace(asked, subset_rows=rows)
    linking = np.zeros((block.n_cols, SIZE + 1))
    linking[np.arange(len(arcs)), arcs[:, 0]] = 1.0
    if seed % 5 == 0:  # a row that tells apart tours to the same customers
        linking[: len(arcs), 0] = rng.integers(2, size=len(arcs))
    binaries = replace(asked, lower=np.where(block.integer, asked.lower, 0.0))
    points = points[[binaries.admits(x) for x in points]]
    return (
        route_pricer(replace(alone(block), linking=csr_array(linking)), Refusing()),
        block,
        asked,
        points,
        linking,
    )


def test_subset_rows_are_priced_exactly(case):
    pricer, block, request, points, _ = case
    optimum = values(points, request).min(initial=math.inf)
    for _ in range(2):  # the second call starts from what the first has learnt
        priced = pricer.price(request, Clock())
        found = np.array(priced.points).reshape(-1, block.n_cols)
        assert priced.bound == pytest.approx(optimum)
        assert values(found, request).min(initial=math.inf) == pytest.approx(optimum)
        assert all(block.is_feasible(x) and request.admits(x) for x in found)


def test_a_search_without_effort_returns_a_valid_bound(case):
    pricer, _, request, points, _ = case
    priced = pricer.price(replace(request, effort=0.0), Clock())
    assert priced.bound <= values(points, request).min(initial=math.inf) + 1e-9


def test_conditional_optima_are_valid_and_rule_arcs_out(case):
    pricer, block, request, points, _ = case
    known = pricer.price(request, Clock()).points
    if not len(points):
        assert pricer.conditional_optima(request, Clock()) is None
        return
    at_zero, at_one = pricer.conditional_optima(replace(request, known=known, gap=2.0), Clock())
    costs = values(points, request)
    for col in np.flatnonzero(block.integer):
        assert at_zero[col] <= costs[points[:, col] == 0].min(initial=math.inf) + 1e-7
        assert at_one[col] <= costs[points[:, col] == 1].min(initial=math.inf) + 1e-7
    assert (at_one > costs.min() + 2.0).any()


def test_listing_has_the_cheapest_tour_of_each_kind_within_the_limit(case):
    pricer, block, request, points, linking = case
    costs = values(points, request)
    limit = costs.min(initial=0.0) + 12.0

    def cheapest(tours):
        by_falling_cost = tours[np.argsort(-tours @ block.cost)]
        return {tuple(x @ linking): x @ block.cost for x in by_falling_cost}

    listed = pricer.points_within(request, limit, 10_000, Clock()).toarray()
    expected = cheapest(points[costs <= limit])
    assert cheapest(listed) == expected
    assert all(block.is_feasible(x) and request.admits(x) for x in listed)
    assert len(expected) < 2 or pricer.points_within(request, limit, 1, Clock()) is None
