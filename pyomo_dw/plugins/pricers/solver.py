"""Price a block with a Pyomo solver, on a Pyomo model that is built once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.highs.solver import Outcome
from pyomo_dw.model.nonlinear import NonlinearRow, checker
from pyomo_dw.model.problem import Floats, NonlinearRows
from pyomo_dw.plugins.pricers.backend import Answer, Backend, run
from pyomo_dw.plugins.pricers.proof import beats, combined, is_proved, least_cost
from pyomo_dw.pricing.protocol import Block, Priced, Pricer, Request

_BOX = 1e2, 1e9  # the first and the widest bound put on an unbounded nonlinear block


class _BlockModel:
    """A block in Pyomo, with mutable costs, bounds and branching pairs, and its solver."""

    def __init__(self, backend: Backend, block: Block, nonlinear: Sequence[NonlinearRow]) -> None:
        problem = self._problem = block.problem
        self._solver = backend.solver()
        self.work = 0.02 + 5e-5 * problem.matrix.nnz  # of one call: Pyomo rewrites the model
        model = self._model = pyo.ConcreteModel("block")
        columns, domains = range(problem.n_cols), (pyo.Reals, pyo.Integers)
        model.x = pyo.Var(columns, domain=lambda _, j: domains[int(problem.integer[j])])
        model.cost = pyo.Param(columns, mutable=True, initialize=0.0)
        x = self._x = list(model.x.values())
        model.objective = pyo.Objective(expr=pyo.quicksum(model.cost[j] * x[j] for j in columns))
        model.rows, model.pairs = pyo.ConstraintList(), pyo.ConstraintList()
        self._pairs: tuple[Any, Any] = (), ()
        matrix = problem.matrix
        for i in range(problem.n_rows):
            span = slice(matrix.indptr[i], matrix.indptr[i + 1])
            entries = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
            if span.stop > span.start:
                body = pyo.quicksum(a * x[j] for a, j in entries)
                self._add_row(problem.row_lower[i], body, problem.row_upper[i])
        by_column = dict(zip(block.cols.tolist(), x, strict=True))
        for row in nonlinear:
            self._add_row(row.lower, row.expression(by_column), row.upper)

    def _add_row(self, lower: float, body: Any, upper: float) -> None:
        if lower == upper:
            self._model.rows.add(body == float(lower))
        elif math.isfinite(lower) or math.isfinite(upper):
            self._model.rows.add((_finite(lower), body, _finite(upper)))

    def solve(self, request: Request, start: Floats, clock: Clock) -> tuple[Answer, Floats | None]:
        """The solver's answer, and its point with the integers rounded, which may be infeasible."""
        self._pose(request, start.clip(request.lower, request.upper))
        answer = run(self._solver, self._model, request.gap, clock)
        if answer.outcome is Outcome.INFEASIBLE and clock.expired():
            return Answer(), None  # CBC says this of a search that was cut short, too
        x = np.array([variable.value for variable in self._x], dtype=float)
        if not answer.is_loaded or not np.isfinite(x).all():
            return answer, None
        x = np.where(self._problem.integer, np.round(x), x)
        return answer, x.clip(request.lower, request.upper)

    def _pose(self, request: Request, start: Floats) -> None:
        """A local solver begins at `start`, and a variable that no solver sees stays there."""
        model, x = self._model, self._x
        model.cost.store_values(dict(enumerate(request.cost.tolist())), check=False)
        columns = zip(x, request.lower.tolist(), request.upper.tolist(), start, strict=True)
        for variable, lower, upper, value in columns:
            variable.bounds = _finite(lower), _finite(upper)
            variable.set_value(float(value), skip_validation=True)
        if self._pairs != (request.together, request.apart):
            self._pairs = request.together, request.apart
            model.pairs.clear()
            for i, j in request.together:
                model.pairs.add(x[i] == x[j])
            for i, j in request.apart:
                model.pairs.add(x[i] + x[j] <= 1)


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


class SolverPricer:
    """For a linear block. The built-in pricer does what Pyomo's interface cannot.

    That is: find rays, re-optimise known columns, and prove what the solver leaves open.
    """

    def __init__(
        self, backend: Backend, name: str, builtin: Callable[[Block], Pricer], block: Block
    ) -> None:
        self._problem, self._builtin = block.problem, builtin(block)
        self._model = _BlockModel(backend, block, ())
        self.name = backend.name
        self._label = f"pricing_solver '{backend.name}' on block '{name}'"

    def price(self, request: Request, clock: Clock) -> Priced:
        if not request.exact or not self._problem.n_cols:
            return self._builtin.price(request, clock)
        try:
            answer, x = self._model.solve(request, np.zeros(self._problem.n_cols), clock)
        except Exception as error:
            error.add_note(f"Raised by {self._label}.")
            raise
        # Solvers also say "infeasible" of unbounded blocks, so the built-in pricer decides both.
        is_finite = answer.outcome in (Outcome.OPTIMAL, Outcome.LIMIT)
        points = self._points(x, request, clock) if is_finite and x is not None else []
        priced = Priced(answer.bound, points, work=self._model.work)
        least = least_cost(request, points)
        priced.bound = -math.inf if beats(least, priced.bound) else min(priced.bound, least)
        if is_proved(request, priced) or clock.expired():
            return priced
        return combined(priced, self._builtin.price, request, clock)

    def _points(self, x: Floats, request: Request, clock: Clock) -> list[Floats]:
        if self._problem.is_feasible(x):
            return [x] if request.admits(x) else []
        # A solution file has few digits: compute the continuous values again.
        integer = self._problem.integer
        lower, upper = np.where(integer, x, request.lower), np.where(integer, x, request.upper)
        fixed = replace(request, lower=lower, upper=upper, known=())
        return self._builtin.price(fixed, clock).points


class NonlinearPricer:
    """For a block with nonlinear rows. Only a global solver's bound counts as proved."""

    def __init__(
        self,
        backend: Backend,
        name: str,
        rows: list[NonlinearRow],
        source: str,
        start: Floats,
        block: Block,
    ) -> None:
        self.name = backend.name
        self._backend, self._name, self._source = backend, name, source
        self._model, self._start = _BlockModel(backend, block, rows), np.nan_to_num(start)
        self._problem = replace(block.problem, nonlinear=local_rows(rows, block))

    def price(self, request: Request, clock: Clock) -> Priced:
        if not request.exact:
            return Priced()
        # Global solvers can search an unbounded block for ever, and would have no ray to offer.
        # So look in a box first: a point on its edge moves the prices as a ray would.
        up, down = np.isinf(request.upper), np.isinf(request.lower)
        if not ((up & (request.cost < 0)) | (down & (request.cost > 0))).any():
            return self._solve(request, clock)
        reach = max((np.abs(x[up | down]).max() for x in request.known), default=0.0)
        size = float(np.clip(10.0 * reach, *_BOX))
        lower = np.where(down, request.upper.clip(max=0) - size, request.lower)
        upper = np.where(up, request.lower.clip(min=0) + size, request.upper)
        boxed = self._solve(replace(request, lower=lower, upper=upper), clock)
        for x in boxed.points:
            on_edge = (np.r_[(upper - x)[up], (x - lower)[down]] < 1e-3 * size).any()
            # A variable that costs nothing can be there by chance, with no gain from going further.
            if on_edge and beats(float(request.cost @ x), least_cost(request, list(request.known))):
                return replace(boxed, bound=-math.inf)
        return combined(replace(boxed, bound=-math.inf), self._solve, request, clock)

    def _solve(self, request: Request, clock: Clock) -> Priced:
        start = request.known[0] if len(request.known) else self._start
        try:
            answer, x = self._model.solve(request, start, clock)
        except Exception as error:
            raise InputError(
                f"{self._source} of block '{self._name}' is nonlinear, and {self._backend.name} "
                f"failed on that block ({type(error).__name__}: {error}). Give its variables "
                "finite bounds, or set the option `pricing_solver` to a solver that handles it."
            ) from error
        points = [x] if x is not None and self._problem.is_feasible(x) and request.admits(x) else []
        bound = math.inf if answer.outcome is Outcome.INFEASIBLE else answer.bound
        least = least_cost(request, points)
        if not self._backend.is_global or beats(least, bound):
            bound = -math.inf
        return Priced(min(bound, least), points, work=self._model.work)


def local_rows(rows: Sequence[NonlinearRow], block: Block) -> NonlinearRows:
    """A test of `rows` on a point of the block alone."""
    place = {col: j for j, col in enumerate(block.cols.tolist())}
    # Each row is rebuilt over new stand-ins, as the search tests the old ones in its own thread.
    own = []
    for row in rows:
        stand_ins = pyo.Var(row.cols)
        stand_ins.construct()
        cols, body = tuple(place[col] for col in row.cols), row.expression(stand_ins)
        own.append(NonlinearRow(row.lower, row.upper, cols, tuple(stand_ins.values()), body))
    satisfied = checker(own, block.problem.lower, block.problem.upper)
    return NonlinearRows(np.zeros(0, dtype=int), satisfied)
