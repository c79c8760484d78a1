"""Compiling again after edits gives exactly what a first compilation gives, with less reading."""

import gc
import random

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

from pyomo_dw import InputError
from pyomo_dw.model import rows, sos
from pyomo_dw.model.compile import compile_model

N = 6


def term(m, draw):
    x, y = (m.x[draw.randrange(N)] for _ in range(2))
    p, a = m.p[draw.randrange(N)], draw.randint(-3, 3)
    forms = [
        lambda: x,
        lambda: a * x,
        lambda: p * x,
        lambda: x / (p + 1),
        lambda: (x + y) * a,
        lambda: (x - y) * p + p**2,
        lambda: a * m.named[draw.randrange(2)],
        lambda: m.outer,
        lambda: m.factor * x,
        lambda: m.constant * x,
        lambda: pyo.Expr_if(p >= 2, x, 2 * y),
        lambda: m.block.z,
        lambda: m.weight[draw.randrange(4)],
        lambda: m.sparse[draw.randrange(N)],
    ]
    return draw.choice(forms[:2] if draw.random() < 0.5 else forms)()


def relation(m, draw):
    body = m.x[draw.randrange(N)] + sum(term(m, draw) for _ in range(draw.randint(0, 3)))
    side = draw.choice([4, 7.5, m.p[draw.randrange(N)]])
    forms = body <= side, side <= body, body == side, (-1, body, side), body >= term(m, draw)
    return draw.choice([*forms, (-2, body, m.factor + 1)])


def build(draw):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(N), initialize=2, mutable=True)
    m.total = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(range(N), bounds=(0, 5))
    m.weight = pyo.Var(range(4), bounds=(0, 3))
    m.sparse = pyo.Var(range(N), dense=False)
    m.steps = pyo.RangeSet(0, 4)
    m.factor = pyo.Var()
    m.factor.fix(2)
    m.constant = pyo.Expression(expr=3)
    m.named = pyo.Expression(range(2), rule=lambda m, k: m.x[k] + 2 * m.x[k + 1])
    m.outer = pyo.Expression(expr=m.named[0] - m.x[5])
    m.block = pyo.Block()
    m.block.z = pyo.Var(within=pyo.Binary)
    m.block.row = pyo.Constraint(expr=relation(m, draw))
    m.rows = pyo.ConstraintList()
    for _ in range(8):
        m.rows.add(relation(m, draw))
    m.convex = pyo.Constraint(expr=sum(m.weight.values()) <= m.total)
    m.curve = pyo.SOSConstraint(var=m.weight, sos=2)
    m.cost = pyo.Objective(expr=m.x[0] + term(m, draw))
    return m


def toggle(component):
    (component.deactivate if component.active else component.activate)()


def renew(m, name, component):
    m.del_component(name)
    if component is not None:
        m.add_component(name, component)


def edit(m, draw):
    x = draw.choice([*m.x.values(), *m.weight.values(), m.block.z])
    row, value = draw.choice(list(m.rows.values())), draw.randint(1, 4)
    members = draw.sample(list(m.weight.values()), draw.randint(3, 4))
    edits = [
        lambda: m.p[draw.randrange(N)].set_value(value),
        lambda: m.total.set_value(value),
        lambda: x.setub(draw.choice([value, m.p[value], None])),
        lambda: x.setlb(draw.choice([0, -value])),
        lambda: x.fix(value % 2),
        lambda: x.unfix(),
        lambda: m.factor.fix(value),
        lambda: setattr(m.factor, "fixed", value > 1),
        lambda: setattr(x, "domain", draw.choice([pyo.Reals, pyo.Binary, pyo.Integers, m.steps])),
        lambda: row.set_value(relation(m, draw)),
        lambda: row.set_value(draw.choice(list(m.rows.values())).expr),
        lambda: m.rows.add(relation(m, draw)),
        lambda: m.rows.add(row.body + x <= 9),  # extends the list of terms that `row` has
        lambda: len(m.rows) > 4 and m.rows.__delitem__(row.index()),
        lambda: toggle(draw.choice([row, m.block, m.convex, m.curve])),
        lambda: m.named[value % 2].set_value(draw.choice([value * x, m.p[0] * x, value, x + 1])),
        lambda: m.constant.set_value(draw.choice([value, m.p[value]])),
        lambda: m.outer.set_value(m.named[value % 2] + x),
        lambda: m.cost.set_value(x + term(m, draw)),
        lambda: setattr(m.cost, "sense", -m.cost.sense),
        lambda: toggle(m.cost),
        lambda: renew(m, "cost", pyo.Objective(expr=m.cost.expr, sense=draw.choice([1, -1]))),
        lambda: renew(m, "extra", pyo.Constraint(expr=relation(m, draw)) if value > 2 else None),
        lambda: renew(m.block, "z", pyo.Var(bounds=(0, value))),
        lambda: renew(m, "view", pyo.Reference(m.x[:]) if value > 2 else None),
        lambda: renew(m, "curve", pyo.SOSConstraint(rule=lambda m: members, sos=2)),
        lambda: m.curve.set_items(members, range(len(members))),
        lambda: setattr(m.curve, "level", value % 3 + 1),
    ]
    draw.choice(edits)()


def outcome(model, earlier=None):
    """The compilation, and all that it says."""
    try:
        compiled = compile_model(model, nonlinear=True, earlier=earlier)
    except InputError as error:
        return earlier, str(error)
    p, matrix = compiled.problem, compiled.problem.matrix
    arrays = p.cost, p.row_lower, p.row_upper, p.lower, p.upper, p.integer, compiled.bundle
    arrays += matrix.indptr, matrix.indices, matrix.data
    components = [list(map(id, some)) for some in (compiled.variables, compiled.constraints)]
    return compiled, (
        [array.tolist() for array in arrays],
        (p.offset, compiled.sign, components, list(compiled.nonlinear)),
    )


@pytest.mark.parametrize("seed", [*range(7), 39])
def test_random_edits_give_the_arrays_of_a_first_compilation(seed):
    draw = random.Random(seed)
    model, compiled, refused = build(draw), None, 0
    for step in range(40):
        compiled, warm = outcome(model, compiled)
        assert warm == outcome(model)[1], step
        refused += isinstance(warm, str)
        for _ in range(draw.randint(1, 2)):
            edit(model, draw)
    assert refused < 35


def test_only_what_may_have_changed_is_read_again(monkeypatch):
    m = pyo.ConcreteModel()
    m.capacity = pyo.Param(initialize=4, mutable=True)
    m.x, m.weight = pyo.Var(range(3), bounds=(0, 9)), pyo.Var(range(4), bounds=(0, 1))
    m.use = pyo.Expression(expr=m.x[0] + m.x[1])
    m.cost = pyo.Objective(expr=-m.use)
    m.convex = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.curve = pyo.SOSConstraint(var=m.weight, sos=2)
    m.order = pyo.Constraint(expr=2 * m.use <= m.x[2])
    m.limit = pyo.Constraint(expr=m.use <= m.capacity)
    earlier, read, parts = compile_model(m), [], rows._parts
    monkeypatch.setattr(rows, "_parts", lambda row, terms: read.append(row) or parts(row, terms))
    monkeypatch.delattr(sos, "_encode")
    m.capacity = 5
    assert compile_model(m, earlier=earlier).problem.row_upper[2] == 5
    assert read == [m.limit]


def test_a_kernel_model_is_read_again():
    m = pmo.block()
    m.x = pmo.variable(lb=0)
    m.row, m.cost = pmo.constraint(body=2 * m.x, ub=4), pmo.objective(-m.x)
    earlier = compile_model(m)
    m.row.ub, m.x.lb = 6, 1
    problem = compile_model(m, earlier=earlier).problem
    assert (problem.row_upper[0], problem.lower[0]) == (6, 1)


def test_a_model_built_where_another_was_is_read_afresh():
    compiled = None
    for seed in range(4):
        model = build(random.Random(seed))
        compiled, warm = outcome(model, compiled)
        assert warm == outcome(model)[1] and np.isfinite(compiled.problem.offset)
        del model
        gc.collect(0)
