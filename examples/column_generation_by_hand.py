"""Dantzig-Wolfe by hand: the four steps of section 3.2 of the Troll paper, on `model.dw`.

From the repository's root: python -m examples.column_generation_by_hand
"""

import pyomo.environ as pyo

import pyomo_dw  # noqa: F401
from examples import generalised_assignment


def column_generation(model: pyo.ConcreteModel) -> float:
    """The Dantzig-Wolfe bound of a model whose blocks are bounded."""
    pyo.TransformationFactory("dw.reformulate").apply_to(model)
    dw, solver = model.dw, pyo.SolverFactory("highs")

    def price(k: int) -> float:
        """Solve subproblem k, and return the bound that was proved on it."""
        found = solver.solve(dw.subproblems[k], options={"mip_rel_gap": 0}).problem
        minimising = dw.subproblems[k].objective.is_minimizing()
        return found.lower_bound if minimising else found.upper_bound

    for k in dw.subproblems:  # 1. a first point of each subproblem
        price(k)
        dw.add_column(k)
    while True:
        solver.solve(dw.master)  # 2. the restricted master, and its multipliers
        dw.set_prices()
        bound = dw.bound([price(k) for k in dw.subproblems])  # 3. the subproblems
        print(f"master {pyo.value(dw.master.objective):14.4f}   bound {bound:14.4f}")
        improving = [k for k in dw.subproblems if dw.improves(k)]
        if not improving:  # 4b. nothing new: the master is optimal
            return bound
        for k in improving:  # 4a. extend the master
            dw.add_column(k)


if __name__ == "__main__":
    column_generation(generalised_assignment.build(size=15))
