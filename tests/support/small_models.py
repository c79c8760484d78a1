"""Models small enough to solve by hand, for the tests of the plugin's surface."""

import random

import pyomo.environ as pyo

# Three plants share 10 hours. Per hour, `a` earns 3, 4 and 5 and `b` earns 1; a plant makes at
# most 4 in all. So plants 2 and 1 run full and plant 0 makes 2: 42, and an hour is worth 3.
PLANTS = """
import pyomo.environ as pyo

model = pyo.AbstractModel()
model.plants = pyo.RangeSet(0, 2)
model.hours = pyo.Param(mutable=True)
model.a = pyo.Var(model.plants, domain=pyo.NonNegativeReals)
model.b = pyo.Var(model.plants, domain=pyo.NonNegativeReals)
model.profit = pyo.Objective(
    rule=lambda m: sum((3 + k) * m.a[k] + m.b[k] for k in m.plants), sense=pyo.maximize
)
model.size = pyo.Constraint(model.plants, rule=lambda m, k: m.a[k] + m.b[k] <= 4)
model.mix = pyo.Constraint(model.plants, rule=lambda m, k: m.a[k] - 2 * m.b[k] <= 5)
model.shared = pyo.Constraint(rule=lambda m: sum(m.a[k] + m.b[k] for k in m.plants) <= m.hours)
"""


def plants(sense=pyo.maximize):
    """The optimum is 42 when maximising, and -42 when minimising the negated profit."""
    exec(PLANTS, script := {})
    model = script["model"].create_instance({None: {"hours": {None: 10}}})
    model.profit.set_value(-sense * model.profit.expr)
    model.profit.sense = sense
    return model


def assignment(sense=pyo.minimize, machines=4, jobs=14, seed=1):
    """A generalised assignment problem, whose costs are negated when maximising."""
    draw = random.Random(seed)
    m = pyo.ConcreteModel()
    m.machines, m.jobs = pyo.RangeSet(machines), pyo.RangeSet(jobs)
    m.x = pyo.Var(m.machines, m.jobs, domain=pyo.Binary)
    weight = {key: draw.randint(5, 40) for key in m.x}
    cost = {key: 50 - weight[key] + draw.randint(0, 9) for key in m.x}
    m.cost = pyo.Objective(expr=int(sense) * sum(cost[key] * m.x[key] for key in m.x), sense=sense)
    m.once = pyo.Constraint(m.jobs, rule=lambda m, j: sum(m.x[:, j]) == 1)
    m.fits = pyo.Constraint(
        m.machines,
        rule=lambda m, i: sum(weight[i, j] * m.x[i, j] for j in m.jobs) <= 18 * jobs // machines,
    )
    return m
