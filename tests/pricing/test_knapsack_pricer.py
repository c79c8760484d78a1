"""The knapsack pricer against enumeration, and against the plain recursion where that is long."""

import itertools
import math

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.packing.knapsack import Knapsacks
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region

PART = np.array([0])


def one_block(rows, sides, upper):
    rows, sides, upper = (np.array(a, dtype=float) for a in (rows, sides, upper))
    size, zeros = len(upper), np.zeros(len(upper))
    problem = Problem(zeros, csr_array(rows), sides - np.inf, sides, zeros, upper, zeros == 0)
    layout = Layout(PART, np.array([1]), np.array([0, size]), np.arange(size))
    block = Block(0, problem, np.arange(len(rows)), np.arange(size))
    return problem, Region(layout, zeros, upper), Knapsacks([block], layout, Clock(), PART)


def small_case(seed):
    """A branched block, its costs, and all of its points."""
    rng = np.random.default_rng(seed)
    upper = rng.choice([1, 1, 1, 3], 7)
    weights, unit = [
        (rng.integers(0, 9, 7) / 4, 1),
        (rng.uniform(0.1, 2, 7), 1),
        (rng.integers(10**7, 5 * 10**8, 7), 25 * 10**7),
    ][seed % 3]
    rows, sides = [
        ([[*weights, unit]], [3.6 * unit]),
        ([[*weights, -4 * unit], [*(weights == 0), -99]], [0, 0]),  # a set-up variable
        ([[*weights * rng.choice([1, -1], 7), -unit]], [0.5 * unit]),
        ([[*weights, 0], *np.c_[np.eye(7), -upper]], [4 * unit] + [0] * 7),
    ][seed % 4]
    problem, region, pricer = one_block(rows, sides, [*upper, 1])
    region = region.narrowed(np.flatnonzero(rng.random(8) < 0.1), 1, np.inf)
    region = region.narrowed(np.flatnonzero((rng.random(8) < 0.1) & (region.lower == 0)), 0, 0)
    box = [np.arange(a, b + 1) for a, b in zip(region.lower, region.upper, strict=True)]
    points = np.array(list(itertools.product(*box)))
    points = points[(points @ problem.matrix.T <= problem.row_upper + 1e-9).all(axis=1)]
    assert pricer.covers.all()
    return pricer, region, rng.normal(-1, 2, 8), points


def least(values):
    return np.min(values, initial=math.inf)


@pytest.mark.parametrize("seed", range(96))
def test_optimum_columns_and_conditional_optima(seed):
    pricer, region, cost, points = small_case(seed)
    answers = pricer.price(cost, region, PART, Clock())
    columns = answers.columns.toarray()
    assert answers.settled.all() and answers.bounds[0] == pytest.approx(least(points @ cost))
    assert least(columns @ cost) == pytest.approx(answers.bounds[0])
    assert set(map(tuple, columns)) <= set(map(tuple, points))
    ((variables, *optima),) = pricer.conditional_optima(cost, region, Clock())
    assert list(variables) == list(np.flatnonzero((region.lower == 0) & (region.upper == 1)))
    for value, found in enumerate(optima):
        expected = [least(points[points[:, j] == value] @ cost) for j in variables]
        assert list(found) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(48))
def test_all_points_within_a_limit_are_listed_once(seed):
    pricer, region, cost, points = small_case(seed)
    limit = np.array([min(least(points @ cost), 0.0) + 1 + seed % 5])
    expected = sorted(map(tuple, points[points @ cost <= limit]))
    columns, _ = pricer.points_within(cost, region, PART, limit, len(expected), Clock())
    assert sorted(map(tuple, columns.toarray())) == expected
    if expected:
        assert pricer.points_within(cost, region, PART, limit, len(expected) - 1, Clock()) is None


@pytest.mark.parametrize("seed", range(24))
def test_long_knapsacks_with_profits_close_to_their_weights(seed):
    rng, scale = np.random.default_rng(seed), [100, 5000][seed % 2]
    weights = rng.integers(1, scale, 60)
    room = int(weights.sum() * rng.uniform(0.05, 0.5))
    profits = weights + scale * [0, 0.1, 0.01 * rng.normal(size=60)][seed % 3]
    best = np.zeros(room + 1)
    for weight, profit in zip(weights, profits, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + profit)
    _, region, pricer = one_block([weights], [room], np.ones(60))
    answers = pricer.price(-profits, region, PART, Clock())
    assert answers.settled.all() and answers.bounds[0] == pytest.approx(-best[-1], rel=1e-11)
    assert (answers.columns @ profits).max() == pytest.approx(best[-1], rel=1e-11)
    assert (answers.columns @ weights <= room).all()


def test_a_knapsack_that_is_too_hard_keeps_a_valid_bound():
    weights = np.random.default_rng(0).uniform(1, 2, 60)
    room = weights[::2].sum()
    _, region, pricer = one_block([weights], [room], np.ones(60))
    answers = pricer.price(-weights, region, PART, Clock())
    assert not answers.settled[0] and answers.bounds[0] <= -room
    assert (answers.columns @ weights <= room + 1e-9).all()
