"""Bin packing: put every item in a bin, using as few bins as possible.

Synthetic data of the usual uniform class: weights from 20 to 100, and bins that hold 150.
"""

import random

import pyomo.environ as pyo

CAPACITY = 150


def first_fit(weights: list[int]) -> int:
    """A number of bins that is enough."""
    loads = [0] * len(weights)
    for weight in weights:
        loads[next(b for b, load in enumerate(loads) if load + weight <= CAPACITY)] += weight
    return sum(load > 0 for load in loads)


def build(size: int = 16, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of items."""
    draw = random.Random(seed)
    weight = [draw.randint(20, 100) for _ in range(size)]

    m = pyo.ConcreteModel("bin packing")
    m.goods = pyo.Set(initialize=range(size))
    m.bins = pyo.Set(initialize=range(first_fit(weight)))
    m.put = pyo.Var(m.goods, m.bins, domain=pyo.Binary)
    m.used = pyo.Var(m.bins, domain=pyo.Binary)
    m.bins_used = pyo.Objective(expr=sum(m.used[b] for b in m.bins))

    @m.Constraint(m.goods)
    def packed(m, i):
        return sum(m.put[i, b] for b in m.bins) == 1

    @m.Constraint(m.bins)
    def fits(m, b):
        return sum(weight[i] * m.put[i, b] for i in m.goods) <= CAPACITY * m.used[b]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
