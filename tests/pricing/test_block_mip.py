"""The compiled branch-and-bound against SCIP, on blocks of many shapes."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import block_diag, csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.general.block_tree import TreePricer, tree_pricer
from pyomo_dw.pricing.pricers.general.components import ComponentPricer, fall_apart
from pyomo_dw.pricing.pricers.general.milp import HighsPricer, with_pairs
from pyomo_dw.pricing.pricers.general.mip.solver import BlockMip
from pyomo_dw.pricing.pricers.general.neighbourhoods import Neighbourhoods
from pyomo_dw.pricing.pricers.general.small_blocks import SmallBlocks
from pyomo_dw.pricing.protocol import Request
from tests.support.batch_support import compare, solve_with
from tests.support.block_models import oracle, random_problem

INF = math.inf


class NoFallback:
    def price(self, request, clock):
        raise AssertionError("the tree gave up")


def mixed_block(rng, free=0.0):
    """Rows of every sense around a point, with many ties; `free` bounds are missing."""
    m, n = rng.integers(2, 12), rng.integers(3, 16)
    matrix = rng.integers(-5, 6, (m, n)) * (rng.random((m, n)) < 0.45) / rng.choice([1, 1, 3, 10])
    integer, lower = rng.random(n) < 0.6, rng.choice([0.0, 0.0, -2.0], n)
    upper = lower + rng.choice([1, 1, 2, 7], n)
    activity = matrix @ np.round(rng.uniform(lower, upper))
    low = activity - rng.choice([0, 0.5, 2, INF, INF], m)
    high = activity + rng.choice([0, 0, 1.5, 3, INF], m)
    lower[(rng.random(n) < free) & ~integer] = -INF
    upper[(rng.random(n) < free) & ~integer] = INF
    return Problem(np.zeros(n), csr_array(matrix), low, high, lower, upper, integer)


def fixed_charge_block(rng, big=None, plants=5, customers=6):
    """Customers are served by plants that have to be opened, through a big M."""
    demand = rng.integers(1, 30, customers).astype(float)
    served = np.c_[np.zeros((customers, plants)), np.tile(np.eye(customers), plants)]
    capacity = rng.uniform(0.4, 1, plants) * demand.sum() if big is None else np.full(plants, big)
    opened = np.c_[-np.diag(capacity), np.kron(np.eye(plants), np.ones(customers))]
    integer = np.arange(served.shape[1]) < plants
    cost = np.where(integer, 60.0, 4.0) * rng.random(len(integer))
    sides = np.r_[demand, np.full(plants, -INF)], np.r_[demand, np.zeros(plants)]
    bounds = np.zeros(len(cost)), np.where(integer, 1.0, INF)
    return Problem(cost, csr_array(np.r_[served, opened]), *sides, *bounds, integer)


def posed(rng, block):
    """The block with other costs, and a few integers branched on."""
    cost = block.cost + rng.integers(-3, 4, block.n_cols) * rng.choice([1.0, 0.37])
    value = np.round(rng.uniform(0, 1, block.n_cols)).clip(block.lower, block.upper)
    down, up = (rng.random((2, block.n_cols)) < 0.08) & block.integer
    lower, upper = np.where(up, value, block.lower), np.where(down, value, block.upper)
    return replace(block, cost=cost, lower=lower, upper=upper)


def check(solved, problem, optimum):
    assert solved.bound <= optimum + 1e-6 * (1 + min(abs(optimum), 1e9))
    assert all(problem.is_feasible(x) for x in solved.points)
    if solved.is_done:
        assert solved.bound == pytest.approx(optimum, rel=1e-6, abs=1e-5)
        assert optimum == INF or problem.cost @ solved.points[0] == pytest.approx(solved.bound)


@pytest.mark.parametrize("seed", range(40))
def test_optima_under_changing_costs_and_bounds(seed):
    rng = np.random.default_rng(seed)
    block = mixed_block(rng, free=0.4 * (seed % 2))
    mip = BlockMip(block)
    for _ in range(3):
        problem = posed(rng, block)
        solved = mip.solve(problem.cost, problem.lower, problem.upper, Clock())
        optimum = oracle(problem)
        check(solved, problem, optimum)
        assert solved.is_done or optimum == -INF


@pytest.mark.parametrize("seed", range(10))
def test_the_answer_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    block = posed(rng, mixed_block(rng))
    rows = 10.0 ** rng.integers(-2, 5, block.n_rows)
    cols = np.where(block.integer, 1.0, 10.0 ** rng.integers(-3, 3, block.n_cols))
    matrix = csr_array(block.matrix.toarray() * rows[:, None] * cols)
    sides, bounds = (block.row_lower * rows, block.row_upper * rows), (block.lower, block.upper)
    scaled = Problem(block.cost * cols, matrix, *sides, *(bounds / cols), block.integer)
    solved = BlockMip(scaled).solve(scaled.cost, scaled.lower, scaled.upper, Clock())
    check(solved, scaled, oracle(block))
    assert solved.is_done


@pytest.mark.parametrize("big", [1e5, 1e8, 1e10])
@pytest.mark.parametrize("seed", range(3))
def test_no_flow_leaks_through_a_big_m(seed, big):
    block, tight = (fixed_charge_block(np.random.default_rng(seed), m) for m in (big, 200.0))
    solved = BlockMip(block).solve(block.cost, block.lower, block.upper, Clock())
    check(solved, tight, oracle(tight))
    assert solved.is_done


@pytest.mark.parametrize("seed", range(6))
def test_huge_whole_weights_do_not_overfill(seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(10**8, 10**9, 10).astype(float)
    room, cost, ones = (
        weights[:5].sum() - 1,
        -rng.uniform(1, 2, 10) - (np.arange(10) < 5),
        np.ones(10),
    )
    block = Problem(
        cost, csr_array([weights]), np.array([-INF]), np.array([room]), 0 * ones, ones, ones > 0
    )
    points = np.arange(1024)[:, None] >> np.arange(10) & 1
    solved = BlockMip(block).solve(cost, block.lower, block.upper, Clock())
    check(solved, block, (points @ cost)[points @ weights <= room].min())
    assert solved.is_done


@pytest.mark.parametrize("seed", range(5))
def test_a_search_that_is_cut_short_keeps_a_valid_bound_and_resumes(seed):
    block = fixed_charge_block(np.random.default_rng(seed), plants=10, customers=12)
    mip, optimum, points = BlockMip(block), oracle(block), []
    solved = mip.solve(block.cost, block.lower, block.upper, Clock(), budget=0.0)
    assert not solved.is_done
    while not solved.is_done:
        assert solved.bound <= optimum + 1e-6
        solved = mip.resume(Clock(), budget=5e-5)
        points += solved.points
    assert min(block.cost @ x for x in points) == pytest.approx(optimum)
    assert solved.bound == pytest.approx(optimum)
    below = mip.solve(block.cost, block.lower, block.upper, Clock(), cutoff=optimum - 1)
    assert below.is_done and below.bound == optimum - 1 and not below.points


@pytest.mark.parametrize("seed", range(5))
def test_dearness_bounds_the_cost_of_leaving_a_bound(seed):
    block = fixed_charge_block(np.random.default_rng(seed), big=200.0)
    mip = BlockMip(block)
    bound = mip.relax(block.cost, block.lower, block.upper, Clock()).bound
    dearness = mip.dearness()
    assert (dearness > 1e-6).any()
    for j in np.flatnonzero(dearness > 1e-6)[:4]:
        moved = replace(block, lower=block.lower + (np.arange(block.n_cols) == j))
        assert oracle(moved) >= bound + dearness[j] - 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_cuts_raise_the_bound_and_hold_at_other_prices(seed):
    rng = np.random.default_rng(seed)
    block = mixed_block(rng, free=0.2) if seed % 2 else fixed_charge_block(rng, 200.0)
    mip = BlockMip(block)
    for problem in (block, posed(rng, block), posed(rng, block)):
        arguments, optimum = (problem.cost, problem.lower, problem.upper, Clock()), oracle(problem)
        before, after, _ = mip.cut(*arguments)
        assert before <= after <= optimum + 1e-6
        assert seed % 2 or problem is not block or after > (before + optimum) / 2
        check(mip.solve(*arguments), problem, optimum)


def test_a_call_returns_once_its_effort_is_spent_and_the_next_goes_on():
    block = fixed_charge_block(np.random.default_rng(0), plants=14, customers=14)
    pricer, optimum = TreePricer(block, NoFallback()), oracle(block)
    first = pricer.price(Request(-block.cost, block.lower, block.upper), Clock())
    request = Request(block.cost, block.lower, block.upper, known=first.points[:1], effort=1e-4)
    bounds = [pricer.price(request, Clock()).bound for _ in range(200)]
    assert bounds[0] < optimum - 1 and bounds == sorted(bounds)
    assert bounds[-1] == pytest.approx(optimum)


@pytest.mark.parametrize("seed", range(6))
def test_pricer_respects_pairs(seed):
    rng = np.random.default_rng(seed)
    block = fixed_charge_block(rng)
    pricer = TreePricer(block, NoFallback())
    for pairs in (((), ()), (((0, 1),), ((1, 2), (3, 4))), ((), ((0, 1),))):
        priced = pricer.price(Request(block.cost, block.lower, block.upper, *pairs), Clock())
        assert priced.bound == pytest.approx(oracle(with_pairs(block, *pairs)))


@pytest.mark.parametrize("seed", range(4))
def test_neighbourhoods_come_close_to_the_optimum(seed):
    block = fixed_charge_block(np.random.default_rng(seed), plants=14, customers=14)
    worst = BlockMip(block).solve(-block.cost, block.lower, block.upper, Clock()).points[0]
    request = Request(block.cost, block.lower, block.upper, exact=False, known=[worst])
    points = Neighbourhoods(block).improve(request, 5e-3, Clock()).points
    assert all(block.is_feasible(x) for x in points)
    assert block.cost @ points[0] <= 1.05 * oracle(block)


def regions_block(rng, count=3):
    """Independent regions, in each of which one switch lets one more plant open."""
    regions = [fixed_charge_block(rng, plants=7, customers=4) for _ in range(count)]
    cost, low, high, lower, upper, integer = (
        np.concatenate([getattr(region, name) for region in regions])
        for name in ("cost", "row_lower", "row_upper", "lower", "upper", "integer")
    )
    limits = np.kron(np.eye(count), regions[0].integer)
    matrix = np.r_[block_diag([region.matrix for region in regions]).toarray(), limits]
    switch = np.r_[np.zeros(len(low)), -np.ones(count)]
    sides = np.r_[low, np.full(count, -INF)], np.r_[high, np.full(count, 2.0)]
    columns = np.r_[lower, 0.0], np.r_[upper, 1.0], np.r_[integer, True]
    return Problem(np.r_[cost, 3.0], csr_array(np.c_[matrix, switch]), *sides, *columns)


@pytest.mark.parametrize("seed", range(4))
def test_a_block_that_falls_apart_is_priced_by_components(seed):
    rng = np.random.default_rng(seed)
    block = regions_block(rng)
    parts = fall_apart(block)
    assert len(parts.cols) == 3 and parts.switches.tolist() == [block.n_cols - 1]
    apart = ComponentPricer(block, parts, lambda p: TreePricer(p, NoFallback()), NoFallback())
    for problem in (block, posed(rng, block)):
        request, optimum = Request(problem.cost, problem.lower, problem.upper), oracle(problem)
        for pricer in (apart, tree_pricer(block, NoFallback())):
            priced = pricer.price(request, Clock())
            assert priced.bound == pytest.approx(optimum)
            assert all(problem.is_feasible(x) for x in priced.points)
            assert min(map(problem.cost.dot, priced.points), default=INF) == pytest.approx(optimum)
    assert fall_apart(fixed_charge_block(rng, plants=14)) is None


def test_an_unbounded_block_goes_to_highs_for_its_ray():
    matrix, sides = csr_array([[1.0, -2.0]]), (np.array([-INF]), np.array([-3.0]))
    block = Problem(
        np.array([-1.0, 1.0]), matrix, *sides, np.zeros(2), np.full(2, INF), np.ones(2, bool)
    )
    request = Request(block.cost, block.lower, block.upper)
    priced = TreePricer(block, HighsPricer(block)).price(request, Clock())
    assert priced.bound == -INF and block.cost @ priced.rays[0] < 0


@pytest.mark.parametrize("seed", range(3))
def test_small_blocks_in_one_call(seed):
    def draw(rng):
        p = fixed_charge_block(rng, plants=3, customers=3)
        return p.cost, p.matrix.toarray(), p.row_lower, p.row_upper, p.lower, p.upper, p.integer

    covered, settled = compare(SmallBlocks, draw, seed, spoil=seed > 0, count=12)
    assert covered == 1.0 and settled > 0.8


def test_small_blocks_in_a_solve(monkeypatch):
    problem, split = random_problem("many", 1)
    solve_with(SmallBlocks, monkeypatch, problem, split.row_block)
