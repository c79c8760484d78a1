import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import linprog

from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from tests.support.modelling import optimum

both = pytest.mark.parametrize("gdp", ["bigm", "hull"])


def printed(model):
    text = io.StringIO()
    model.pprint(text)
    return text.getvalue()


def unit(bounds=(0, 10)):
    """Off, or on at a low or a high output; the demand is 3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.off, m.on = Disjunct(), Disjunct()
    m.off.idle = pyo.Constraint(expr=m.x <= 0)
    m.on.mode = Disjunction(expr=[[m.x >= 1, m.x <= 2], [m.x >= 6]])
    m.state = Disjunction(expr=[m.off, m.on])
    m.demand = pyo.Constraint(expr=m.x >= 3)
    m.cost = pyo.Objective(expr=m.x + m.on.binary_indicator_var)
    return m


@both
def test_nested_disjunctions_leave_the_model_untransformed(gdp):
    m = unit()
    m.y = pyo.Var(bounds=(0, 5))
    m.other = Disjunction(expr=[[m.y >= 4], [m.y <= 1], [m.x <= 1]])
    before = printed(m)
    compiled = compile_model(m, gdp=gdp)
    assert printed(m) == before
    assert compiled.objective is m.cost
    pairs = {(c.name, b) for c, b in zip(compiled.constraints, compiled.bundle, strict=True)}
    assert pairs == {("demand", -1), ("state", 0), ("other", 1)}
    on_y = compiled.problem.matrix.toarray()[:, compiled.col_names().index("y")] != 0
    assert set(compiled.bundle[on_y]) == {1}
    assert optimum(m, gdp=gdp) == pytest.approx(7)
    assert m.on.indicator_var.value is True and m.off.indicator_var.value is False
    assert [d.indicator_var.value for d in m.on.mode.disjuncts] == [False, True]
    assert compile_model(m, gdp=gdp).col_names() == compiled.col_names()


@both
def test_fixed_and_deactivated_disjuncts(gdp):
    m = unit()
    m.demand.deactivate()
    assert optimum(m, gdp=gdp) == pytest.approx(0)
    m.off.deactivate()
    assert optimum(m, gdp=gdp) == pytest.approx(2)
    m.on.mode.disjuncts[1].indicator_var.fix(True)
    assert optimum(m, gdp=gdp) == pytest.approx(7)


@both
def test_missing_bounds_are_proved_or_named(gdp):
    m = unit(bounds=(0, None))
    with pytest.raises(InputError, match="variable 'x' needs an upper bound.*'off.idle'"):
        compile_model(m, gdp=gdp)
    m.limit = pyo.Constraint(expr=2 * m.x <= 30)
    assert optimum(m, gdp=gdp) == pytest.approx(7)
    assert m.x.ub is None


def test_an_inequality_needs_only_one_bound():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.either = Disjunction(expr=[[m.x[1] >= 5], [2 * m.x[2] + 1 >= 7]])
    m.cost = pyo.Objective(expr=m.x[1] + m.x[2])
    assert optimum(m) == pytest.approx(3)


def test_big_m_suffix():
    m = unit(bounds=(0, None))
    m.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.BigM[None] = 123
    assert 123 in abs(compile_model(m).problem.matrix.data)
    assert optimum(m) == pytest.approx(7)


def test_a_model_the_user_transformed_is_not_cloned(monkeypatch):
    m = unit()
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    monkeypatch.setattr(type(m), "clone", None)
    assert optimum(m) == pytest.approx(7)


def test_what_would_be_dropped_is_refused():
    m = unit()
    m.stray = Disjunct()
    with pytest.raises(InputError, match="'stray' is active but in no active Disjunction"):
        compile_model(m)
    m.stray.deactivate()
    m.on.w = pyo.Var([1, 2], bounds=(0, 1))
    m.on.set = pyo.SOSConstraint(var=m.on.w, sos=1)
    with pytest.raises(InputError, match="'on.set' is inside a disjunct"):
        compile_model(m)


def random_proposition(flags, rng, depth):
    if depth == 0:
        flag = flags[rng.integers(len(flags))]
        return flag if rng.random() < 0.6 else ~flag
    a, b, c = (random_proposition(flags, rng, int(rng.integers(depth))) for _ in range(3))
    forms = [a.implies(b), a.implies(b | c), a.equivalent_to(b), a.xor(b), a | b, a & b, ~a]
    forms += [count(2, a, b, c) for count in (pyo.exactly, pyo.atleast, pyo.atmost)]
    return forms[rng.integers(len(forms))]


@both
@pytest.mark.parametrize("seed", range(15))
def test_logic_agrees_with_a_truth_table(seed, gdp):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.flag = pyo.BooleanVar(range(2))
    m.d = Disjunct(range(2), range(2))
    m.pick = Disjunction(range(2), rule=lambda m, i: [m.d[i, 0], m.d[i, 1]])
    flags = [*m.flag.values(), m.d[0, 0].indicator_var, m.d[1, 0].indicator_var]
    m.rule = pyo.LogicalConstraint(expr=random_proposition(flags, rng, 2))
    for i in range(2):
        m.d[i, 0].rule = pyo.LogicalConstraint(expr=random_proposition(flags, rng, 2))
    if seed % 3 == 0:
        m.flag[0].fix(bool(seed % 2))
    cost = rng.normal(size=2)
    m.cost = pyo.Objective(expr=sum(cost[i] * m.d[i, 0].binary_indicator_var for i in range(2)))

    def holds():
        chosen = [m.d[i, 0] for i in range(2) if m.d[i, 0].indicator_var.value]
        return all(pyo.value(block.rule.expr) for block in [m, *chosen])

    free, values = [flag for flag in flags if not flag.fixed], []
    for truths in itertools.product([False, True], repeat=len(free)):
        for flag, truth in zip(free, truths, strict=True):
            flag.value = truth
        values += [m.cost()] if holds() else []
    assert optimum(m, gdp=gdp) == (pytest.approx(min(values), abs=1e-6) if values else None)
    assert not values or holds()


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_piecewise_linear_functions(sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.square = PiecewiseLinearFunction(points=[0, 1, 2, 4], function=lambda x: x * x)
    corners = list(itertools.product([0, 2, 4], repeat=2))
    m.bowl = PiecewiseLinearFunction(points=corners, function=lambda x, y: x * x + y * y)
    m.at = pyo.Constraint(expr=m.x == 3)
    m.curve = pyo.Constraint(expr=m.square(m.x) == 10 * m.y)
    m.height = pyo.Objective(expr=m.bowl(m.x, m.y), sense=sense)
    before = printed(m)
    compiled = compile_model(m)
    assert printed(m) == before
    assert {c.name for c in compiled.constraints} == {"at", "curve", "square", "bowl"}
    assert optimum(m) == pytest.approx(10 + 2)


@both
def test_disjuncts_that_share_a_function_call(gdp):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.square = PiecewiseLinearFunction(points=[0, 1, 2, 4], function=lambda x: x * x)
    call = m.square(m.x)
    m.either = Disjunction(expr=[[call >= 10], [call >= 4]])
    m.w = pyo.Var([1, 2], bounds=(0, 1))
    m.set = pyo.SOSConstraint(var=m.w, sos=1)
    m.cost = pyo.Objective(expr=m.x)
    assert optimum(m, gdp=gdp) == pytest.approx(2)


@both
def test_deactivated_members_of_families_have_no_effect(gdp):
    m = unit()
    on, off = m.on.indicator_var, m.off.indicator_var
    m.rules = pyo.LogicalConstraint([0, 1], rule=lambda m, i: [on | off, off & ~on][i])
    m.square = PiecewiseLinearFunction(points=[0, 1, 2], function=lambda x: x * x)
    m.rows = pyo.Constraint([0, 1], rule=lambda m, i: [m.x, m.square(m.x)][i] <= 9)
    m.extra = Disjunction([0, 1], rule=lambda m, i: [[m.x >= 9 * i], [m.x <= 0]])
    m.on.rows = pyo.Constraint([0, 1], rule=lambda b, i: m.x >= 9 * i)
    for member in (m.rules[1], m.rows[1], m.on.rows[1], m.extra[1], *m.extra[1].disjuncts):
        member.deactivate()
    assert optimum(m, gdp=gdp) == pytest.approx(7)
    assert compile_model(m, gdp=gdp).row_names().count("rules[0]") == 1


@both
def test_a_block_with_variables_from_outside(gdp):
    m = pyo.ConcreteModel()
    m.x, m.flag = pyo.Var(within=pyo.NonNegativeReals), pyo.BooleanVar()
    m.b = pyo.Block()
    m.b.limit = pyo.Constraint(expr=m.x <= 8)
    m.b.either = Disjunction(expr=[[m.x <= 1], [m.x == 5]])
    m.b.rule = pyo.LogicalConstraint(
        expr=m.flag.equivalent_to(m.b.either.disjuncts[1].indicator_var)
    )
    m.b.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert optimum(m.b, gdp=gdp) == pytest.approx(5)
    assert m.flag.value is True and m.flag.get_associated_binary() is None and m.x.ub is None


@both
def test_parameters_fixed_variables_and_inclusive_disjunctions(gdp):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(-5, 10)), pyo.Var()
    m.f.fix(2)
    m.p = pyo.Param(initialize=3, mutable=True)
    m.e = pyo.Expression(expr=m.f * m.x + m.p)
    m.any = Disjunction(expr=[[pyo.inequality(5, m.e, 9)], [m.x >= m.p + m.f]], xor=gdp == "hull")
    m.cost = pyo.Objective(expr=m.x)
    assert optimum(m, gdp=gdp) == pytest.approx(1)


def test_faults_inside_a_disjunct_name_the_users_constraint():
    m = unit()
    m.on.curve = pyo.Constraint(expr=m.x**2 <= 50)
    with pytest.raises(InputError, match="'on.curve' is nonlinear"):
        compile_model(m)
    assert len(compile_model(m, nonlinear=True).nonlinear) == 1
    m.on.curve.set_value(float("nan") * m.x <= 1)
    with pytest.raises(InputError, match="'on.curve' is NaN"):
        compile_model(m)


def random_tree(block, x, rng, depth):
    """Adds a disjunction to `block`; returns the rows (a, b) of `a @ x <= b` for each choice."""
    block.d, choices = Disjunct(range(rng.integers(2, 4))), []
    for disjunct in block.d.values():
        rows = [(rng.integers(-1, 2, len(x)) * 1.0, rng.normal()) for _ in range(rng.integers(3))]
        disjunct.rows = pyo.ConstraintList()
        for a, b in rows:
            disjunct.rows.add(pyo.quicksum(a[j] * x[j] for j in x) <= b)
        nested = random_tree(disjunct, x, rng, depth - 1) if depth and rng.random() < 0.5 else [[]]
        choices += [rows + more for more in nested]
    block.pick = Disjunction(expr=list(block.d.values()))
    return choices


@pytest.mark.parametrize("seed", range(10))
def test_random_disjunctions_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(range(3), bounds=(-2, None)), pyo.Block(range(2))
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 3)
    trees = [random_tree(block, m.x, rng, 2 - k) for k, block in m.b.items()]
    cost = rng.normal(size=3)
    m.cost = pyo.Objective(expr=sum(cost[j] * m.x[j] for j in m.x))
    results = [
        linprog(cost, *zip((np.ones(3), 3), *first, *second, strict=True), bounds=(-2, None))
        for first, second in itertools.product(*trees)
    ]
    values = [result.fun for result in results if result.status == 0]
    for gdp in ("bigm", "hull"):
        assert optimum(m, gdp=gdp) == (pytest.approx(min(values), abs=1e-5) if values else None)
        assert set(compile_model(m, gdp=gdp).bundle) == {-1, 0, 1}
