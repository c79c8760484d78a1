"""Respelling a model changes neither its optimum nor the pricer chosen."""

import itertools
import os
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

import pyomo_dw
from examples import (
    bin_packing,
    generalised_assignment,
    graph_colouring,
    lot_sizing,
    vehicle_routing,
)
from pyomo_dw.driver import pricer_names
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.problem import Problem
from pyomo_dw.presolve.digits import heavy_rows, in_digits
from pyomo_dw.presolve.implied_integers import has_whole_optimum
from pyomo_dw.presolve.presolved import presolve
from pyomo_dw.presolve.reductions import reduce
from pyomo_dw.search.preparation import presolved_split
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.detection import detect_split
from pyomo_dw.structure.identical import identical_groups
from tests.support.block_models import (
    INF,
    assert_solved,
    assert_sound,
    oracle,
    random_problem,
    run,
    split_of,
)
from tests.support.respelling import RESPELLINGS

SEEDS = range(max(int(os.environ.get("PYOMO_DW_SEEDS", "12")) // 3, 1))
EXAMPLES = {
    bin_packing: 20,
    generalised_assignment: 30,
    graph_colouring: 20,
    lot_sizing: 3,
    vehicle_routing: 7,
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["mixed", "identical", "lot sizing", "packing", "two stage"])
def test_respelling_keeps_the_optimum(kind, seed):
    problem, split = random_problem(kind, seed)
    rng, optimum, labels = np.random.default_rng(seed), oracle(problem), split.row_block
    for name in rng.choice(list(RESPELLINGS), 3, replace=False):
        problem, labels = RESPELLINGS[name](problem, labels, rng)
    problem, split = split_of(problem, labels)
    result = run(problem, split)
    assert result.method == "branch_and_price"
    assert_sound(result, problem, optimum)
    assert_solved(result, optimum)
    assert result.split in (split, None) and len(result.pricers) in (0, split.n_blocks)


def normal_form(problem, split):
    presolved = presolve(reduce(problem))
    groups = identical_groups(presolved.problem, presolved_split(presolved, split).split)
    return presolved.problem.matrix.shape, len(groups), pricer_names(problem, split, Settings())


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda module: module.__name__)
def test_respelling_keeps_the_pricers_and_the_identical_blocks(example):
    problem = compile_model(example.build(EXAMPLES[example], 0)).problem
    split = detect_split(problem)
    expected = normal_form(problem, split)
    for name, respell in RESPELLINGS.items():
        changed = split_of(*respell(problem, split.row_block, np.random.default_rng(0)))
        assert normal_form(*changed) == expected, name


def workshops(spelling):
    """Three workshops share 10 hours. The last hour goes to the third, which earns 2 with it."""
    m, shops = pyo.ConcreteModel(), range(3)
    m.hours, m.extra = pyo.Var(shops, bounds=(0, 9)), pyo.Var(shops, domain=pyo.Binary)
    m.own = pyo.Constraint(shops, rule=lambda m, k: m.hours[k] <= 3 + m.extra[k])
    m.total = pyo.Var(domain=pyo.NonNegativeReals)
    if spelling == "total":
        m.adding = pyo.Constraint(expr=m.total == sum(m.hours.values()))
        m.shared = pyo.Constraint(expr=2 * m.total <= 20)
    else:
        m.shared = pyo.Constraint(expr=2 * sum(m.hours.values()) + m.total == 20)
    m.gain = pyo.Var()
    m.counting = pyo.Constraint(
        expr=m.gain == sum((5, 4, 2)[k] * m.hours[k] - 0.1 * m.extra[k] for k in shops)
    )
    m.goal = pyo.Objective(expr=m.gain, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("spelling", ["total", "slack"])
@pytest.mark.parametrize("is_given", [False, True])
def test_values_and_prices_are_those_of_the_users_model(spelling, is_given):
    m, solver = workshops(spelling), pyo.SolverFactory("dw")
    options = {"method": "branch_and_price", "rel_gap": 0}
    if is_given:
        options["decomposition"] = pyomo_dw.Decomposition.from_blocks(
            m, [[c] for c in m.own.values()]
        )
    solver.solve(m, options=options)
    report = solver.report
    assert report.method == "branch_and_price" and len(report.decomposition.blocks) == 3
    assert (m.gain.value, m.total.value) == pytest.approx((39.8, 10 * (spelling == "total")))
    assert (report.prices[m.shared], report.prices[m.counting]) == pytest.approx((1, 1))


def test_blocks_whose_rows_cannot_bind_are_still_decomposed():
    m, solver = workshops("slack"), pyo.SolverFactory("dw")
    m.hours.setub(3)
    split = pyomo_dw.Decomposition.from_blocks(m, [[c] for c in m.own.values()])
    solver.solve(m, options={"method": "branch_and_price", "decomposition": split})
    assert (solver.report.method, solver.report.objective) == (
        "branch_and_price",
        pytest.approx(33),
    )


@pytest.mark.parametrize("seed", range(4))
def test_digits_admit_the_same_points(seed):
    rng = np.random.default_rng(seed)
    a = rng.integers(-3, 4, 4) * 10**8 + rng.integers(1, 3, 4) + np.eye(4)[0] * 10**9
    side = np.array([a[:2].sum()])
    lower = side - (INF, 0, 1, 10**8)[seed]
    problem = Problem(0 * a, csr_array([a]), lower, side, 0 * a, 0 * a + 1, a != 0)
    digits = in_digits(problem)
    assert len(heavy_rows(problem)) == 1 and abs(digits.matrix).max() <= 2048
    for x in itertools.product([0.0, 1.0], repeat=4):
        fixed = replace(digits, lower=np.r_[x, digits.lower[4:]], upper=np.r_[x, digits.upper[4:]])
        assert (oracle(fixed) == 0) == (lower <= a @ x <= side)


@pytest.mark.parametrize(
    "rows, side, is_whole",
    [
        ([[3, 1, -1, 0]], 2, True),  # a shortfall and a surplus
        ([[3, 1, -1, 0]], 2.5, False),
        ([[3, 2, 0, 0]], 2, False),
        ([[0.5, 1, 0, 0]], 2, False),
        ([[2, 1, -1, 0], [1, 0, 1, -1], [1, -1, 0, 1]], 1, True),  # precedences
        ([[0, 1, 1, 0], [0, 0, 1, 1], [0, 1, 0, 1]], 1, False),  # an odd cycle takes halves
    ],
)
def test_whole_optima(rows, side, is_whole):
    sides, zeros = np.full(len(rows), float(side)), np.zeros(4)
    matrix, integer = csr_array(rows, dtype=float), np.arange(4) == 0
    problem = Problem(zeros + 1, matrix, sides, sides + INF, zeros, zeros + 9, integer)
    assert has_whole_optimum(problem) == is_whole


@pytest.mark.parametrize(
    "row, lower, upper, kept",
    [
        ([1, 2, 0], -INF, 0, 1),
        ([-1, -2, 0], 0, 0, 1),
        ([1, 2, 0], -INF, 1, 3),
        ([1, -2, 0], -INF, 0, 3),
    ],
)
def test_amounts_whose_sum_may_not_be_positive_are_taken_out(row, lower, upper, kept):
    matrix, ones = csr_array([row, [3, 1, 2]], dtype=float), np.ones(3)
    sides = np.array([lower, -INF]), np.array([upper, 9.0])
    problem = Problem(-ones, matrix, *sides, 0 * ones, 4 * ones, np.arange(3) == 2)
    reduced = reduce(problem).compact()
    assert reduced.n_cols == kept and oracle(reduced) == pytest.approx(oracle(problem))
