"""Capacitated lot sizing with set-up times: several products share one machine.

Synthetic data in the manner of Trigeiro, Thomas and McClain, over 15 periods.
"""

import random

import pyomo.environ as pyo

PERIODS = 15


def build(size: int = 4, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of products."""
    draw = random.Random(seed)
    products, periods = range(size), range(PERIODS)
    demand = {
        (i, t): 0 if t < 4 and draw.random() < 0.25 else draw.randint(0, 180)
        for i in products
        for t in periods
    }
    setup_cost = [draw.randint(200, 1000) for _ in products]
    setup_time = [draw.randint(10, 50) for _ in products]
    holding_cost = [draw.randint(1, 5) for _ in products]
    # The least capacity at which setting up every product in every period is feasible.
    due = [sum(demand[i, t] for i in products) for t in periods]
    capacity = sum(setup_time) + max(sum(due[: t + 1]) // (t + 1) + 1 for t in periods)

    m = pyo.ConcreteModel("lot sizing")
    m.products = pyo.Set(initialize=products)
    m.periods = pyo.Set(initialize=periods)
    m.make = pyo.Var(m.products, m.periods, domain=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.products, m.periods, domain=pyo.NonNegativeReals)
    m.setup = pyo.Var(m.products, m.periods, domain=pyo.Binary)
    m.cost = pyo.Objective(
        expr=sum(setup_cost[i] * m.setup[i, t] + holding_cost[i] * m.stock[i, t] for i, t in demand)
    )

    @m.Constraint(m.products, m.periods)
    def balance(m, i, t):
        return (m.stock[i, t - 1] if t else 0) + m.make[i, t] == demand[i, t] + m.stock[i, t]

    @m.Constraint(m.products, m.periods)
    def needs_setup(m, i, t):
        most = min(sum(demand[i, s] for s in periods[t:]), capacity - setup_time[i])
        return m.make[i, t] <= most * m.setup[i, t]

    @m.Constraint(m.periods)
    def machine(m, t):
        return sum(m.make[i, t] + setup_time[i] * m.setup[i, t] for i in m.products) <= capacity

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
