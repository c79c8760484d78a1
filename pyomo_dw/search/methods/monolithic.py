"""HiGHS alone on the whole problem."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.master.column_generation import UnboundedRelaxation
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.search.methods.careful import LeakSearch
from pyomo_dw.search.progress import ROUNDING, Progress
from pyomo_dw.search.result import Status
from pyomo_dw.search.settings import Settings

METHOD = "monolithic"
_Callback = highspy.cb.HighsCallbackType
_LOG_INTERVAL = 0.5  # seconds
_FINEST = 1e-10  # the least tolerance that HiGHS takes
_OBJECTIVE_OPTIONS = ("objective_bound", "objective_target")  # in the objective's units


def highs_options(progress: Progress, settings: Settings, threads: int) -> dict[str, Any]:
    options = {"threads": threads, "mip_rel_gap": progress.rel_gap, "mip_abs_gap": progress.abs_gap}
    if settings.node_limit is not None:
        options["mip_max_nodes"] = min(max(settings.node_limit, 1), 2**31 - 1)
    if settings.feasibility_tol != Settings.feasibility_tol:
        options["primal_feasibility_tolerance"] = max(0.1 * settings.feasibility_tol, _FINEST)
    # HiGHS has one tolerance for both the rows and the integers of a MIP.
    stricter = settings.integrality_tol < Settings.integrality_tol
    tolerance = min(settings.feasibility_tol, settings.integrality_tol if stricter else math.inf)
    options["mip_feasibility_tolerance"] = max(tolerance, _FINEST)
    for name, value in settings.highs_options.items():
        options[name] = value * progress.cost_scale if name in _OBJECTIVE_OPTIONS else value
    return options


def may_be_unbounded(problem: Problem) -> bool:
    """If so, "infeasible" needs a second look: presolve presumes that an optimum exists."""
    return bool(
        np.isinf(np.where(problem.cost > 0, problem.lower, problem.upper)[problem.cost != 0]).any()
    )


class Monolithic:
    def __init__(self, progress: Progress, settings: Settings, clock: Clock, threads: int) -> None:
        self._progress, self._clock = progress, clock
        self._options = highs_options(progress, settings, threads)
        self._logged, self._live, self._is_whole = 0.0, True, True
        self.duals: Floats | None = None  # of an LP

    def solve(self, live: bool = True) -> Status:
        """If `live`, report solutions and bounds as they come."""
        progress, self._live = self._progress, live
        verdict = None if len(progress.doubtful_rows) else self._solve_plainly()
        if verdict is None:
            progress.refuted.discard(METHOD)
            search = LeakSearch(progress, METHOD, self._clock, self._start)
            verdict = search.run(), search.last
        outcome, solver = verdict
        if outcome is Outcome.UNBOUNDED:
            raise UnboundedRelaxation
        progress.nodes = max(progress.nodes, solver.info("mip_node_count"))
        progress.record(METHOD)
        if outcome is Outcome.LIMIT:
            by_nodes = solver.api.getModelStatus() == highspy.HighsModelStatus.kSolutionLimit
            return Status.NODE_LIMIT if by_nodes else Status.TIME_LIMIT
        return Status.OPTIMAL

    def _start(self, problem: Problem, is_whole: bool) -> Solver:
        solver, x, self._is_whole = Solver(problem, **self._options), self._progress.x, is_whole
        if solver.is_mip and x is not None and len(x) == problem.n_cols:
            solver.set_start(x)
        if solver.is_mip and self._live:
            solver.api.setCallback(self._on_event, None)
            solver.api.startCallback(_Callback.kCallbackMipImprovingSolution)
            solver.api.startCallback(_Callback.kCallbackMipInterrupt)
        return solver

    def _solve_plainly(self) -> tuple[Outcome, Solver] | None:
        """None if the verdict on a MIP does not hold up."""
        progress, solver = self._progress, self._start(self._progress.problem, True)
        outcome = solver.run(self._clock)
        if not self._holds_up(solver, outcome):
            if solver.is_mip and outcome is Outcome.OPTIMAL:
                return None
            solver.set(mip_feasibility_tolerance=1e-9, primal_feasibility_tolerance=1e-9)
            outcome = solver.rerun(self._clock)
            if not self._holds_up(solver, outcome) and solver.is_mip and outcome is Outcome.OPTIMAL:
                return None
        if outcome is Outcome.OPTIMAL and not solver.is_mip:
            self.duals = solver.duals()
        if not progress.contradicts(solver.bound(outcome)):
            progress.raise_bound(solver.bound(outcome), METHOD)
        return outcome, solver

    def _holds_up(self, solver: Solver, outcome: Outcome) -> bool:
        """Take HiGHS's solution, and check its verdict as far as that is cheap."""
        progress, problem, x = self._progress, self._progress.problem, solver.values()
        if outcome is Outcome.INFEASIBLE:
            if progress.x is None and may_be_unbounded(problem):
                check = Solver(replace(problem, cost=np.zeros(problem.n_cols)), **self._options)
                return check.run(self._clock) is Outcome.INFEASIBLE
            return progress.x is None
        accepted = x is not None and progress.offer(x, METHOD)
        if outcome is not Outcome.OPTIMAL:
            return True
        # Rounding the integers may have cost the solution what it gained by leaking.
        bound, value = solver.bound(outcome), solver.objective()
        is_kept = progress.objective <= value + ROUNDING * (1.0 + abs(value))
        return (
            accepted and is_kept and not (progress.contradicts(bound) or METHOD in progress.refuted)
        )

    def _on_event(self, kind: int, _message: str, data: Any, _reply: Any, _user: Any) -> None:
        progress, now = self._progress, time.perf_counter()
        if kind == int(_Callback.kCallbackMipImprovingSolution):
            progress.offer(np.array(data.mip_solution)[: progress.problem.n_cols], METHOD)
        elif now - self._logged > _LOG_INTERVAL and math.isfinite(data.mip_dual_bound):
            self._logged, progress.nodes = now, data.mip_node_count
            if self._is_whole:
                progress.raise_bound(data.mip_dual_bound, METHOD)
            progress.record(METHOD)
