"""The location form against SCIP, on supply networks and on blocks that only nearly are one."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

from pyomo_dw import Decomposition
from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.general.block_tree import TreePricer
from pyomo_dw.pricing.pricers.general.location.pricer import LocationPricer, location_pricer
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.protocol import Request
from tests.support.block_models import INF, oracle

PLANTS, PERIODS, SHOPS = range(2), range(3), range(2)
EXACT = ("plain", "equations", "backlog", "transfers", "initial stock")
NEAR = ("small store", "paying cycle", "least delivery")


def product(rng, kind):
    """Plants make it, keep it and send it to shops. Rows come in any order and with any factor."""
    columns, rows = {}, []
    for p in PLANTS:
        for t in PERIODS:
            columns["on", p, t], columns["make", p, t] = (0, 1), (0, INF)
            columns["keep", p, t] = 0, 6 if kind == "small store" else INF
            columns |= {("send", p, s, t): (1 * (kind == "least delivery"), INF) for s in SHOPS}
            flows = {("make", p, t): 1, ("keep", p, t - 1): 1, ("keep", p, t): -1}
            flows |= {("send", p, s, t): -1 for s in SHOPS}
            flows |= {("owe", p, t + 1): 1, ("owe", p, t): -1}
            flows |= {("move", 1 - p, t): 1, ("move", p, t): -1}
            if kind == "backlog" and t:
                columns["owe", p, t] = 0, INF
            if kind in ("transfers", "paying cycle"):
                columns["move", p, t] = 0, 50 if kind == "paying cycle" else INF
            stock = 9 * (kind == "initial stock" and t == 0)
            rows += [(flows, -stock, -stock), ({("make", p, t): 1, ("on", p, t): -45}, -INF, 0)]
    for s in SHOPS:
        for t in PERIODS:
            demand = rng.uniform(3, 15)
            sent = {("send", p, s, t): 1 for p in PLANTS}
            rows.append((sent, demand, demand if kind == "equations" else INF))
    rows.append(({("on", p, t): 1 for p in PLANTS for t in PERIODS}, -INF, 4))
    factors, order = rng.choice([1.0, -1.0, 0.3], len(rows)), rng.permutation(len(rows))
    matrix = (
        np.array([[row[0].get(name, 0) for name in columns] for row in rows]) * factors[:, None]
    )
    sides = np.sort(np.array([row[1:] for row in rows]) * factors[:, None], axis=1)[order].T
    names = np.array([name[0] for name in columns])
    cost = rng.uniform(0.2, 3, len(names)) * np.where(names == "on", 30, 1)
    cost[names == "move"] *= -1 if kind == "paying cycle" else 1
    bounds = np.array(list(columns.values()), dtype=float).T.copy()
    return Problem(cost, csr_array(matrix[order]), *sides, *bounds, names == "on"), names


@pytest.mark.parametrize("kind", EXACT + NEAR)
def test_it_finds_the_optimum_at_any_prices_and_set_ups(kind):
    rng = np.random.default_rng(len(kind))
    block, names = product(rng, kind)
    pricer = location_pricer(block, TreePricer(block, HighsPricer(block)) if kind in NEAR else None)
    pricer = pricer or TreePricer(block, HighsPricer(block))
    assert isinstance(pricer, LocationPricer) == (kind != "least delivery")
    for attempt in range(4):
        cost = block.cost + (names == "make") * rng.uniform(-2 * attempt, 3, block.n_cols)
        upper = np.where(
            block.integer & (rng.random(block.n_cols) < 0.15 * attempt), 0, block.upper
        )
        posed = replace(block, cost=cost, upper=upper)
        priced, optimum = pricer.price(Request(cost, block.lower, upper), Clock()), oracle(posed)
        assert priced.bound == pytest.approx(optimum, rel=1e-6)
        assert all(map(posed.is_feasible, priced.points))
        assert min(map(posed.objective, priced.points), default=INF) == pytest.approx(
            optimum, rel=1e-6
        )


def test_a_production_and_distribution_plan_is_proved_by_decomposition():
    rng, m, goods, weeks = np.random.default_rng(1), pyo.ConcreteModel(), range(3), range(4)
    m.on = pyo.Var(goods, PLANTS, weeks, domain=pyo.Binary)
    m.make, m.keep = (pyo.Var(goods, PLANTS, weeks, domain=pyo.NonNegativeReals) for _ in "ab")
    m.send = pyo.Var(goods, PLANTS, weeks, SHOPS, domain=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for g, p, t in m.on:
        earlier = m.keep[g, p, t - 1] if t else 0
        m.rows.add(earlier + m.make[g, p, t] == m.keep[g, p, t] + sum(m.send[g, p, t, :]))
        m.rows.add(m.make[g, p, t] <= 70 * m.on[g, p, t])
        m.rows.add(sum(m.send[g, :, t, p]) >= int(rng.integers(5, 20)))  # shop p
    m.hours = pyo.Constraint(PLANTS, weeks, rule=lambda m, p, t: sum(m.make[:, p, t]) <= 70)
    prices = (m.on, (80, 200)), (m.keep, (1, 3)), (m.send, (1, 5))
    m.cost = pyo.Objective(expr=sum(rng.uniform(*r) * x for v, r in prices for x in v.values()))
    solver = pyo.SolverFactory("dw")
    solver.solve(m, method="monolithic")
    optimum, split = solver.report.objective, Decomposition.from_linking_constraints(m, m.hours)
    solver.solve(m, method="branch_and_price", decomposition=split)
    report = solver.report
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert set(report.pricers) == {LocationPricer.name}
    assert report.objective == pytest.approx(optimum, rel=2e-4)
