"""The shortest-path pricer against general solvers."""

import numpy as np
import pytest

from pyomo_dw.pricing.pricers.flows.paths import Paths
from tests.support.batch_support import compare, solve_with
from tests.support.block_models import INF, assemble


def incidence(rng, nodes, acyclic=False):
    """A path through all nodes, and random arcs, some of them parallel."""
    arcs = [(i, i + 1) for i in range(nodes - 1)]
    arcs += [rng.choice(nodes, 2, replace=False) for _ in range(2 * nodes)]
    tails, heads = (np.sort(arcs) if acyclic else np.array(arcs)).T
    return np.eye(nodes)[:, heads] - np.eye(nodes)[:, tails]


def network(rng):
    nodes, binary = rng.integers(3, 8), rng.random() < 0.4
    matrix = incidence(rng, nodes, rng.random() < 0.4)
    demand, zeros = np.zeros(nodes), np.zeros(matrix.shape[1])
    sinks = rng.integers(1, nodes, 1 if binary else rng.integers(1, 4))
    demand[sinks] = 1 if binary else rng.choice([1, 2, 3, 2.5], len(sinks))
    demand[0] = -demand.sum()
    upper = zeros + 1 if binary else rng.choice([INF, INF, INF, 3], len(zeros))
    kept = np.arange(nodes) != rng.integers(2 * nodes)
    cost, integer = rng.integers(0, 9, len(zeros)), zeros + (binary or rng.random() < 0.2)
    return cost, matrix[kept], demand[kept], demand[kept], zeros, upper, integer


@pytest.mark.parametrize("seed", range(8))
def test_variants_are_recognised_and_priced_exactly(seed):
    covered, settled = compare(Paths, network, seed)
    assert covered > 0.8 and settled > 0.3


@pytest.mark.parametrize("seed", range(4))
def test_near_misses_are_refused_or_priced_exactly(seed):
    assert compare(Paths, network, seed, spoil=True, count=100)[0] < 0.5


@pytest.mark.parametrize("unsplittable", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_commodities_sharing_arcs(seed, unsplittable, monkeypatch):
    rng = np.random.default_rng(seed)
    matrix, blocks = incidence(rng, 6, acyclic=True), []
    zeros = np.zeros(matrix.shape[1])
    for _ in range(4):
        demand = np.eye(6)[rng.integers(3, 6)] - np.eye(6)[rng.integers(3)]
        cost = rng.integers(1, 9, len(zeros))
        blocks.append((cost, matrix, demand, demand, zeros, zeros + 1, zeros + unsplittable))
    linking = np.hstack([np.eye(len(zeros)) * rng.integers(3, 6) for _ in blocks])
    solve_with(Paths, monkeypatch, *assemble(blocks, linking, (zeros - INF, zeros + 7)))
