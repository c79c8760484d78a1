"""The built-in pricers against enumeration and against HiGHS on the plain block."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

from examples import stochastic_program
from pyomo_dw.clock import Clock
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.diagrams.enumeration import Enumeration
from pyomo_dw.pricing.pricers.general.block_tree import TreePricer
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.general.relaxations import Relaxations
from pyomo_dw.pricing.pricers.packing.conflicts import conflict_pricer
from pyomo_dw.pricing.pricers.packing.recognition import common_step
from pyomo_dw.pricing.protocol import Priced, Request
from tests.support.batch_support import solve_with
from tests.support.block_models import assert_solved, oracle, random_problem, run


class NoFallback:
    def price(self, request, clock):
        raise AssertionError("the special pricer gave up")


def integer_block(rows, sides, upper):
    rows, upper = np.array(rows, dtype=float), np.array(upper, dtype=float)
    sides = np.array(sides, dtype=float)
    zeros = np.zeros(len(upper))
    return Problem(zeros, csr_array(rows), sides - np.inf, sides, zeros, upper, zeros == 0)


def all_points(block, request):
    box = [np.arange(a, b + 1) for a, b in zip(request.lower, request.upper, strict=True)]
    points = np.array(list(itertools.product(*box)))
    points = points[(points @ block.matrix.T <= block.row_upper + 1e-9).all(axis=1)]
    return [x for x in points if request.admits(x)]


def least(cost, points):
    return min((cost @ x for x in points), default=math.inf)


def branched(rng, block, **more):
    lower = np.where(rng.random(block.n_cols) < 0.1, np.minimum(block.upper, 1), 0.0)
    upper = np.where(rng.random(block.n_cols) < 0.15, lower, block.upper)
    return Request(rng.normal(-1, 2, block.n_cols), lower, upper, **more)


@pytest.mark.parametrize("seed", range(80))
def test_conflict_search_matches_enumeration(seed):
    rng, size = np.random.default_rng(seed), 9
    cliques = [
        rng.choice(size, rng.integers(2, 4), replace=False) for _ in range(rng.integers(0, 12))
    ]
    rows = [[*np.isin(np.arange(size), clique), 1] for clique in cliques]
    rows += [
        [*rng.integers(1, 9, size) + (seed % 2) * rng.random(size), 20] for _ in range(seed % 3)
    ]
    rows = np.array(rows + np.c_[np.eye(size), np.ones(size)].tolist(), dtype=float)
    setup = seed % 5 < 3
    block = integer_block(
        rows * np.r_[np.ones(size), -setup], rows[:, -1] * (not setup), np.ones(size + 1)
    )
    pairs = [tuple(rng.choice(size + 1, 2, replace=False)) for _ in range(4)]
    request = branched(
        rng, block, together=tuple(pairs[: seed % 3]), apart=tuple(pairs[2 : 1 + seed % 4])
    )

    priced, points = (
        conflict_pricer(block, NoFallback()).price(request, Clock()),
        all_points(block, request),
    )
    assert priced.bound == pytest.approx(least(request.cost, points))
    assert least(request.cost, priced.points) == pytest.approx(priced.bound)
    assert {tuple(x) for x in priced.points} <= {tuple(x) for x in points}


def test_conflict_search_heeds_the_clock():
    class Fallback:
        def price(self, request, clock):
            return Priced()

    rng, stopped = np.random.default_rng(0), Clock(0)
    weights = rng.integers(1, 50, (3, 22))
    block = integer_block(weights, weights.sum(axis=1) / 2, np.ones(22))
    request = Request(-rng.uniform(1, 50, 22), block.lower, block.upper)
    assert math.isfinite(conflict_pricer(block, NoFallback()).price(request, Clock()).bound)
    assert conflict_pricer(block, Fallback()).price(request, stopped).bound == -math.inf


@pytest.mark.parametrize("seed", [1, 2, 4])
@pytest.mark.parametrize(("make", "kind"), [(Enumeration, "identical"), (Relaxations, "many")])
def test_small_blocks_are_priced_together(make, kind, seed, monkeypatch):
    problem, split = random_problem(kind, seed)
    solve_with(make, monkeypatch, problem, split.row_block)


def test_a_recourse_is_worked_out_once(monkeypatch):
    solved, price = [], TreePricer.price

    def counted(self, request, clock):
        solved.append((id(self), request.lower.tobytes()))
        return price(self, request, clock)

    monkeypatch.setattr(TreePricer, "price", counted)
    model, solver = stochastic_program.build(4, 1), pyo.SolverFactory("dw")
    solver.solve(model, options={"method": "branch_and_price", "disable": "benders"})
    assert solver.report.objective == pytest.approx(oracle(compile_model(model).problem))
    assert solver.report.rounds > 1 and 4 <= len(solved) == len(set(solved)) <= 4 * 2**5


def test_an_endless_search_in_a_block_is_cut_short():
    problem, split = random_problem("endless integers", 244)
    assert_solved(run(problem, split), oracle(problem))


def test_an_unbounded_block_yields_a_ray_and_a_point():
    block = integer_block([[1, -2]], [-3], [np.inf, np.inf])
    cost = np.array([-1.0, 1.0])
    priced = HighsPricer(block).price(Request(cost, block.lower, block.upper), Clock())
    (ray,) = priced.rays
    assert priced.bound == -math.inf and block.is_feasible(priced.points[0])
    assert cost @ ray < 0 and block.is_feasible(priced.points[0] + np.round(100 * ray))


@pytest.mark.parametrize(
    ("values", "step"),
    [
        ([6, -9, 0, 15], 3),
        ([0.25, 1.5], 0.25),
        ([0.1, 0.35, 7], 0.05),
        ([20011, 34999, 27314, 100000], 1),
        ([1, math.pi, math.e], None),
    ],
)
def test_common_step(values, step):
    assert common_step(np.array(values, dtype=float)) == (step and pytest.approx(step))
