"""Once the set-ups are decided, divisible items leave an LP, such as a transportation problem."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, hstack, vstack

from pyomo_dw.highs.solver import Outcome, Solver, SolverFailure
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.search.context import Context
from pyomo_dw.search.lagrangian_tree.arrays import FREE, LOWER, ROOM, UPPER, Node
from pyomo_dw.search.lagrangian_tree.translation import Translation

_NEGATIVE = -1e-7  # a reduced cost, as HiGHS judges it
_SETUP_WORK = 2e-3


class Flows:
    """The linking rows and the knapsacks, over the variables and then the rows' misses."""

    def __init__(self, context: Context, translation: Translation) -> None:
        self._context, self._model = context, (model := translation.model)
        n, n_items, n_rows = len(model.cost), model.start[-1], translation.first_cluster
        arrays = model.row_entry, model.row_variable.astype(int), model.row_start.astype(int)
        linking = csr_array(arrays, shape=(len(model.largest), n))[:n_rows]
        loads = model.weight[:n_items], np.arange(n_items), model.start
        knapsacks = csr_array(loads, shape=(n - n_items, n))
        rates = np.append(model.shortfall[:n_rows], model.excess[:n_rows])
        unit = eye_array(n_rows + n - n_items, n_rows, format="csc")
        misses = hstack([unit, -unit], format="csc")[:, rates < np.inf]
        self._matrix = csc_array(hstack([vstack([linking, knapsacks]), misses]))
        self._matrix.eliminate_zeros()
        self._cost = np.append(model.cost, rates[rates < np.inf])
        state = translation.root.state
        self._lower = np.append(state[LOWER, :n_rows], np.full(n - n_items, -np.inf))
        self._upper = np.append(state[UPPER, :n_rows], state[ROOM, : n - n_items])
        self.work = 0.0

    def solve(self, node: Node, core: Ints) -> tuple[float, Floats] | None:
        """The least cost and the variables' values, or None if the node is infeasible.

        The LP starts with the items in `core`, and takes in those that its duals ask for.
        """
        n, n_misses = len(node.value), len(self._cost) - len(node.value)
        x = np.append(node.value == 1, np.zeros(n_misses))
        is_free = np.append(node.value == FREE, np.ones(n_misses, dtype=bool))
        is_listed = np.arange(len(x)) >= n
        is_listed[core] = True
        while True:
            cols = np.flatnonzero(is_listed & is_free)
            solver = Solver(self._restricted(cols, self._matrix @ x), presolve="off")
            self._context.clock.check()
            outcome = solver.run(self._context.clock)
            if outcome is Outcome.INFEASIBLE and not solver.is_certified():
                outcome = solver.rerun(self._context.clock)
            self.work += _SETUP_WORK + solver.work
            wanted = is_free & ~is_listed
            if outcome is Outcome.OPTIMAL:
                wanted &= self._cost - solver.duals() @ self._matrix < _NEGATIVE
            elif outcome is not Outcome.INFEASIBLE:
                self._context.clock.check()
                raise SolverFailure(f"HiGHS left an LP of flows {outcome.name.lower()}")
            if not wanted.any():
                break
            is_listed |= wanted
        if outcome is Outcome.INFEASIBLE:
            return None
        x[cols] = solver.api.getSolution().col_value
        return float(self._cost @ x), x[:n]

    def _restricted(self, cols: Ints, activity: Floats) -> Problem:
        upper = np.where(cols < len(self._model.cost), 1.0, np.inf)
        sides = self._lower - activity, self._upper - activity
        bounds = np.zeros(len(cols)), upper, np.zeros(len(cols), dtype=bool)
        return Problem(self._cost[cols], csr_array(self._matrix[:, cols]), *sides, *bounds)
