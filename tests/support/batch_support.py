"""Checks of a batch pricer on disguised blocks, against HiGHS and SCIP."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from pyomo_dw.clock import Clock
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.protocol import Block, Request
from pyomo_dw.structure.region import Layout, Region
from tests.support.block_models import INF, assemble, assert_solved, oracle, run, split_of


def disguised(rng, block, spoil):
    """Some bounds become rows, and all is scaled and shuffled. `spoil` changes one entry."""
    cost, matrix, low, high, lower, upper, integer = (np.array(a, dtype=float) for a in block)
    if spoil:
        row, column = (rng.integers(size) for size in matrix.shape)
        matrix[row, column] += rng.choice([-1, 1, 2])
        low[row] -= rng.random() < 0.2
    moved = rng.random(len(cost)) < 0.15
    matrix = np.vstack([matrix, np.eye(len(cost))[moved]])
    sides = np.array([np.r_[low, lower[moved]], np.r_[high, upper[moved]]])
    lower[moved], upper[moved] = -INF, INF
    scale = rng.choice([1, -1, 0.1, -3], len(matrix))
    block = cost, matrix * scale[:, None], *np.sort(sides * scale, axis=0), lower, upper, integer
    problem, _ = assemble([block], np.zeros((0, len(cost))), ([], []))
    return problem.restrict(rng.permutation(len(matrix)), rng.permutation(len(cost)))


def compare(make, draw, seed, spoil=False, count=30):
    """Check all that the batch claims. Returns the shares of blocks covered and settled."""
    rng = np.random.default_rng(seed)
    problems = [disguised(rng, draw(rng), spoil) for _ in range(count)]
    start = np.cumsum([0, *(p.n_cols for p in problems)])
    layout = Layout(np.arange(count), np.ones(count, dtype=int), start, np.arange(start[-1]))
    blocks = [Block(k, p, np.arange(p.n_rows), np.arange(p.n_cols)) for k, p in enumerate(problems)]
    batch = make(blocks, layout, Clock(60), np.arange(count))
    cost, lower, upper = (
        np.hstack([getattr(p, name) for p in problems]) for name in ("cost", "lower", "upper")
    )
    cost = cost - (rng.random(len(cost)) < 0.06) * rng.random(len(cost)) * (cost + 4)
    region = Region(layout, lower, upper)
    for bounds in ((-INF, 0), (1, INF), (-INF, 4)):
        region = region.narrowed(np.flatnonzero(rng.random(len(cost)) < 0.02), *bounds)
    parts = np.flatnonzero(batch.covers & (layout.total(region.lower > region.upper) == 0))
    if not len(parts):
        return 0.0, 0.0
    answers = batch.price(cost, region, parts, Clock(60))
    for part, bound, settled in zip(parts, answers.bounds, answers.settled, strict=True):
        span = layout.span(part)
        request = Request(cost[span], region.lower[span], region.upper[span])
        problem = replace(problems[part], lower=request.lower, upper=request.upper)
        with ThreadPoolExecutor(1) as thread:
            best = thread.submit(HighsPricer(problem).price, request, Clock(60)).result().bound
        assert bound == pytest.approx(best, abs=1e-3) if settled else bound <= best + 1e-3
        points = answers.columns.toarray()[answers.owners == part, span]
        assert len(points) == (settled and bound < INF)
        for x in points:
            assert problem.is_feasible(x) and request.cost @ x == pytest.approx(bound)
    return batch.covers.mean(), answers.settled.mean()


def solve_with(make, monkeypatch, problem, labels):
    """Solve to SCIP's optimum, and check that the batch settled parts on the way."""
    settled, price = [], make.price

    def counted(*arguments):
        answers = price(*arguments)
        settled.extend(answers.settled)
        return answers

    monkeypatch.setattr(make, "price", counted)
    monkeypatch.setattr("pyomo_dw.pricing.choice.BATCHES", [make])
    result = run(*split_of(problem, labels))
    assert_solved(result, oracle(problem))
    assert result.method == "branch_and_price" and any(settled)
