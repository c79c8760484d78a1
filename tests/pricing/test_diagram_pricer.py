import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_dw.clock import Clock
from pyomo_dw.pricing.pricers.diagrams.diagram import build
from pyomo_dw.pricing.pricers.diagrams.pricer import Diagrams
from tests.support.batch_support import compare, solve_with
from tests.support.block_models import INF, assemble


def banded(rng, size=None):
    """Integers under rows that each see a few neighbours, and one row that sees all."""
    size = size or rng.integers(6, 25)
    lower = rng.choice([0, 0, 0, -1], size)
    upper = lower + rng.choice([1, 1, 2], size)
    near = np.abs(np.subtract.outer(range(size), range(size))) <= 1
    matrix = np.vstack([near * rng.integers(-3, 4, (size, size)), np.ones(size)])
    activity = matrix @ rng.integers(lower, upper + 1)
    low, high = (activity + sign * rng.choice([0, 1, 2, INF], size + 1) for sign in (-1, 1))
    return rng.integers(-9, 10, size), matrix, low, high, lower, upper, np.ones(size)


def roster(rng, days):
    """At most three days in a row, no single working day, and four to seven in all."""
    shifted = [np.eye(days, k=k) for k in range(4)]
    runs, singles = sum(shifted)[:-3], (shifted[1] - shifted[0] - shifted[2])[:-2]
    matrix = np.vstack([runs, singles, np.ones(days)])
    low, high = np.r_[np.full(2 * days - 5, -INF), 4], np.r_[[3] * (days - 3), [0] * (days - 2), 7]
    return rng.integers(1, 20, days), matrix, low, high, *np.outer([0, 1, 1], np.ones(days))


def alone(block):
    return assemble([block], np.zeros((0, len(block[0]))), ([], []))[0]


@pytest.mark.parametrize("seed", range(10))
def test_the_paths_are_exactly_the_points(seed):
    rng = np.random.default_rng(seed)
    block = alone(banded(rng, 7))
    box = np.array(list(itertools.product(*map(np.arange, block.lower, block.upper + 1))))
    optima, _ = build(block, Clock()).shortest_paths(np.zeros_like(box), box, box)
    assert (optima == 0).tolist() == [block.is_feasible(x) for x in box]


@pytest.mark.parametrize("spoil", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_shuffled_and_scaled_blocks_are_priced_exactly(seed, spoil):
    covered, settled = compare(Diagrams, banded, seed, spoil, count=40)
    assert covered > 0 and settled == 1


def test_a_shuffled_roster_stays_narrow():
    rng = np.random.default_rng(0)
    block = alone(roster(rng, 60))
    shuffled = block.restrict(rng.permutation(block.n_rows), rng.permutation(block.n_cols))
    assert build(shuffled, Clock()).n_arcs < 3 * build(block, Clock()).n_arcs < 60_000


def test_wide_and_empty_blocks_get_no_diagram():
    rng = np.random.default_rng(0)
    weights, ones = rng.random((4, 60)), np.ones(60)
    wide = alone((ones, weights, np.full(4, 10), np.full(4, 15), 0 * ones, ones, ones))
    assert build(wide, Clock()) is None
    block = alone(roster(rng, 12))
    assert build(replace(block, lower=np.ones(12)), Clock()) is None


@pytest.mark.parametrize("identical", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_nurses_covering_days(seed, identical, monkeypatch):
    rng = np.random.default_rng(seed)
    blocks = [roster(rng, 12)] * 5 if identical else [roster(rng, 12) for _ in range(5)]
    need = rng.integers(1, 4, 12)
    solve_with(Diagrams, monkeypatch, *assemble(blocks, np.tile(np.eye(12), 5), (need, need + 1)))
