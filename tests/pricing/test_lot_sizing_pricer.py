"""The lot-sizing pricer against general solvers."""

import numpy as np
import pytest

from pyomo_dw.pricing.pricers.flows.lot_sizing import LotSizing
from tests.support.batch_support import compare, solve_with
from tests.support.block_models import INF, lot_sizing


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


@pytest.mark.parametrize("seed", range(8))
def test_variants_are_recognised_and_priced_exactly(seed):
    covered, settled = compare(LotSizing, item, seed)
    assert covered > 0.9 and settled > 0.5


@pytest.mark.parametrize("seed", range(4))
def test_near_misses_are_refused_or_priced_exactly(seed):
    assert compare(LotSizing, item, seed, spoil=True, count=150)[0] < 0.5


@pytest.mark.parametrize("seed", range(6))
def test_items_sharing_a_machine(seed, monkeypatch):
    solve_with(LotSizing, monkeypatch, *lot_sizing(np.random.default_rng(seed)))
