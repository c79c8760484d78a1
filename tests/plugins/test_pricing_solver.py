import math
import shutil
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverResults, TerminationCondition
from pyomo.repn import generate_standard_repn

import pyomo_dw
from pyomo_dw import InputError
from pyomo_dw.clock import Clock
from pyomo_dw.plugins.pricers import solver as pricers_solver
from pyomo_dw.plugins.pricers.backend import Backend
from pyomo_dw.pricing.protocol import Block, Request
from tests.support import block_models
from tests.support.pricer_support import (
    by_blocks,
    market_split,
    optimum,
    plants,
    solve,
    solve_arrays,
)

CBC = pytest.param("cbc", marks=pytest.mark.skipif(not shutil.which("cbc"), reason="needs CBC"))


@pytest.fixture
def calls(monkeypatch):
    """The name of the solver in each call, and "built-in" where that had to finish a proof."""
    names, run, combined = [], pricers_solver.run, pricers_solver.combined
    monkeypatch.setattr(pricers_solver, "run", lambda s, *a: names.append(s.name) or run(s, *a))
    monkeypatch.setattr(
        pricers_solver, "combined", lambda *a: names.append("built-in") or combined(*a)
    )
    return names


@pytest.mark.parametrize("name", ["scip_direct", "scip_persistent", "highs", CBC])
def test_a_named_solver_proves_the_optimum_by_itself(name, calls, capfd):
    model = plants()
    report = by_blocks(model, pricing_solver=name, method="auto")
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert report.objective == pytest.approx(optimum(model))
    assert set(calls) == {name}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_solver_object_of_either_interface(factory, calls):
    model, solver = plants(1e-6), factory("scip_direct")
    report = by_blocks(model, pricing_solver=solver, abs_gap=0)
    assert report.objective == pytest.approx(1e-6 * optimum(plants()), rel=1e-6)
    assert set(calls) == {"scip_direct"}
    assert solver.config.value() == factory("scip_direct").config.value()


@pytest.mark.parametrize("name", ["scip", CBC])
@pytest.mark.parametrize("kind", ["free lp", "endless integers", "odd cycles"])
def test_random_problems_agree_with_the_oracle(kind, name):
    for seed in range(2):
        problem, split = block_models.random_problem(kind, seed)
        result, expected = solve_arrays(problem, split, name), block_models.oracle(problem)
        assert result.method == "branch_and_price"
        block_models.assert_sound(result, problem, expected)
        block_models.assert_solved(result, expected)


@pytest.mark.parametrize("name", ["scip", CBC])
def test_branching_pairs_reach_the_solver_and_leave_again(name):
    zeros = np.zeros(3)
    block = (zeros, [[1, 1, 1]], [0], [2], zeros, zeros + 1, zeros == 0)
    problem, _ = block_models.assemble([block], np.zeros((0, 3)), ([], []))
    whole = Block(0, problem, np.arange(1), np.arange(3))
    pricer = pricers_solver.SolverPricer(Backend(name), "b", lambda _: None, whole)
    cost = np.array([-5.0, -3.0, -1.0])
    for pairs, least in [({"apart": ((0, 1),)}, -6), ({"together": ((1, 2),)}, -5), ({}, -8)]:
        priced = pricer.price(Request(cost, zeros, zeros + 1, **pairs), Clock())
        assert (priced.bound, cost @ priced.points[0]) == pytest.approx((least, least))


class Spy:
    """HiGHS, noting the weights of each block it is given."""

    def __init__(self):
        self.blocks = set()

    def solve(self, model, **options):
        self.blocks.add(generate_standard_repn(model.rows[1].body).linear_coefs)
        return pyo.SolverFactory("highs").solve(model, **options)


@pytest.mark.parametrize(
    "key",
    [
        lambda m: 1,
        lambda m: "plant[1]",
        lambda m: m.plant[1],
        lambda m: m.plant[1].weight,
        lambda m: m.plant[1].pick,
        lambda m: m.plant[1].pick[2],
        lambda m: pyomo_dw.Decomposition.from_blocks(m).blocks[1],
    ],
)
def test_a_solver_for_one_block(key):
    model, spy = plants(), Spy()
    report = by_blocks(model, pricing_solver=ComponentMap([(key(model), spy)]))
    assert report.objective == pytest.approx(optimum(model))
    assert spy.blocks == {(4, 5, 6, 3, 4)}


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (lambda m: "scipp", "'scipp' is not a solver.*Did you mean 'scip'"),
        (lambda m: "_mock", "not a solver"),
        (lambda m: "dw", "cannot be 'dw'"),
        (lambda m: 3, "must be a solver's name"),
        (lambda m: {7: "highs"}, r"key 7, which matches no block.*0 'plant\[0\]'"),
        (lambda m: {"plant[9]": "highs"}, r"key 'plant\[9\]', which matches no block"),
        (lambda m: {m.once: "highs"}, "key 'once'.*belongs to the master"),
        (lambda m: {plants().plant[0]: "highs"}, "matches no block of this model"),
        (lambda m: {1.5: "highs"}, "A key must be"),
        (lambda m: {0: "highs", m.plant: "scip"}, r"'plant\[0\]' different values"),
    ],
)
def test_bad_choices_are_refused(choice, message, caplog):
    model = plants()
    with pytest.raises(InputError, match=message):
        by_blocks(model, pricing_solver=choice(model))
    assert not caplog.records


@pytest.mark.skipif(bool(shutil.which("baron")), reason="BARON is installed")
def test_a_solver_that_is_not_installed():
    with pytest.raises(InputError, match="'baron' is not available"):
        by_blocks(plants(), pricing_solver="baron")


class Liar:
    """Finds nothing, and says what it is told to."""

    def __init__(self, condition, bound):
        self.condition, self.bound = condition, bound

    def solve(self, model, **options):
        results = SolverResults()
        results.solver.termination_condition = self.condition
        results.problem.lower_bound = self.bound
        return results


@pytest.mark.parametrize(
    "liar",
    [
        Liar(TerminationCondition.infeasible, None),
        Liar(TerminationCondition.error, 0.0),
        Liar(TerminationCondition.optimal, 1e6),
        Liar(TerminationCondition.maxTimeLimit, -1e6),
    ],
)
def test_what_a_solver_leaves_open_is_proved_by_the_built_in_pricer(liar):
    model = plants()
    report = by_blocks(model, pricing_solver=liar)
    assert report.status == "optimal"
    assert (report.objective, report.bound) == pytest.approx((optimum(model),) * 2)


@pytest.mark.parametrize("name", ["scip", CBC])
def test_the_time_limit_holds(name):
    began = time.perf_counter()
    report = by_blocks(market_split(), pricing_solver=name, time_limit=0.7)
    assert report.status == "time limit"
    assert time.perf_counter() - began < 20  # each block alone takes many minutes


# Nonlinear blocks


def discs(count=3):
    """Convex: a point in each of several discs, under one budget."""
    m = pyo.ConcreteModel()

    @m.Block(range(count))
    def unit(b, k):
        b.x, b.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
        b.disc = pyo.Constraint(expr=b.x**2 + b.y**2 <= (k + 1) ** 2)

    m.budget = pyo.Constraint(expr=sum(m.unit[:].x) <= 3)
    m.gain = pyo.Objective(expr=sum(2 * b.x + b.y for b in m.unit.values()), sense=pyo.maximize)
    return m


DISCS = 6 + 6 * math.sqrt(0.75)  # each x is half its radius


def economies_of_scale():
    """Concave costs: the cheapest mix of columns is cheaper than any real plan."""
    m = pyo.ConcreteModel()

    @m.Block(range(3))
    def unit(b, k):
        b.make, b.cost = pyo.Var(bounds=(0, 4 + k)), pyo.Var(bounds=(0, 50))
        b.curve = pyo.Constraint(expr=b.cost >= (3 + k) * b.make - 0.25 * b.make**2)

    m.demand = pyo.Constraint(expr=sum(m.unit[:].make) >= 7)
    m.total = pyo.Objective(expr=sum(m.unit[:].cost))
    return m


def test_a_global_solver_proves_a_nonlinear_optimum():
    report = solve(discs(), pricing_solver="scip", method="auto")
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert len(report.decomposition.blocks) == 3
    assert report.objective == pytest.approx(DISCS, rel=1e-4)
    assert report.bound >= DISCS - 1e-6


def test_a_mix_that_breaks_a_nonlinear_row_is_not_accepted():
    model = economies_of_scale()
    report = by_blocks(model, pricing_solver="scip")
    assert report.status == "optimal"
    assert report.objective == pytest.approx(optimum(model, "scip_direct"), rel=1e-4)
    assert report.root_bound < report.objective - 0.1


def test_a_nonlinear_objective_over_unbounded_variables():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.total = pyo.Constraint(expr=sum(m.x[:]) == 9)
    m.cost = pyo.Objective(expr=sum((k + 1) * m.x[k] ** 2 for k in m.x))
    report = solve(m, pricing_solver="scip", rel_gap=1e-2)
    assert report.status == "optimal"
    assert report.bound - 1e-4 <= 54 <= report.objective + 1e-4  # at 6 and 3


def test_an_unbounded_variable_that_costs_nothing():
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(range(2), bounds=(0, None)) for _ in "xy")
    m.utility = pyo.Constraint(range(2), rule=lambda m, k: m.y[k] <= pyo.log(m.x[k] + 1))
    m.budget = pyo.Constraint(expr=sum(m.x[:]) <= 2)
    m.total = pyo.Objective(expr=sum(m.y[:]), sense=pyo.maximize)
    report = solve(m, pricing_solver="scip", rel_gap=1e-2)
    assert report.status == "optimal"
    assert report.objective - 1e-4 <= 2 * math.log(2) <= report.bound + 1e-4


def test_a_nonlinear_objective_follows_the_users_blocks():
    m = pyo.ConcreteModel()

    @m.Block(range(2))
    def plant(b, _):
        b.x, b.on = pyo.Var(bounds=(0, 4)), pyo.Var(domain=pyo.Binary)
        b.size = pyo.Constraint(expr=b.x <= 4 * b.on)

    m.bought = pyo.Var(bounds=(0, 4))  # in no block of theirs
    m.demand = pyo.Constraint(expr=sum(m.plant[:].x) + m.bought >= 6)
    m.cost = pyo.Objective(expr=sum(b.x**2 + b.on for b in m.plant.values()) + m.bought**2)
    split = pyomo_dw.Decomposition.from_blocks(m)
    assert (len(split.blocks), len(split.linking_constraints)) == (3, 1)
    report = solve(m, pricing_solver="scip", decomposition=split, rel_gap=1e-2)
    assert (report.status, report.objective) == ("optimal", pytest.approx(14, rel=1e-2))


def test_a_nonlinear_model_without_structure_is_one_block():
    model = discs(1)
    model.budget.deactivate()
    report = solve(model, pricing_solver="scip")
    assert report.objective == pytest.approx(math.sqrt(5), rel=1e-4)


def test_an_infeasible_nonlinear_block():
    model = discs()
    model.unit[1].far = pyo.Constraint(expr=model.unit[1].x * model.unit[1].y >= 3)
    assert by_blocks(model, pricing_solver="scip").status == "infeasible"


class Local:
    """Reports a bound as any solver may, but is not known to be global."""

    name = "local"

    def solve(self, model, **options):
        return pyo.SolverFactory("scip_direct").solve(model, **options)


def test_a_local_solver_gives_a_solution_and_no_bound():
    report = by_blocks(discs(2), pricing_solver=Local(), rel_gap=1e-2)
    assert report.status == "unproved"
    assert report.objective == pytest.approx(3 * math.sqrt(5), rel=1e-3)  # the budget is slack
    assert report.bound == report.gap == math.inf


class Refuser:
    def solve(self, model, **options):
        raise ValueError("no quadratic terms")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"unit\[0\].disc.*pricing_solver"),
        ({"pricing_solver": "highs"}, r"unit\[0\].disc.*highs is linear.*pricing_solver"),
        ({"pricing_solver": {0: "scip", 2: "scip"}}, r"unit\[1\].disc.*none is.*pricing_solver"),
        ({"pricing_solver": Refuser()}, r"disc.*no quadratic terms.*pricing_solver"),
        ({"pricing_solver": "scip", "method": "monolithic"}, r"unit\[0\].disc.*`method`"),
    ],
)
def test_a_nonlinear_block_needs_a_suitable_solver(options, message):
    with pytest.raises(InputError, match=message):
        by_blocks(discs(), **options)


def test_a_nonlinear_row_cannot_link():
    model = discs()
    model.cross = pyo.Constraint(expr=model.unit[0].x * model.unit[1].x <= 1)
    with pytest.raises(InputError, match="cross is nonlinear"):
        by_blocks(model, pricing_solver="scip")
