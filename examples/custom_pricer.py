"""Your own pricing algorithm: hire machines for jobs whose start and end times are fixed.

A machine's subproblem is to choose jobs that do not overlap, which a short dynamic program does
exactly. The data is synthetic.
"""

import random

import pyomo.environ as pyo

import pyomo_dw

HOURS = 24


def build(size: int = 24, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of jobs."""
    draw = random.Random(seed)
    start = [draw.randrange(HOURS - 2) for _ in range(size)]
    end = [min(hour + draw.randint(2, 6), HOURS) for hour in start]
    running = {h: [j for j in range(size) if start[j] <= h < end[j]] for h in sorted(set(start))}

    m = pyo.ConcreteModel("fixed jobs")
    m.jobs = pyo.Set(initialize=range(size))
    m.machines = pyo.Set(initialize=range(1 + max(map(len, running.values()))))
    m.start = pyo.Param(m.jobs, initialize=dict(enumerate(start)))
    m.end = pyo.Param(m.jobs, initialize=dict(enumerate(end)))
    m.run = pyo.Var(m.machines, m.jobs, domain=pyo.Binary)
    m.hire = pyo.Var(m.machines, domain=pyo.Binary)
    m.cost = pyo.Objective(
        expr=sum(draw.randint(40, 80) * m.hire[k] for k in m.machines)
        + sum(draw.randint(5, 25) * m.run[k, j] for k, j in m.run)
    )

    @m.Constraint(m.jobs)
    def done(m, j):
        return sum(m.run[k, j] for k in m.machines) == 1

    @m.Constraint(m.machines, list(running))
    def one_at_a_time(m, k, hour):
        return sum(m.run[k, j] for j in running[hour]) <= m.hire[k]

    return m


def price(subproblem):
    """The machine's cheapest plan, and its cost, which is then also a lower bound."""
    costs, bounds = subproblem.costs, subproblem.bounds
    m = subproblem.variables[0].model()
    hire = next(v for v in subproblem.variables if v.parent_component() is m.hire)
    jobs = [(v, m.start[v.index()[1]], m.end[v.index()[1]]) for v in costs if v is not hire]
    # Branching forces a job on the machine by its lower bound, and forbids it by its upper.
    forced = [(start, end) for v, start, end in jobs if bounds[v][0] == 1]
    plan = [hire] + [v for v, _, _ in jobs if bounds[v][0] == 1]
    best = [(sum(costs[v] for v in plan), plan)]  # best[h]: with free jobs that end by hour h
    for hour in range(1, HOURS + 1):
        options = [best[-1]]
        for v, start, end in jobs:
            if end == hour and bounds[v][1] == 1 and all(end <= s or e <= start for s, e in forced):
                options.append((best[start][0] + costs[v], best[start][1] + [v]))
        best.append(min(options, key=lambda option: option[0]))

    clash = any(s < f and t < e for k, (s, e) in enumerate(forced) for t, f in forced[:k])
    plans = [best[-1]] if bounds[hire][1] == 1 and not clash else []
    if bounds[hire][0] == 0 and not forced:
        plans.append((0.0, []))  # the machine is not hired
    least = min((cost for cost, _ in plans), default=float("inf"))
    return [[(v, 1) for v in plan] for _, plan in plans], least


def solve(model: pyo.ConcreteModel, **options):
    solver = pyo.SolverFactory("dw")
    split = pyomo_dw.Decomposition.from_index(model, model.machines)
    solver.solve(model, options={"decomposition": split, "pricing_function": price, **options})
    return solver.report


if __name__ == "__main__":
    print(solve(build()))
