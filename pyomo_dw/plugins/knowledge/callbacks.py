"""A solve under the user's `callback`, `cuts` and `lazy_constraints`.

Presolve, aggregation and HiGHS all drop solutions that look no better than others, which is wrong
while constraints are still hidden. So each pass solves the model with the rows known so far: a
relaxation, whose bound holds. Only solutions that the user's function accepts are kept.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.plugins.knowledge.rows import AddedRows, Values
from pyomo_dw.runtime import in_worker
from pyomo_dw.search.result import Listener, Result, Status, Step, relative_gap
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.split import MASTER, Split

_CUT_ROUNDS = 100
_FIRST_PATIENCE = 200  # steps that a pass goes on after its best solution was refused; it doubles

# Solves a problem on a clock, with a listener and a start.
Pass = Callable[[Problem, Clock, Listener, Floats | None], Result]


@dataclass(frozen=True)
class Event:
    """What the `callback` gets, in the model's own sense. `values` comes with a new incumbent."""

    time: float
    objective: float | None
    bound: float | None
    gap: float
    rounds: int
    nodes: int
    values: Values | None


class Supervisor(Listener):
    """Stands between the search and the log. `config` has the user's three functions."""

    def __init__(
        self, compiled: Compiled, config: Any, settings: Settings, clock: Clock, log: Listener
    ) -> None:
        self._compiled, self._config, self._settings = compiled, config, settings
        self._clock, self._pass_clock, self._log = clock, clock, log
        self._rows = AddedRows(compiled, settings.feasibility_tol)
        self._best = Result(Status.UNPROVED, "none")  # of all passes
        self._is_fresh = self._is_announced = self._was_stopped = False
        self._waited, self._patience = -math.inf, _FIRST_PATIENCE
        self._error: BaseException | None = None

    def solve(self, solve_pass: Pass, start: Floats | None) -> Result:
        best = self._best
        if self._config.cuts is not None:
            in_worker(self._cut_the_relaxation)
        while True:
            known, self._waited = len(self._rows), -math.inf
            self._pass_clock = Clock(self._clock.remaining())
            with self._clock.interrupting(self._pass_clock.stop):
                first = start if best.x is None else best.x
                result = solve_pass(self._rows.problem(), self._pass_clock, self, first)
            if self._error is not None:
                raise self._error
            best.rounds, best.nodes = best.rounds + result.rounds, best.nodes + result.nodes
            best.bound = min(max(best.bound, result.bound), best.objective)
            if (status := self._verdict(result, len(self._rows) > known)) is not None:
                return self._merged(result, status)
            self._patience *= 2

    def _verdict(self, result: Result, has_new_rows: bool) -> Status | None:
        """How the solve ends after this pass, if it does."""
        best, settings, is_lazy = self._best, self._settings, self._config.lazy_constraints
        allowed = max(settings.abs_gap, settings.rel_gap * abs(best.objective))
        is_closed = best.x is not None and best.objective - best.bound <= allowed
        is_kept = best.objective <= result.objective + 1e-9 * (1.0 + abs(result.objective))
        if is_closed or (result.status is Status.OPTIMAL and is_kept):
            return Status.OPTIMAL
        if result.status is Status.UNBOUNDED and is_lazy:
            result.notes.append("Without the lazy constraints the model is unbounded: add bounds.")
            return Status.UNPROVED
        if self._was_stopped:
            return Status.INTERRUPTED
        was_cut_short = self._pass_clock.expired() and not self._clock.expired()
        if result.status in (Status.OPTIMAL, Status.UNPROVED) or (
            was_cut_short and result.status is Status.TIME_LIMIT
        ):
            return None if has_new_rows else Status.UNPROVED
        return result.status

    def _merged(self, result: Result, status: Status) -> Result:
        """The last pass's result with the best of all passes, on the user's own rows."""
        best, own = self._best, slice(self._compiled.problem.n_rows)
        split = result.split and replace(result.split, row_block=result.split.row_block[own])
        if len(self._rows):
            result.notes.append(f"The callbacks added {len(self._rows):,} constraints.")
        return replace(
            result,
            status=status,
            x=None if status is Status.UNBOUNDED else best.x,
            objective=math.inf if status is Status.UNBOUNDED else best.objective,
            bound=result.bound if status is Status.UNBOUNDED else best.bound,
            split=split if len(self._rows) else result.split,
            prices=None if result.prices is None else result.prices[own],
            duals=None if len(self._rows) else result.duals,
            rounds=best.rounds,
            nodes=best.nodes,
            history=best.history,
            undecided_rows=[row for row in result.undecided_rows if row < own.stop],
        )

    def _cut_the_relaxation(self) -> None:
        for _ in range(_CUT_ROUNDS):
            problem = self._rows.problem()
            lp = Solver(replace(problem, integer=np.zeros_like(problem.integer)))
            x = lp.values() if lp.run(self._clock) is Outcome.OPTIMAL else None
            if x is None or not self._rows.separate("cuts", self._config.cuts, x):
                return

    # What the search tells its listener

    def split(self, split: Split | None) -> None:
        if not self._is_announced:
            self._is_announced, own = True, slice(self._compiled.problem.n_rows)
            if split is not None and len(split.row_block) > own.stop:
                split = replace(split, row_block=split.row_block[own])
            self._log.split(split)

    def note(self, text: str) -> None:
        self._log.note(text)

    def solution(self, x: Floats) -> None:
        best, lazy = self._best, self._config.lazy_constraints
        if (objective := self._compiled.problem.objective(x)) >= best.objective:
            return
        if lazy and self._guarded(lambda: self._rows.separate("lazy_constraints", lazy, x)):
            self._waited = max(self._waited, 0)
        else:
            best.x, best.objective, self._is_fresh, self._waited = x, objective, True, -math.inf

    def step(self, step: Step) -> None:
        best = self._best
        bound = min(max(best.bound, step.bound), best.objective)
        counts = step.columns, best.rounds + step.rounds, best.nodes + step.nodes
        gap = relative_gap(best.objective, bound)
        step = Step(self._clock.elapsed(), best.objective, bound, gap, *counts, step.method)
        best.history.append(step)
        self._log.step(step)
        self._waited += 1
        if self._config.callback is not None and not self._was_stopped:
            self._was_stopped = self._guarded(lambda: self._config.callback(self._event(step)))
        if self._was_stopped or self._waited > self._patience:
            self._pass_clock.stop()

    def _event(self, step: Step) -> Event:
        sign, x = self._compiled.sign, self._best.x if self._is_fresh else None
        self._is_fresh = False
        objective, bound = (sign * v if math.isfinite(v) else None for v in step[1:3])
        values = None if x is None else self._rows.values(x)
        return Event(step.time, objective, bound, step.gap, step.rounds, step.nodes, values)

    def _guarded(self, call: Callable[[], object]) -> bool:
        """An exception cannot pass through HiGHS, so it ends the solve and is raised after it."""
        try:
            return self._error is not None or bool(call())
        except Exception as error:
            self._error = error
            self._pass_clock.stop()
            return True


def with_linking_rows(split: Split | None, n_rows: int) -> Split | None:
    """The split of a problem that has gained rows at its end."""
    if split is None or len(split.row_block) == n_rows:
        return split
    added = np.full(n_rows - len(split.row_block), MASTER)
    return replace(split, row_block=np.append(split.row_block, added))
