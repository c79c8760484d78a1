"""Unit commitment, written with disjunctions: in each hour, each generator is on or off.

Synthetic data: thermal units with start-up costs, ramp limits and minimum up and down times,
a day's demand curve, and 10% of spinning reserve. Every unit is off before the first hour.
"""

import math
import random

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

HOURS = 24


def build(size: int = 2, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of generators."""
    draw = random.Random(seed)
    units, hours = range(size), range(HOURS)
    most = [draw.randint(50, 450) for _ in units]
    least = [round(draw.uniform(0.2, 0.35) * most[g]) for g in units]
    fuel_cost = [round(draw.uniform(16, 28), 2) for _ in units]
    idle_cost = [draw.randint(350, 1000) for _ in units]
    start_cost = [round(draw.uniform(2, 10) * most[g]) for g in units]
    hold = [1 + most[g] // 75 for g in units]  # hours that a unit stays on, or off
    shape = [0.63 - 0.22 * math.cos(2 * math.pi * (t - 3) / HOURS) for t in hours]
    demand = [round(sum(most) * (share + draw.uniform(-0.03, 0.03))) for share in shape]

    m = pyo.ConcreteModel("unit commitment")
    m.units = pyo.Set(initialize=units)
    m.hours = pyo.Set(initialize=hours)
    m.power = pyo.Var(m.units, m.hours, bounds=lambda m, g, t: (0, most[g]))
    m.start = pyo.Var(m.units, m.hours, domain=pyo.Binary)
    m.on = Disjunct(m.units, m.hours)
    m.off = Disjunct(m.units, m.hours)
    for g, t in m.power:
        m.on[g, t].stable = pyo.Constraint(expr=m.power[g, t] >= least[g])
        m.off[g, t].silent = pyo.Constraint(expr=m.power[g, t] <= 0)
    m.state = Disjunction(m.units, m.hours, rule=lambda m, g, t: [m.on[g, t], m.off[g, t]])

    def running(g, t):
        return m.on[g, t].binary_indicator_var if t >= 0 else 0

    def recent_starts(g, t):
        return sum(m.start[g, s] for s in hours if t - hold[g] < s <= t)

    m.cost = pyo.Objective(
        expr=sum(
            fuel_cost[g] * m.power[g, t]
            + idle_cost[g] * running(g, t)
            + start_cost[g] * m.start[g, t]
            for g, t in m.power
        )
    )

    @m.Constraint(m.units, m.hours)
    def started(m, g, t):
        return m.start[g, t] >= running(g, t) - running(g, t - 1)

    @m.Constraint(m.units, m.hours)
    def minimum_up(m, g, t):
        return recent_starts(g, t) <= running(g, t)

    @m.Constraint(m.units, m.hours)
    def minimum_down(m, g, t):
        return recent_starts(g, t) <= 1 - running(g, t - hold[g])

    @m.Constraint(m.units, hours[1:])
    def ramp(m, g, t):
        return (-most[g] / 2, m.power[g, t] - m.power[g, t - 1], most[g] / 2)

    @m.Constraint(m.hours)
    def supply(m, t):
        return sum(m.power[g, t] for g in m.units) == demand[t]

    @m.Constraint(m.hours)
    def reserve(m, t):
        return sum(most[g] * running(g, t) for g in m.units) >= 1.1 * demand[t]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
