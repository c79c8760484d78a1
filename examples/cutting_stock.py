"""Cutting stock in Kantorovich's form: cut the ordered widths from as few rolls as possible.

Synthetic data: widths from 10% to 70% of a roll, and about ten pieces of each.
"""

import random

import pyomo.environ as pyo

ROLL = 1000


def rolls_needed(width: list[int], demand: list[int]) -> int:
    """An upper bound: fill one roll after another, widest pieces first."""
    left, rolls = list(demand), 0
    while any(left):
        room, rolls = ROLL, rolls + 1
        for i in sorted(range(len(width)), key=lambda i: -width[i]):
            pieces = min(left[i], room // width[i])
            left[i] -= pieces
            room -= pieces * width[i]
    return rolls


def build(size: int = 5, seed: int = 0) -> pyo.ConcreteModel:
    """`size` is the number of orders."""
    draw = random.Random(seed)
    width = [draw.randint(100, 700) for _ in range(size)]
    demand = [draw.randint(1, 19) for _ in range(size)]

    m = pyo.ConcreteModel("cutting stock")
    m.orders = pyo.Set(initialize=range(size))
    m.rolls = pyo.Set(initialize=range(rolls_needed(width, demand)))
    m.cut = pyo.Var(m.orders, m.rolls, domain=pyo.NonNegativeIntegers)
    m.used = pyo.Var(m.rolls, domain=pyo.Binary)
    m.rolls_used = pyo.Objective(expr=sum(m.used[r] for r in m.rolls))

    @m.Constraint(m.orders)
    def delivered(m, i):
        return sum(m.cut[i, r] for r in m.rolls) >= demand[i]

    @m.Constraint(m.rolls)
    def fits(m, r):
        return sum(width[i] * m.cut[i, r] for i in m.orders) <= ROLL * m.used[r]

    return m


def pyomo_create_model(options=None, model_options=None) -> pyo.ConcreteModel:
    return build()


if __name__ == "__main__":
    import pyomo_dw  # noqa: F401

    pyo.SolverFactory("dw").solve(build(), tee=True)
