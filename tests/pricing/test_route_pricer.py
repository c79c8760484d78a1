"""The labelling pricer against HiGHS and SCIP, on many ways of writing one vehicle's route."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.routes import memory
from pyomo_dw.pricing.pricers.routes.pricer import RoutePricer, route_pricer
from pyomo_dw.pricing.protocol import Request
from tests.support.block_models import INF, assemble, assert_solved, oracle, run, split_of

DEPOTS = ["at most", "exactly", "used", "paid", "balanced", "direct", "two depots"]
VISITS = ["none", "out", "both"]
LEVELS = ["time", "window rows", "load", "lifted", "order"]


def route_block(rng, depot, visits, levels, flaw=None, size=5, room=14, density=0.9):
    """A block with shuffled, scaled rows and shuffled columns, and its columns' names."""
    customers, stops = range(1, size + 1), range(size + 1)
    arcs = [
        (i, j) for i in stops for j in stops if i != j and (i * j == 0 or rng.random() < density)
    ]
    demand, opens = rng.integers(2, 8, size + 1), rng.integers(0, 25, size + 1)
    bounds, rows = dict.fromkeys(arcs, (0, 1)), []

    def flow(end, node, weight=1):
        return {arc: weight for arc in arcs if arc[end] == node}

    for i in customers:
        if visits != "none":
            bounds["y", i] = (0, 1)
            rows.append((flow(0, i) | {("y", i): -1}, 0, 0))
        rows.append((flow(1, i) | ({("y", i): -1} if visits == "both" else flow(0, i, -1)), 0, 0))
        window = (opens[i], opens[i] + 12)
        bounds["t", i] = {"time": window, "window rows": (0, 40), "order": (1, size)}.get(
            levels, (demand[i], room)
        )
        if levels == "window rows":
            rows.append((flow(0, i, -window[0]) | {("t", i): 1}, 0, INF))
            rows.append(({("t", i): 1}, -INF, window[1]))
    start = flow(0, 0)
    if depot == "two depots":
        bounds["spare"], start["spare"], depot = (0, 1), 1, "exactly"
        rows.append((flow(1, 0) | {"spare": 1}, 1, 1))
        bounds["t", 0], bounds["t", "end"] = (0, 30), (0, 30)
        for i in customers:
            rows.append(({("t", 0): 1, ("t", i): -1, (0, i): 80}, -INF, 79))
            rows.append(({("t", i): 1, ("t", "end"): -1, (i, 0): 80}, -INF, 77))
    if depot in ("used", "paid", "direct"):
        bounds["spare"], start["spare"] = (0, 1), 1 if depot == "direct" else -1
    sides = {"exactly": (1, 1), "direct": (1, 1), "used": (0, 0), "paid": (-INF, 0)}
    rows.append((start, *((-INF, 2) if flaw == "two routes" else sides.get(depot, (-INF, 1)))))
    if depot == "balanced":
        rows.append((flow(0, 0) | flow(1, 0, -1), 0, 0))
    if levels not in ("load", "lifted"):
        rows.append(({arc: demand[arc[0]] for arc in arcs if arc[0]}, -INF, room + 4))
    for i, j in (arc for arc in arcs if 0 not in arc):
        step = {"load": demand[j], "lifted": demand[j], "order": 1}.get(levels, rng.integers(1, 9))
        step *= not (flaw == "subtours" and i + j <= 5)
        big = room if levels == "lifted" else step + (3 if flaw == "small M" else 40)
        if flaw == "tight M":  # zero where the windows lie far apart
            big = max(bounds["t", i][1] + step - bounds["t", j][0], 0)
        row = {("t", i): 1, ("t", j): -1, (i, j): big}
        if levels == "lifted" and (j, i) in arcs:
            row[j, i] = room - demand[i] - demand[j]
        rows.append((row, -INF, big - step))

    names = [list(bounds)[k] for k in rng.permutation(len(bounds))]
    rows = [rows[k] for k in rng.permutation(len(rows))]
    scale = rng.choice([1, -1, 2, -0.5], (len(rows), 1))
    matrix = scale * [[row.get(name, 0) for name in names] for row, _, _ in rows]
    row_sides = np.sort(scale * [row[1:] for row in rows]).T
    integer = np.array([name[0] != "t" or levels == "order" for name in names])
    box = np.array([bounds[name] for name in names], dtype=float).T
    return Problem(np.zeros(len(names)), csr_array(matrix), *row_sides, *box, integer), names


def random_request(rng, block):
    binary = np.flatnonzero(block.upper == 1)
    cost, lower, upper = np.zeros(block.n_cols), block.lower.copy(), block.upper.copy()
    cost[binary] = rng.normal(-1, 4, len(binary))
    upper[rng.choice(binary, rng.integers(4))] = 0
    lower[rng.choice(binary[upper[binary] == 1], rng.choice([0, 0, 1, 2]))] = 1
    pairs = [
        tuple(tuple(rng.choice(binary, 2, False)) for _ in range(k))
        for k in rng.integers(3, size=2)
    ]
    return Request(cost, lower, upper, *pairs)


class Refusing:
    def price(self, request, clock):
        raise AssertionError("labelling handed the request over")


def assert_agrees(rng, block, pricer):
    for _ in range(3):
        request = random_request(rng, block)
        expected = HighsPricer(block).price(request, Clock()).bound
        quick = pricer.price(replace(request, exact=False), Clock())
        known = quick.points[-1:]
        priced = pricer.price(replace(request, known=known), Clock())
        assert quick.bound <= expected + 1e-5
        assert priced.bound == pytest.approx(expected, abs=1e-5)
        values = [request.cost @ x for x in priced.points + known]
        assert min(values, default=math.inf) == pytest.approx(expected, abs=1e-5)
        assert all(block.is_feasible(x) and request.admits(x) for x in priced.points + quick.points)


@pytest.mark.parametrize(
    ("seed", "form"), list(enumerate(itertools.product(DEPOTS, VISITS, LEVELS)))
)
def test_labelling_alone_agrees_with_highs(seed, form, monkeypatch):
    monkeypatch.setattr(memory, "_NEIGHBOURS", 1 + seed % 3)  # so that memories have to grow
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, *form)
    assert_agrees(rng, block, route_pricer(block, Refusing()))


@pytest.mark.parametrize("flaw", ["subtours", "two routes"])
@pytest.mark.parametrize("levels", ["time", "load", "order"])
def test_a_block_that_is_not_one_route_is_refused(flaw, levels):
    block, _ = route_block(np.random.default_rng(0), "at most", "out", levels, flaw)
    assert route_pricer(block, Refusing()) is None


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_bind_off_the_route_are_respected(seed):
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, "at most", "none", LEVELS[seed % 5], "small M")
    assert_agrees(rng, block, route_pricer(block, HighsPricer(block)))


@pytest.mark.parametrize("seed", range(10))
def test_longer_routes_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, "at most", "out", LEVELS[seed % 5], size=8, room=26)
    assert_agrees(rng, block, route_pricer(block, Refusing()))


@pytest.mark.parametrize("seed", range(10))
def test_a_row_without_its_arc_still_moves_time_on(seed):
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, "at most", "none", "time", "tight M", size=7, room=26)
    pricer = route_pricer(block, Refusing())
    assert_agrees(rng, block, pricer)


def test_sparse_and_damaged_blocks_are_refused_or_solved():
    recognised = 0
    for seed in (*range(1001, 1150), 1210, 1647, 1760, 2179, 2297):
        rng = np.random.default_rng(seed)
        form = [str(rng.choice(options)) for options in (DEPOTS, VISITS, LEVELS)]
        flaw = [None, None, "tight M", "small M", "subtours", "two routes"][rng.integers(6)]
        size, density, room = rng.integers(2, 7), rng.choice([0.2, 0.5, 1]), rng.integers(8, 22)
        block, _ = route_block(rng, *form, flaw, size, room, density)
        if rng.random() < 0.4:
            block.upper[(block.upper == 1) & (rng.random(block.n_cols) < 0.2)] = 0
        if rng.random() < 0.3:
            block.matrix.data[rng.integers(block.matrix.nnz)] *= rng.choice([-1, 2, 0.5])
        pricer = route_pricer(block, HighsPricer(block))
        if pricer and (block.upper == 1).sum() >= 5:
            recognised += 1
            assert_agrees(rng, block, pricer)
    assert recognised > 50


def test_a_cost_on_time_goes_to_the_fallback():
    block, _ = route_block(np.random.default_rng(0), "exactly", "none", "time")
    request = Request(-np.ones(block.n_cols), block.lower, block.upper)
    priced = route_pricer(block, HighsPricer(block)).price(request, Clock())
    assert priced.bound == pytest.approx(oracle(replace(block, cost=request.cost)))


def fleet(rng, levels, size, vehicles, room=14):
    block, names = route_block(rng, "at most", "none", levels, size=size, room=room)
    place = rng.integers(0, 50, (size + 1, 2))
    cost = [0 if i == "t" else round(math.dist(place[i], place[j])) for i, j in names]
    sides = block.row_lower, block.row_upper, block.lower, block.upper
    blocks = [(cost, block.matrix.toarray(), *sides, block.integer)] * vehicles
    served = np.tile([[name[0] == i for name in names] for i in range(1, size + 1)], vehicles)
    return split_of(*assemble(blocks, served, (np.ones(size), np.ones(size))))


@pytest.mark.parametrize("levels", ["time", "lifted"])
def test_a_fleet_is_solved_by_labelling(levels, monkeypatch):
    calls, price = [], RoutePricer.price

    def alone(self, request, clock):
        self._fallback = Refusing()
        calls.append(request)
        return price(self, request, clock)

    monkeypatch.setattr(RoutePricer, "price", alone)
    problem, split = fleet(np.random.default_rng(1), levels, 5, 3)
    assert_solved(run(problem, split), oracle(problem))
    assert calls
