"""Continuous knapsacks behind set-ups, against HiGHS and SCIP."""

import numpy as np
import pytest

from pyomo_dw.pricing.pricers.setups.pricer import SetupKnapsacks
from tests.support.batch_support import compare, solve_with
from tests.support.block_models import INF, assemble


def arc(rng, n=4):
    weight, most = rng.integers(0, 6, n), rng.integers(1, 7, n)
    is_gated = rng.random() < 0.7
    matrix = np.vstack([np.append(weight + 1, -25 * is_gated), np.c_[np.eye(n), -most]])
    sides, is_setup = np.r_[25 * (not is_gated), np.zeros(n)], np.arange(n + 1) == n
    cost = np.append(rng.integers(-9, 5, n), rng.integers(-3, 40))
    return cost, matrix, sides - INF, sides, 0 * is_setup, np.where(is_setup, 1, INF), is_setup


@pytest.mark.parametrize("seed", range(3))
def test_disguised_blocks_and_near_misses(seed):
    covered, settled = compare(SetupKnapsacks, arc, seed)
    assert covered > 0.2 and settled == 1
    compare(SetupKnapsacks, arc, seed, spoil=True)


@pytest.mark.parametrize("seed", range(3))
def test_a_whole_solve(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    arcs = [arc(rng) for _ in range(6)]
    linking, demand = np.tile(np.eye(4, 5), 7), rng.integers(3, 8, 4)
    solve_with(SetupKnapsacks, monkeypatch, *assemble([*arcs, arcs[0]], linking, (demand, demand)))
