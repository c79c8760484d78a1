"""The choice between plausible splits, by what each proves."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_dw import detect
from pyomo_dw.model.compile import compile_model
from pyomo_dw.structure.detection import detect_split
from tests.support.block_models import assert_solved, oracle, run
from tests.support.structure_models import shuffled


def plan(products=9, sites=4):
    """By product or by site. The sites score worse, but only their blocks tighten the bound."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    hours, size = rng.integers(5, 9, (2, products, sites)).tolist()
    gain = rng.integers(10, 20, (products, sites))
    P, S = range(products), range(sites)
    m.make = pyo.Var(P, S, domain=pyo.NonNegativeIntegers, bounds=(0, 3))
    m.extra = pyo.Var(P, S, bounds=(0, 1))
    profit = sum(int(gain[i]) * m.make[i] + 0.01 * m.extra[i] for i in m.make)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.hours = pyo.Constraint(
        S, rule=lambda m, s: sum(hours[p][s] * m.make[p, s] + m.extra[p, s] for p in P) <= 14
    )
    m.market = pyo.Constraint(
        P, rule=lambda m, p: sum(size[p][s] * m.make[p, s] - m.extra[p, s] for s in S) <= 40
    )
    return m


def solved(model, solver=None, **options):
    solver = solver or pyo.SolverFactory("dw")
    solver.solve(model, options={"method": "branch_and_price", **options})
    assert solver.report.method == "branch_and_price"
    return solver.report


def test_the_split_with_the_better_bound_wins_without_names_or_order():
    problem = shuffled(compile_model(plan()).problem)[0]
    favourite = detect_split(problem)
    result = run(problem, favourite)
    assert_solved(result, oracle(problem))
    assert (favourite.n_blocks, result.split.n_blocks) == (9, 4)
    assert result.method == "branch_and_price"


def test_the_outcome_is_shown_repeats_and_is_remembered():
    m, solver = plan(), pyo.SolverFactory("dw")
    assert len(detect(m).blocks) == 9 and "trial" not in str(detect(m))
    report = solved(m, solver)
    text = str(report.decomposition)
    chosen, runners_up = text.split("Runners-up:")
    assert chosen.startswith("4 blocks") and f"It proved a bound of {report.objective:g}" in chosen
    assert "9 blocks" in runners_up and "in a short trial" in runners_up
    assert str(solved(plan()).decomposition) == text
    m.make[0, 0].setub(2)
    again = solved(m, solver).decomposition
    assert len(again.blocks) == 4 and "trial" not in str(again)


@pytest.mark.parametrize("how", ["disable", "decomposition"])
def test_no_trial_when_disabled_or_the_split_is_given(how):
    m = plan()
    options = {how: ["trial"] if how == "disable" else detect(m), "node_limit": 1}
    assert len(solved(m, **options).decomposition.blocks) == 9
