"""Vehicle routing with time windows, in the three-index form: visit each customer once.

Synthetic data in the manner of Solomon's class R1: scattered customers, a short day, and
windows 30 minutes wide.
"""

import math
import random

import pyomo.environ as pyo

DEPOT, CAPACITY, DAY, SERVICE, WINDOW = 0, 200, 230, 10, 30


def fleet_size(customers, demand, distance, opens, closes) -> int:
    """A number of vehicles that is enough: each customer joins the first route that has room."""
    routes = [(DEPOT, 0, 0) for _ in customers]  # last stop, time of leaving it, load
    for j in sorted(customers, key=closes.get):
        for k, (i, time, load) in enumerate(routes):
            start = max(time + distance[i, j], opens[j])
            if start <= closes[j] and load + demand[j] <= CAPACITY:
                routes[k] = (j, start + SERVICE, load + demand[j])
                break
    return sum(last != DEPOT for last, _, _ in routes)


def build(size: int = 7, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of customers."""
    draw = random.Random(seed)
    customers, stops = range(1, size + 1), range(size + 1)
    place = [(35, 35)] + [(draw.randint(0, 70), draw.randint(0, 70)) for _ in customers]
    distance = {(i, j): math.ceil(math.dist(place[i], place[j])) for i in stops for j in stops}
    demand = {i: draw.randint(1, 40) for i in customers}
    opens = {
        i: draw.randint(distance[DEPOT, i], DAY - distance[i, DEPOT] - SERVICE - WINDOW)
        for i in customers
    }
    closes = {i: opens[i] + WINDOW for i in customers}
    legs = [
        (i, j)
        for i, j in distance
        if i != j and (DEPOT in (i, j) or opens[i] + SERVICE + distance[i, j] <= closes[j])
    ]

    m = pyo.ConcreteModel("vehicle routing")
    m.customers = pyo.Set(initialize=customers)
    m.legs = pyo.Set(initialize=legs)
    m.vehicles = pyo.RangeSet(fleet_size(customers, demand, distance, opens, closes))
    m.drive = pyo.Var(m.vehicles, m.legs, domain=pyo.Binary)
    m.start = pyo.Var(m.vehicles, m.customers, bounds=lambda m, k, i: (opens[i], closes[i]))
    m.length = pyo.Objective(expr=sum(distance[i, j] * m.drive[k, i, j] for k, i, j in m.drive))

    def leaves(k, i):
        return sum(m.drive[k, i, j] for j in stops if (i, j) in m.legs)

    @m.Constraint(m.customers)
    def visited(m, i):
        return sum(leaves(k, i) for k in m.vehicles) == 1

    @m.Constraint(m.vehicles)
    def one_route(m, k):
        return leaves(k, DEPOT) <= 1

    @m.Constraint(m.vehicles, m.customers)
    def moves_on(m, k, j):
        return sum(m.drive[k, i, j] for i in stops if (i, j) in m.legs) == leaves(k, j)

    @m.Constraint(m.vehicles)
    def within_capacity(m, k):
        return sum(demand[i] * leaves(k, i) for i in m.customers) <= CAPACITY

    @m.Constraint(m.vehicles, m.legs)
    def in_time(m, k, i, j):
        if DEPOT in (i, j):
            return pyo.Constraint.Skip
        takes = SERVICE + distance[i, j]
        big_m = max(closes[i] + takes - opens[j], 0)
        return m.start[k, i] + takes <= m.start[k, j] + big_m * (1 - m.drive[k, i, j])

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
