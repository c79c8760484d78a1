"""The labelling pricer against HiGHS and SCIP, on many ways of writing one vehicle's route."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.routes import memory
from pyomo_dw.pricing.pricers.routes.pricer import RoutePricer, route_pricer
from pyomo_dw.pricing.protocol import Request
from tests.support.block_models import assert_solved, oracle, run
from tests.support.route_models import (
    DEPOTS,
    FLOWS,
    LEVELS,
    VISITS,
    Refusing,
    alone,
    choice_of_depots,
    fleet,
    random_request,
    respelt,
    route_block,
)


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
    ("seed", "form"), list(enumerate(itertools.product(DEPOTS, VISITS, LEVELS + FLOWS)))[::3]
)
def test_labelling_alone_agrees_with_highs(seed, form, monkeypatch):
    monkeypatch.setattr(memory, "_NEIGHBOURS", 1 + seed % 3)  # so that memories have to grow
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, *form)
    assert_agrees(rng, block, route_pricer(alone(block), Refusing()))


@pytest.mark.parametrize("flaw", ["subtours", "two routes"])
@pytest.mark.parametrize("levels", ["time", "load", "order", "delivery"])
def test_a_block_that_is_not_one_route_is_refused(flaw, levels):
    block, _ = route_block(np.random.default_rng(0), "at most", "out", levels, flaw)
    assert route_pricer(alone(block), Refusing()) is None


@pytest.mark.parametrize("seed", range(8))
def test_slacks_and_totals_are_seen_through(seed):
    rng = np.random.default_rng(seed)
    block = respelt(rng, route_block(rng, DEPOTS[seed % 7], "out", (LEVELS + FLOWS)[seed])[0])
    pricer = route_pricer(alone(block), Refusing())
    assert_agrees(rng, block, pricer)
    request = random_request(rng, block)
    request.cost[-1] = -0.5  # on the total
    expected = HighsPricer(block).price(request, Clock()).bound
    assert pricer.price(request, Clock()).bound == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_route_returns_to_the_depot_that_it_chose(seed):
    rng = np.random.default_rng(seed)
    block = choice_of_depots(rng)
    assert_agrees(rng, block, route_pricer(alone(block), Refusing()))


def test_a_flow_may_pass_a_customer_twice_unless_a_linking_row_forbids_it():
    block, names = route_block(np.random.default_rng(0), "at most", "none", "delivery", "revisits")
    visits = csr_array(np.array([[name[0] == i for i in range(1, 6)] for name in names], float))
    for at_most_one in (False, True):
        linked = replace(
            alone(block), linking=visits, single_use=(visits.sum(axis=1) > 0) & at_most_one
        )
        assert (route_pricer(linked, Refusing()) is not None) == at_most_one


@pytest.mark.parametrize("seed", range(10))
def test_rows_that_bind_off_the_route_are_respected(seed):
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, "at most", "none", LEVELS[seed % 5], "small M")
    assert_agrees(rng, block, route_pricer(alone(block), HighsPricer(block)))


@pytest.mark.parametrize("seed", range(10))
def test_longer_routes_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, "at most", "out", LEVELS[seed % 5], size=8, room=26)
    assert_agrees(rng, block, route_pricer(alone(block), Refusing()))


@pytest.mark.parametrize("seed", range(10))
def test_a_row_without_its_arc_still_moves_time_on(seed):
    rng = np.random.default_rng(seed)
    block, _ = route_block(rng, "at most", "none", "time", "tight M", size=7, room=26)
    pricer = route_pricer(alone(block), Refusing())
    assert_agrees(rng, block, pricer)


def test_sparse_and_damaged_blocks_are_refused_or_solved():
    recognised = 0
    for seed in (*range(1001, 1150), 1210, 1647, 1760, 2179, 2297):
        rng = np.random.default_rng(seed)
        form = [str(rng.choice(options)) for options in (DEPOTS, VISITS, LEVELS + FLOWS[:2])]
        flaw = [None, None, "tight M", "small M", "subtours", "two routes"][rng.integers(6)]
        size, density, room = rng.integers(2, 7), rng.choice([0.2, 0.5, 1]), rng.integers(8, 22)
        block, _ = route_block(rng, *form, flaw, size, room, density)
        if rng.random() < 0.4:
            block.upper[(block.upper == 1) & (rng.random(block.n_cols) < 0.2)] = 0
        if rng.random() < 0.3:
            block.matrix.data[rng.integers(block.matrix.nnz)] *= rng.choice([-1, 2, 0.5])
        pricer = route_pricer(alone(block), HighsPricer(block))
        if pricer and (block.upper == 1).sum() >= 5:
            recognised += 1
            assert_agrees(rng, block, pricer)
    assert recognised > 50


def test_a_cost_on_time_goes_to_the_fallback():
    block, _ = route_block(np.random.default_rng(0), "exactly", "none", "time")
    request = Request(-np.ones(block.n_cols), block.lower, block.upper)
    priced = route_pricer(alone(block), HighsPricer(block)).price(request, Clock())
    assert priced.bound == pytest.approx(oracle(replace(block, cost=request.cost)))


@pytest.mark.parametrize("levels", ["time", "lifted"])
def test_a_fleet_is_solved_by_labelling(levels, monkeypatch):
    calls, price = [], RoutePricer.price

    def unaided(self, request, clock):
        self._fallback = Refusing()
        calls.append(request)
        return price(self, request, clock)

    monkeypatch.setattr(RoutePricer, "price", unaided)
    problem, split = fleet(np.random.default_rng(1), levels, 5, 3)
    assert_solved(run(problem, split), oracle(problem))
    assert calls
