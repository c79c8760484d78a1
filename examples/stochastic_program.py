"""A two-stage stochastic program: open servers now, and assign the clients who turn up later.

Synthetic data in the manner of Ntaimo and Sen's server location problems. The first-stage
variables occur in every scenario, so the scenarios are linked by variables, not by constraints.
"""

import random

import pyomo.environ as pyo

SITES, CLIENTS, PENALTY = 5, 25, 1000


def build(size: int = 3, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of scenarios, which are equally likely."""
    draw = random.Random(seed)
    sites, clients, scenarios = range(SITES), range(CLIENTS), range(size)
    opening_cost = [draw.randint(40, 80) for _ in sites]
    usage = {(i, j): draw.randint(0, 25) for i in clients for j in sites}  # earns 1 per unit
    present = {(s, i): int(draw.random() < 0.5) for s in scenarios for i in clients}
    capacity = round(1.5 * sum(max(usage[i, j] for j in sites) for i in clients) / SITES)

    m = pyo.ConcreteModel("stochastic server location")
    m.sites = pyo.Set(initialize=sites)
    m.clients = pyo.Set(initialize=clients)
    m.scenarios = pyo.Set(initialize=scenarios)
    m.open = pyo.Var(m.sites, domain=pyo.Binary)
    m.serve = pyo.Var(m.scenarios, m.clients, m.sites, domain=pyo.Binary)
    m.overflow = pyo.Var(m.scenarios, m.sites, domain=pyo.NonNegativeReals)
    revenue = sum(usage[i, j] * m.serve[s, i, j] for s, i, j in m.serve)
    m.expected_cost = pyo.Objective(
        expr=sum(opening_cost[j] * m.open[j] for j in m.sites)
        + (PENALTY * sum(m.overflow.values()) - revenue) / size
    )

    @m.Constraint(m.scenarios, m.clients)
    def served(m, s, i):
        return sum(m.serve[s, i, j] for j in m.sites) == present[s, i]

    @m.Constraint(m.scenarios, m.sites)
    def within_capacity(m, s, j):
        used = sum(usage[i, j] * m.serve[s, i, j] for i in m.clients)
        return used <= capacity * m.open[j] + m.overflow[s, j]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
