"""The incumbent and the global bound, which every method of one solve shares."""

from __future__ import annotations

import math
import threading
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.highs.solver import Outcome, Solver, SolverFailure
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.presolve.big_m import leaky_rows
from pyomo_dw.presolve.digits import heavy_rows
from pyomo_dw.presolve.implied_integers import has_whole_optimum
from pyomo_dw.presolve.presolved import Presolved
from pyomo_dw.pricing.pricers.packing.recognition import common_step
from pyomo_dw.runtime import in_worker
from pyomo_dw.search.heuristics.completion import Completion
from pyomo_dw.search.result import Listener, Step, relative_gap
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.split import Split

_EXACT = 1e-9  # the gap asked of an LP
ROUNDING = 1e-6  # relative: what the solvers' own tolerances may leave of a gap when a search ends


class Progress:
    """Thread-safe. Values are those of the presolved problem; the history's are the caller's."""

    def __init__(
        self, presolved: Presolved, settings: Settings, clock: Clock, listener: Listener
    ) -> None:
        problem, cost_scale = presolved.problem, presolved.scaling.cost
        self.presolved, self.problem, self.cost_scale = presolved, problem, cost_scale
        self._settings = settings
        self._clock, self._listener, self._lock = clock, listener, threading.RLock()
        self.is_lp = not problem.integer.any() and problem.nonlinear is None
        self.rel_gap = min(settings.rel_gap, _EXACT) if self.is_lp else settings.rel_gap
        self.abs_gap = settings.abs_gap * cost_scale
        self.abs_gap = min(self.abs_gap, _EXACT) if self.is_lp else self.abs_gap
        step = None if self.is_lp else common_step(problem.cost)
        self._step = step if step is not None and has_whole_optimum(problem) else None

        self.x: Floats | None = None
        self.objective, self.bound = math.inf, -math.inf
        self.finder = self.prover = ""  # the methods that the two came from
        self.objectives: dict[str, float] = {}  # the best of each method
        self.bounds: dict[str, float] = {}
        self.refuted: set[str] = set()  # methods whose bound a solution has beaten
        self.broken_rows: Ints = np.zeros(0, dtype=int)  # the user's, by the last near miss
        self.split: Split | None = None  # of the user's problem
        self.is_announced = False  # whether the search for a split has ended
        self.rounds = self.nodes = self.columns = 0
        self.history: list[Step] = []
        self.notes: list[str] = []

    def offer(self, x: Floats, method: str) -> bool:
        """Make `x` the incumbent if it is better. Returns whether it is feasible."""
        problem = self.problem
        rounded = np.where(problem.integer, np.round(x), x)
        if np.abs(rounded - x).max(initial=0.0) > 10 * self._settings.integrality_tol:
            return False
        point = self._checked(np.clip(rounded, problem.lower, problem.upper) + 0.0, rounded)
        if point is None:
            return False
        value = problem.objective(point)
        with self._lock:
            self.objectives[method] = min(value, self.objectives.get(method, math.inf))
            if value < self.objective - 1e-12 * abs(value):
                self.x, self.objective, self.finder = point, value, method
                self._drop_refuted_bounds()
                self._listener.solution(self.presolved.users_values(point))
                self.record(method)
        return True

    def _checked(self, clipped: Floats, rounded: Floats) -> Floats | None:
        """The point if it holds both as scaled and in the user's units, or one mended so."""
        problem, tolerance = self.problem, self._settings.feasibility_tol
        # What is within the solvers' own tolerances is worth mending, however strict the user is.
        loose = max(tolerance, Settings.feasibility_tol)
        point = next((x for x in (clipped, rounded) if problem.is_feasible(x, loose)), None)
        if point is None or problem.objective(point) >= self.objective or self._holds(point):
            return point
        if problem.nonlinear is None:
            with suppress(SolverFailure, Stopped):  # off this thread, which may be inside HiGHS
                mended = in_worker(
                    lambda: Completion(problem).complete(rounded, self._solve_finely)
                )
                if (
                    mended is not None
                    and problem.is_feasible(mended, loose)
                    and self._holds(mended)
                ):
                    return mended
        return None

    def _holds(self, x: Floats) -> bool:
        original, tolerance = self.presolved.original, self._settings.feasibility_tol
        users = self.presolved.users_values(x)
        if original.is_feasible(users, tolerance):
            return True
        self.broken_rows = original.broken_rows(users, tolerance)
        return False

    def _solve_finely(self, solver: Solver) -> Outcome:
        solver.set(primal_feasibility_tolerance=1e-10)
        return solver.run(self._clock)

    def raise_bound(self, bound: float, method: str) -> None:
        """Take a proved bound on all solutions that are better than the incumbent."""
        with self._lock:
            if method in self.refuted:
                return
            bound = min(self.round_up(bound), self.objective)
            self.bounds[method] = max(bound, self.bounds.get(method, -math.inf))
            if bound > self.bound:
                self.bound, self.prover = bound, method

    def contradicts(self, bound: float) -> bool:
        """Whether the incumbent beats this bound by more than tolerances explain."""
        share = 10 * max(self._settings.feasibility_tol, Settings.feasibility_tol)
        return bound > self.objective + share * (1.0 + abs(self.objective))

    def _drop_refuted_bounds(self) -> None:
        """A method whose arithmetic has failed once proves nothing more."""
        wrong = {method for method, bound in self.bounds.items() if self.contradicts(bound)}
        if wrong:
            self.refuted |= wrong
            self.bounds = {name: bound for name, bound in self.bounds.items() if name not in wrong}
            self.bound, self.prover = max(
                ((bound, name) for name, bound in self.bounds.items()), default=(-math.inf, "")
            )
            highest = self.bound / self.cost_scale
            self.history[:] = [
                step._replace(bound=highest, gap=relative_gap(step.objective, highest))
                if step.bound > highest
                else step
                for step in self.history
            ]

    @cached_property
    def doubtful_rows(self) -> Ints:
        """The presolved problem's rows with numbers so far apart that HiGHS needs watching."""
        return np.union1d(leaky_rows(self.problem, self.presolved.sizes), heavy_rows(self.problem))

    def record(self, method: str) -> None:
        with self._lock:
            objective = self.objective / self.cost_scale
            bound = min(self.bound / self.cost_scale, objective)
            counts = self.columns, self.rounds, self.nodes
            gap = relative_gap(objective, bound)
            self.history.append(Step(self._clock.elapsed(), objective, bound, gap, *counts, method))
            self._listener.step(self.history[-1])

    def announce(self, split: Split | None) -> None:
        with self._lock:
            self.split, self.is_announced = split, True
            self._listener.split(split)

    def note(self, text: str) -> None:
        with self._lock:
            self.notes.append(text)
            self._listener.note(text)

    def tolerance(self, value: float) -> float:
        """The gap that the user accepts at this objective value."""
        return max(self.abs_gap, self.rel_gap * abs(value))

    def is_settled(self, allowance: float = 0.0) -> bool:
        """Whether the gap is closed, give or take a relative allowance, or infeasibility proved."""
        if self.x is None:
            return self.bound == math.inf
        accepted = self.tolerance(self.objective) + allowance * (1.0 + abs(self.objective))
        return self.objective - self.bound <= accepted

    def cutoff(self, strict: bool = False) -> float:
        """The bound at which a node can be dropped; if `strict`, without using the gap."""
        if self.x is None:
            return math.inf
        target = self.objective - (0.0 if strict else (1 - 1e-9) * self.tolerance(self.objective))
        if self._step is None:
            return target
        steps = math.ceil((target - self.problem.offset) / self._step - 1e-9)
        return self.rounds_up_to(self.problem.offset + steps * self._step)

    # Where the objective takes only multiples of a step, bounds round up to the next one.

    def round_up(self, bound: float) -> float:
        if self._step is None or not math.isfinite(bound):
            return bound
        steps = math.ceil((bound - self.problem.offset - self._noise(bound)) / self._step)
        return self.problem.offset + steps * self._step

    def rounds_up_to(self, value: float) -> float:
        """The least bound that rounding lifts to `value` or, noise aside, beyond."""
        if self._step is None:
            return value
        return self.round_up(value) - self._step + 2.0 * self._noise(value)

    def _noise(self, value: float) -> float:
        return (self._step or 0.0) * 1e-4 + min(1e-9 * abs(value), 0.2 * (self._step or 0.0))
