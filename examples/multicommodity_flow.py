"""Multi-commodity flow, a linear program: route each commodity over shared arcs at least cost.

Synthetic data: a random network with about four arcs out of each node, and twice as many
commodities as nodes. Arcs have room for one random routing, so there is always a solution.
"""

import random
from itertools import pairwise

import networkx
import pyomo.environ as pyo


def build(size: int = 10, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of nodes."""
    draw = random.Random(seed)
    network = networkx.gnm_random_graph(size, 3 * size, seed, directed=True)
    networkx.add_cycle(network, range(size))
    arcs = list(network.edges)
    cost = {arc: draw.randint(1, 100) for arc in arcs}
    trips = [(*draw.sample(range(size), 2), draw.randint(5, 25)) for _ in range(2 * size)]
    load = dict.fromkeys(arcs, 0)
    for origin, destination, amount in trips:
        path = networkx.shortest_path(network, origin, destination, lambda *_: draw.random())
        for arc in pairwise(path):
            load[arc] += amount
    capacity = {arc: max(load[arc], draw.randint(10, 30)) for arc in arcs}

    m = pyo.ConcreteModel("multi-commodity flow")
    m.nodes = pyo.Set(initialize=range(size))
    m.arcs = pyo.Set(initialize=arcs)
    m.commodities = pyo.Set(initialize=range(len(trips)))
    m.flow = pyo.Var(m.commodities, m.arcs, domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum(cost[i, j] * m.flow[k, i, j] for k, i, j in m.flow))

    @m.Constraint(m.commodities, m.nodes)
    def conservation(m, k, i):
        origin, destination, amount = trips[k]
        leaving = sum(m.flow[k, i, j] for j in network.successors(i))
        entering = sum(m.flow[k, j, i] for j in network.predecessors(i))
        return leaving - entering == amount * ((i == origin) - (i == destination))

    @m.Constraint(m.arcs)
    def shared_capacity(m, i, j):
        return sum(m.flow[k, i, j] for k in m.commodities) <= capacity[i, j]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
