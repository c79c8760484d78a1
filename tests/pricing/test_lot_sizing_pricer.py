"""The lot-sizing pricer against general solvers."""

import numpy as np
import pytest

from pyomo_dw.pricing.pricers.lot_sizing.allocations import Allocations
from pyomo_dw.pricing.pricers.lot_sizing.pricer import LotSizing
from tests.support.batch_support import compare, disguised, solve_with
from tests.support.block_models import INF, lot_sizing
from tests.support.program_support import conditional_gaps


def item(rng):
    n = rng.integers(2, 8)
    eye, unit = np.eye(n), rng.choice([1, 1, 5, 0.37])
    carry = np.eye(n, k=-1) - eye
    stock = carry[:, : n - rng.integers(2)]
    backlog = -carry[:, : rng.choice([0, 0, n - 1, n])]
    opening = eye[:, : rng.integers(2)]
    flows = np.hstack([eye, stock, backlog, opening])
    demand = rng.integers(0, 9, n) * (rng.random(n) < 0.8) * unit
    demand[0] -= rng.choice([0, 0, 6]) * unit
    most = rng.choice([6, 11, 1000], n) * unit
    matrix = np.block([[flows, 0 * eye], [np.eye(*flows.shape), -most * eye]])
    size = flows.shape[1]
    lower, upper = np.zeros(size + n), np.r_[rng.choice([INF, INF, INF, 9 * unit], size), [1] * n]
    if opening.size:
        lower[size - 1] = upper[size - 1] = rng.integers(12) * unit
    cost = np.r_[rng.integers(0, 4, size), rng.integers(0, 30, n)]
    integer = np.r_[np.full(size, unit >= 1 and rng.random() < 0.3), [True] * n]
    return cost, matrix, np.r_[demand, [-INF] * n], np.r_[demand, [0] * n], lower, upper, integer


def respelled(rng):
    """An item with cumulative rows or `>=` balances, in any units, perhaps without some set-ups."""
    n, spelling = rng.integers(3, 8), rng.integers(4)
    eye, below, demand = np.eye(n), np.tri(n), rng.integers(0, 9, n)
    chain = np.c_[eye, np.eye(n, k=-1) - eye]
    flows, due, is_equal = [
        (np.c_[chain, eye[:, :1]], demand, True),  # an opening stock at a price
        (chain, demand, False),
        (below, demand.cumsum() - 3, False),
        (np.c_[below, -eye, eye[:, : rng.choice([0, n - 1])]], demand.cumsum() - 3, True),
    ][spelling]
    size, switched = flows.shape[1], np.r_[True, rng.random(n - 2) < 0.9, True]
    links = np.c_[np.eye(n, size), -rng.choice([12, 100, 100], n) * eye][switched]
    units = np.r_[rng.choice([1, 1, 0.5, 10], size), [1] * n]
    matrix = np.vstack([np.c_[flows, 0 * eye], links]) * units
    cost = np.r_[rng.integers(0, 4, size), rng.integers(0, 30, n)] * units
    lower = np.r_[due, np.full(len(links), -INF)]
    upper = np.r_[due if is_equal else [INF] * n, np.zeros(len(links))]
    most = np.r_[[INF] * size, [1] * n]
    return cost, matrix, lower, upper, np.zeros(size + n), most, most == 1


@pytest.mark.parametrize("seed", range(4))
def test_other_spellings_are_recognised_and_priced_exactly(seed):
    covered, settled = compare(LotSizing, respelled, seed)
    assert covered > 0.9 and settled > 0.6


def on_two_machines(rng):
    """With lost sales too, and a minimum lot on the first machine."""
    n = rng.integers(3, 6)
    eye, demand = np.eye(n), rng.integers(0, 9, n)
    matrix = np.block(
        [
            [eye, eye, eye, np.eye(n, k=-1) - eye, 0 * eye, 0 * eye],
            [np.eye(2 * n, 4 * n), -40 * np.eye(2 * n)],
            [-np.eye(n, 4 * n), 3 * eye, 0 * eye],
        ]
    )
    cost = np.r_[rng.integers(0, 4, 2 * n), [9] * n, [1] * n, rng.integers(0, 30, 2 * n)]
    sides = np.r_[demand, [-INF] * 3 * n], np.r_[demand, [0] * 3 * n]
    most = np.r_[[INF] * 4 * n, [1] * 2 * n]
    return cost, matrix, *sides, 0 * cost, most, most == 1


def test_several_sources_are_priced_and_minimum_lots_checked():
    covered, settled = compare(LotSizing, on_two_machines, 0, count=20)
    assert covered > 0.9 and 0.2 < settled < 1
    compare(LotSizing, on_two_machines, 1, spoil=True, count=30)


def allocated(rng):
    """The facility-location form, with shares in units or in fractions of each demand."""
    n = rng.integers(3, 6)
    (due, made), eye, demand = np.tril_indices(n), np.eye(n), rng.integers(1, 9, n)
    side, size = demand if rng.random() < 0.5 else np.ones(n), len(due)
    matrix = np.block([[eye[due].T, 0 * eye], [np.eye(size), -eye[made] * side[due, None]]])
    per_unit = rng.integers(0, 4, n)[made] + rng.integers(1, 3) * (due - made)
    cost = np.r_[per_unit * (demand / side)[due], rng.integers(0, 30, n)]
    most = np.r_[[INF] * size, [1] * n]
    return (
        cost,
        matrix,
        np.r_[side, [-INF] * size],
        np.r_[side, [0] * size],
        0 * cost,
        most,
        most == 1,
    )


def test_allocations_are_recognised_and_priced_exactly_or_passed_on():
    covered, settled = compare(Allocations, allocated, 0, count=25)
    assert covered > 0.9 and settled > 0.3
    assert compare(Allocations, allocated, 1, spoil=True, count=60)[0] < 0.6
    rng = np.random.default_rng(2)
    for problem in (disguised(rng, allocated(rng), False) for _ in range(4)):
        assert min(conditional_gaps(Allocations, problem, problem.cost, rng)) < 1e-4


def without_closing_stock(rng):
    """As presolve leaves an item: the last balance has a range, or is gone."""
    n = rng.integers(3, 7)
    eye, demand = np.eye(n), rng.integers(0, 9, n)
    flows = np.c_[eye, (np.eye(n, k=-1) - eye)[:, :-1]]
    matrix = np.block([[flows, 0 * eye], [np.eye(*flows.shape), -12 * eye]])
    sides = np.array([np.r_[demand, [-INF] * n], np.r_[demand, [0] * n]])
    sides[1, n - 1] += rng.choice([3, INF])
    kept = (np.arange(2 * n) != n - 1) | (rng.random() < 0.6)
    cost = np.r_[rng.integers(0, 4, 2 * n - 1), rng.integers(0, 30, n)]
    most = np.r_[[INF] * (2 * n - 1), [1] * n]
    return cost, matrix[kept], *sides[:, kept], 0 * cost, most, most == 1


def test_a_presolved_last_period_is_recognised():
    covered, settled = compare(LotSizing, without_closing_stock, 0, count=80)
    assert covered > 0.9 and settled > 0.6


@pytest.mark.parametrize("draw", [item, respelled, without_closing_stock])
def test_conditional_optima_are_bounds_and_mostly_exact(draw):
    rng = np.random.default_rng(0)
    problems = [disguised(rng, draw(rng), False) for _ in range(12)]
    gaps = [gap for p in problems for gap in conditional_gaps(LotSizing, p, p.cost, rng)]
    assert np.mean(np.array(gaps) < 1e-4) > 0.5


@pytest.mark.parametrize("seed", range(4))
def test_variants_are_recognised_and_priced_exactly(seed):
    covered, settled = compare(LotSizing, item, seed)
    assert covered > 0.9 and settled > 0.5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("draw", [item, respelled])
def test_near_misses_are_refused_or_priced_exactly(draw, seed):
    assert compare(LotSizing, draw, seed, spoil=True, count=120)[0] < 0.6


@pytest.mark.parametrize("seed", range(6))
def test_items_sharing_a_machine(seed, monkeypatch):
    monkeypatch.setattr("pyomo_dw.search.special._SEARCHES", ())
    solve_with(LotSizing, monkeypatch, *lot_sizing(np.random.default_rng(seed)))
