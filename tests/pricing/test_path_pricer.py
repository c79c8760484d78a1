"""The shortest-path pricers against general solvers."""

from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.pricing.pricers.flows.acyclic import AcyclicPaths
from pyomo_dw.pricing.pricers.flows.paths import Paths
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region
from tests.support.batch_support import compare, disguised, solve_with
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


def one_path(rng):
    """A path, or one machine's jobs as intervals, with or without variables for being busy."""
    periods, style = rng.integers(3, 6), rng.integers(3)
    if style == 0:
        matrix = incidence(rng, 4, acyclic=True)
        low = high = np.array([-1, 0, 0, 1])
    else:
        first, last = np.sort(rng.integers(periods, size=(2, 6)), axis=0)
        times = np.arange(periods)[:, None]
        matrix, low, high = (first <= times) & (times <= last), [-INF] * periods, [1] * periods
    if style == 2:
        matrix = np.diff(np.c_[matrix, -np.eye(periods)], axis=0, prepend=0)
        low = high = np.zeros(periods)
    ones = np.ones(matrix.shape[1])
    is_job = np.arange(len(ones)) < (6 if style == 2 else len(ones))  # these get linked
    return is_job, matrix, low, high, 0 * ones, ones, ones


@pytest.mark.parametrize("spoil", [False, True])
def test_acyclic_paths_and_their_conditional_optima_against_enumeration(spoil):
    rng, covered = np.random.default_rng(0), 0
    for _ in range(150):
        problem = disguised(rng, one_path(rng), spoil)
        n, cost = problem.n_cols, rng.normal(size=problem.n_cols)
        linking = csr_array(np.eye(3)[rng.integers(3, size=n)])
        linked = np.flatnonzero(problem.cost)
        block = Block(0, problem, np.arange(problem.n_rows), np.arange(n), 1.0, linked, linking)
        layout, part = Layout(*map(np.array, ([0], [1], [0, n], range(n)))), np.array([0])
        batch = AcyclicPaths([block], layout, Clock(), part)
        if not batch.covers[0]:
            continue
        covered += 1
        region = Region(layout, 1.0 * (rng.random(n) < 0.1), 1.0 * (rng.random(n) < 0.9))
        points = np.array(list(product((0.0, 1.0), repeat=n)))
        activity = points @ problem.matrix.T
        fits = (activity > problem.row_lower - 1e-9) & (activity < problem.row_upper + 1e-9)
        points = points[np.c_[fits, points >= region.lower, points <= region.upper].all(axis=1)]
        values = points @ cost
        answers = batch.price(cost, region, part, Clock())
        assert answers.settled[0] and answers.bounds[0] == pytest.approx(values.min(initial=INF))
        found = answers.columns.toarray()
        assert {*map(tuple, found)} <= {*map(tuple, points)}
        assert (found @ cost).min(initial=INF) == pytest.approx(answers.bounds[0])
        for variables, *optima in batch.conditional_optima(cost, region, Clock()):
            for j, *bounds in zip(variables, *optima, strict=True):
                true = [values[points[:, j] == value].min(initial=INF) for value in (0, 1)]
                assert bounds[0] <= true[0] + 1e-9 and bounds[1] <= true[1] + 1e-9
                assert bounds[0] == pytest.approx(true[0]) or bounds[1] == pytest.approx(true[1])
    assert spoil or covered > 80
