import math
import threading

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from tests.support.modelling import optimum


@pytest.fixture
def m():
    m = pyo.ConcreteModel(name="plant")
    m.x = pyo.Var([1, 2, 3], bounds=(0, 4))
    m.p = pyo.Param(initialize=2, mutable=True)
    m.cap = pyo.Constraint(expr=m.x[1] + m.p * m.x[2] + m.x[3] <= 6)
    m.profit = pyo.Objective(expr=3 * m.x[1] + 4 * m.x[2] + m.x[3] + 10, sense=pyo.maximize)
    return m


def test_sense_constant_and_mutable_parameter(m):
    assert optimum(m) == pytest.approx(26) == m.profit()
    m.p = 1
    assert optimum(m) == pytest.approx(32) == m.profit()
    assert not m.x[1].stale


def random_linear(m, rng, depth):
    x = m.x[int(rng.integers(1, 4))]
    a = float(rng.integers(1, 5))
    if depth == 0:
        return [x, a * x, m.p * x, m.p + a, m.f, m.f * x, x**1][rng.integers(7)]
    e, g = random_linear(m, rng, depth - 1), random_linear(m, rng, depth - 1)
    m.named[len(m.named)] = e
    forms = [e + g, e - g, -e, a * e + x, e / m.p, (m.f + 1) * e, e * m.f**2, e / m.f]
    forms += [m.named[len(m.named) - 1] + g, pyo.Expr_if(m.p >= 1, e, g), pyo.exp(m.f) * e]
    return forms[rng.integers(len(forms))]


@pytest.mark.parametrize("seed", range(10))
def test_rows_agree_with_pyomos_evaluation(m, seed):
    rng = np.random.default_rng(seed)
    m.f = pyo.Var()
    m.f.fix(1.5)
    m.named = pyo.Expression(pyo.Any)
    m.b = pyo.Block()
    m.b.rows = pyo.ConstraintList()
    for _ in range(10):
        m.b.rows.add((-m.p, random_linear(m, rng, 3) + m.x[1], 7))
        m.b.rows.add(random_linear(m, rng, 2) + m.x[2] == random_linear(m, rng, 2))
    compiled = compile_model(m)
    x = rng.random(3)
    compiled.load(x)
    slack = compiled.problem.row_upper - compiled.problem.matrix @ x
    assert slack == pytest.approx([c.uslack() for c in compiled.constraints])
    slack = compiled.problem.matrix @ x - compiled.problem.row_lower
    assert slack == pytest.approx([c.lslack() for c in compiled.constraints])
    assert compiled.current_values() == pytest.approx(x)


def test_a_variable_fixed_outside_its_bounds_is_a_constant(m):
    m.x[1].fix(5, skip_validation=True)
    assert optimum(m) == pytest.approx(27)
    assert compile_model(m).col_names() == ["x[2]", "x[3]"]


def test_constant_rows_are_kept(m):
    m.f = pyo.Var()
    m.f.fix(1)
    m.constant = pyo.Constraint(expr=m.f <= 2)
    assert optimum(m) == pytest.approx(26)
    m.f.fix(3)
    assert optimum(m) is None
    m.constant.set_value(pyo.Constraint.Infeasible)
    assert optimum(m) is None


def test_inactive_referenced_and_unused_components(m, monkeypatch):
    m.unused = pyo.Var(initialize=7)
    m.off = pyo.Block()
    m.off.y = pyo.Var(bounds=(0, 1))
    m.off.row = pyo.Constraint(expr=m.x[1] ** 2 <= 0)
    m.off.deactivate()
    m.uses = pyo.Constraint(expr=m.x[1] <= m.off.y)
    m.alias, m.xs = pyo.Reference(m.cap), pyo.Reference(m.x)
    monkeypatch.setattr(type(m), "clone", None)
    compiled = compile_model(m)
    assert compiled.row_names() == ["cap", "uses"]
    assert compiled.col_names() == ["x[1]", "x[2]", "x[3]", "off.y"]
    assert optimum(m) == pytest.approx(23)
    assert m.unused.value == 7


def test_a_model_without_variables():
    m = pyo.ConcreteModel()
    m.cost = pyo.Objective(expr=3)
    problem = compile_model(m).problem
    assert (problem.matrix.shape, problem.offset) == ((0, 0), 3)


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (pyo.Binary, (0, 1, True)),
        (pyo.PositiveIntegers, (1, 3, True)),
        (pyo.NonPositiveReals, (-2.5, 0, False)),
        (pyo.UnitInterval, (0, 1, False)),
        (pyo.RangeSet(2, 9), (2, 3, True)),
    ],
)
def test_domains(m, domain, expected):
    m.x[1].domain, m.x[1].bounds = domain, (-2.5, 3.5)
    p = compile_model(m).problem
    assert (p.lower[0], p.upper[0], p.integer[0]) == expected


def test_kernel_model():
    k = pmo.block()
    k.x = pmo.variable_list(pmo.variable(lb=0, ub=4) for _ in range(3))
    k.n = pmo.variable(domain=pmo.Binary)
    k.p = pmo.parameter(2)
    k.b = pmo.block()
    k.b.e = pmo.expression(k.x[0] + k.p * k.x[1])
    k.b.cap = pmo.constraint(k.b.e + k.x[2] <= 6.5)
    k.link = pmo.linear_constraint([k.x[0], k.n], [1, -3], ub=0)
    k.rows = pmo.matrix_constraint(np.array([[0, 1.0, 1]]), ub=np.array([3.0]), x=list(k.x))
    k.set = pmo.sos1([k.x[0], k.x[1]])
    k.y = pmo.variable()
    k.curve = pmo.piecewise([0, 1, 4], [0, 0, 3], input=k.x[2], output=k.y)
    k.profit = pmo.objective(3 * k.x[0] + k.x[1] + k.y - k.n, sense=pmo.maximize)
    assert optimum(k) == pytest.approx(10) == k.profit()


def dynamic(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level)


def network(m):
    m.inlet, m.outlet = Port(initialize={"q": m.x[1]}), Port(initialize={"q": m.x[2]})
    m.pipe = Arc(ports=(m.inlet, m.outlet))


def without_value(m):
    m.q = pyo.Param(mutable=True)
    m.bad = pyo.Constraint(expr=m.q * m.x[1] <= 1)


def in_product(m):
    m.bad = pyo.Constraint(expr=m.x[3] * (m.x[1] + m.x[2]) <= 1)
    m.x[3].fix()


def in_data(value, rule):
    def spoil(m):
        m.q = pyo.Param(mutable=True, initialize=1)
        m.bad = pyo.Constraint(expr=rule(m))
        m.q = value

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.add_component("loss", pyo.Objective(expr=m.x[1])), "'profit', 'loss'"),
        (lambda m: m.p.set_value(math.nan), r"'x\[2\]' in constraint 'cap' is NaN"),
        (lambda m: m.p.set_value(math.inf), r"'x\[2\]' in constraint 'cap' is infinite"),
        (in_data(math.nan, lambda m: m.x[1] <= m.q), "upper bound of constraint 'bad' is NaN"),
        (in_data(math.inf, lambda m: m.x[1] >= m.q), "lower bound of constraint 'bad' is inf"),
        (in_data(math.nan, lambda m: m.x[1] + m.q <= 1), "constant of constraint 'bad' is NaN"),
        (in_data(0, lambda m: m.x[1] / m.q <= 1), "constraint 'bad'.*zero"),
        (without_value, r"constraint 'bad'.*\(q\)"),
        (lambda m: m.x[1].setub(math.nan), r"bounds of variable 'x\[1\]'"),
        (lambda m: m.x[2].fix(), r"'x\[2\]' is fixed but has no value"),
        (in_product, r"'x\[3\]' is fixed but has no value"),
        (lambda m: m.cap.set_value(m.x[1] * m.x[2] <= 1), "'cap' is nonlinear.*pricing_solver"),
        (lambda m: m.profit.set_value(pyo.log(m.x[1])), "objective 'profit' is nonlinear"),
        (lambda m: m.cap.set_value((m.x[1], m.x[2], m.x[3])), "constraint 'cap'"),
        (lambda m: setattr(m.x[1], "domain", pyo.RangeSet(0, 4, 2)), r"domain of .*'x\[1\]'"),
        (lambda m: setattr(m.x[1], "domain", pyo.Set(initialize=[0, 1, 4])), r"domain of .*'x\["),
        (dynamic, "DerivativeVar 'rate'.*Discretise"),
        (network, "Arc 'pipe'.*expand_arcs"),
        (
            lambda m: m.add_component(
                "pair", Complementarity(expr=complements(m.x[1] >= 0, m.x[2] >= 0))
            ),
            "Complementarity 'pair'",
        ),
    ],
)
def test_errors_name_the_component(m, spoil, message):
    spoil(m)
    with pytest.raises(InputError, match=message):
        compile_model(m)


def test_only_constructed_models_compile():
    with pytest.raises(InputError, match="'recipe' is abstract.*create_instance"):
        compile_model(pyo.AbstractModel(name="recipe"))
    with pytest.raises(InputError, match="read_model"):
        compile_model("plant.lp")


def test_the_clock_stops_compiling(m):
    with pytest.raises(Stopped):
        compile_model(m, clock=Clock(0))


def test_nonlinear_rows_are_patterns_with_frozen_expressions(m):
    m.f = pyo.Var()
    m.f.fix(3)
    m.disc = pyo.Constraint(expr=m.p * m.x[1] ** 2 + m.f * m.x[3] + m.f + 1 <= 15)
    m.profit.set_value(m.x[1] - 2 * (m.x[1] ** 2 + m.x[1] * m.x[2] + (m.x[3] - m.f) ** 2 / 2))
    compiled = compile_model(m, nonlinear=True)
    m.p, m.f.value = 100, 100
    p = compiled.problem
    assert p.cost.tolist() == [-1, 0, 0, 1, 1]
    assert p.nonlinear.rows.tolist() == sorted(compiled.nonlinear) == [1, 2, 3]
    assert p.matrix[1:].toarray().tolist() == [[1, 0, 1, 0, 0], [0, 0, 1, 1, 0], [1, 1, 0, 0, 1]]
    assert np.isinf(p.row_lower[1:]).all() and np.isinf(p.row_upper[1:]).all()
    assert compiled.row_names() == ["cap", "disc", "profit~1", "profit~2"]

    disc = compiled.nonlinear[1]
    assert disc.upper - disc.expression([2, 0, 1]) == 0
    other = pyo.ConcreteModel()
    other.y = pyo.Var(range(5), initialize=1)
    assert disc.upper - pyo.value(disc.expression(other.y)) == 6

    points = {(2, 1, 1, 4, 12): True, (2, 1, 1, 4, 11.9): False, (2, 1, 1.1, 4, 12): False}
    wrong = []

    def check(x, expected):
        wrong.extend(x for _ in range(200) if p.is_feasible(np.array(x, float)) != expected)

    threads = [threading.Thread(target=check, args=item) for item in points.items()]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert not wrong
    assert m.x[1].value is None


def test_a_point_outside_a_functions_domain_is_infeasible(m):
    m.curve = pyo.Constraint(expr=pyo.log(m.x[1]) <= 1)
    problem = compile_model(m, nonlinear=True).problem
    assert problem.is_feasible(np.ones(3)) and not problem.is_feasible(np.zeros(3))


def test_names_are_pyomos(m):
    m.b = pyo.Block(["north sea"])
    y = m.b["north sea"].y = pyo.Var(pyo.Any, dense=False)
    indices = [1, "1", 2.5, "a,b", ("x", 1), ("it's", None, "[2]")]
    m.cap.set_value(sum(y[index] for index in indices) <= 1)
    assert compile_model(m).col_names()[3:] == [y[index].name for index in indices]


def test_a_large_variable_does_not_loosen_a_nonlinear_row(m):
    m.big = pyo.Var()
    m.product = pyo.Constraint(expr=m.big * m.x[1] <= 1)
    problem = compile_model(m, nonlinear=True).problem
    assert problem.is_feasible(np.array([1e-6, 0, 0, 1e6]))
    assert not problem.is_feasible(np.array([1.1e-6, 0, 0, 1e6]))
