"""Generalised assignment: give each job to one agent, within capacity, at least cost.

Synthetic data of the usual type C: ten jobs per agent, and capacities at 80% of a random share.
"""

import random

import pyomo.environ as pyo


def build(size: int = 30, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of jobs."""
    draw = random.Random(seed)
    agents, jobs = range(max(3, size // 10)), range(size)
    cost = {(i, j): draw.randint(10, 50) for i in agents for j in jobs}
    need = {(i, j): draw.randint(5, 25) for i in agents for j in jobs}
    load = [0 for _ in agents]  # of a greedy assignment, which the capacities always allow
    for j in jobs:
        _, i = min((load[i] + 3 * need[i, j], i) for i in agents)
        load[i] += need[i, j]
    share = [sum(need[i, j] for j in jobs) / len(agents) for i in agents]
    capacity = [max(int(0.8 * share[i]), load[i]) for i in agents]

    m = pyo.ConcreteModel("generalised assignment")
    m.agents = pyo.Set(initialize=agents)
    m.jobs = pyo.Set(initialize=jobs)
    m.assign = pyo.Var(m.agents, m.jobs, domain=pyo.Binary)
    m.cost = pyo.Objective(expr=sum(cost[i, j] * m.assign[i, j] for i, j in m.assign))

    @m.Constraint(m.jobs)
    def one_agent(m, j):
        return sum(m.assign[i, j] for i in m.agents) == 1

    @m.Constraint(m.agents)
    def within_capacity(m, i):
        return sum(need[i, j] * m.assign[i, j] for j in m.jobs) <= capacity[i]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
