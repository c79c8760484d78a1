"""A persistent HiGHS model that obeys the clock and never mistakes a failure for an answer."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints, Problem


class SolverFailure(RuntimeError):
    """HiGHS gave no usable answer, with any of the settings tried."""


class Outcome(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()  # or infeasible: all that is known is that there is no finite optimum
    LIMIT = enum.auto()


_Status = highspy.HighsModelStatus
OUTCOMES = {
    _Status.kOptimal: Outcome.OPTIMAL,
    _Status.kInfeasible: Outcome.INFEASIBLE,
    _Status.kObjectiveBound: Outcome.INFEASIBLE,  # nothing below the `objective_bound` that was set
    _Status.kUnbounded: Outcome.UNBOUNDED,
    _Status.kUnboundedOrInfeasible: Outcome.UNBOUNDED,
    _Status.kTimeLimit: Outcome.LIMIT,
    _Status.kIterationLimit: Outcome.LIMIT,
    _Status.kSolutionLimit: Outcome.LIMIT,
    _Status.kInterrupt: Outcome.LIMIT,
}

# Tried in turn, each from scratch, after a failed run.
_SAFER: tuple[dict[str, Any], ...] = (
    {"presolve": "off", "simplex_strategy": 1},
    {"presolve": "on", "simplex_strategy": 4, "simplex_scale_strategy": 4, "random_seed": 1},
    {"presolve": "off", "solver": "ipm", "random_seed": 2},
)

# What costs more than it saves on the small, often repeated MIPs of pricing and heuristics.
LEAN_MIP = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}


class Solver:
    """`api` is the HiGHS object itself, for edits. Run it from worker threads only."""

    def __init__(self, problem: Problem | None = None, **options: Any) -> None:
        self.api: Any = highspy.Highs()
        self.is_mip = False
        self.work = 0.0  # of the last run; see `_estimate_work`
        self.set(**{"output_flag": False, "threads": 1, **options})
        if problem is not None:
            self.load(problem)

    def set(self, **options: Any) -> None:
        # Older HiGHS versions refuse the tuning options they lack, which does no harm.
        for name, value in options.items():
            self.api.setOptionValue(name, value)

    @contextmanager
    def options(self, **options: Any) -> Iterator[None]:
        before = {name: self.api.getOptionValue(name)[1] for name in options}
        self.set(**options)
        try:
            yield
        finally:
            self.set(**before)

    def load(self, problem: Problem) -> None:
        self.is_mip = bool(problem.integer.any())
        if self.api.passModel(*model_arguments(problem)) == highspy.HighsStatus.kError:
            raise SolverFailure("HiGHS refused the model: a coefficient or bound is out of range")

    def set_costs(self, cost: Floats) -> None:
        self.api.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def set_bounds(self, cols: Ints, lower: Floats, upper: Floats) -> None:
        self.api.changeColsBounds(len(cols), cols.astype(np.int32), lower, upper)

    def set_start(self, x: Floats) -> None:
        solution = highspy.HighsSolution()
        solution.col_value = x
        self.api.setSolution(solution)

    def add_rows(self, rows: csr_array, lower: Floats, upper: Floats) -> None:
        self.api.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)

    def run(self, clock: Clock) -> Outcome:
        outcome = self._attempt(clock)
        return self.rerun(clock) if outcome is None else outcome

    def rerun(self, clock: Clock) -> Outcome:
        """Solve from scratch with safer settings, after a failure or a doubtful answer."""
        for options in _SAFER:
            self.api.clearSolver()
            with self.options(**options):
                outcome = self._attempt(clock)
            if outcome is not None:
                return outcome
            clock.check()  # a run that the limit cut short is no failure
        status = self.api.modelStatusToString(self.api.getModelStatus())
        raise SolverFailure(f"HiGHS failed, also with safer settings (its status: {status})")

    def is_certified(self) -> bool:
        """Whether an "infeasible" comes with its evidence: a Farkas ray, or the cutoff passed."""
        if self.api.getModelStatus() == _Status.kObjectiveBound:
            return self.objective() >= self.api.getOptionValue("objective_bound")[1] - 1e-9
        return not self.is_mip and bool(self.api.getDualRayExist()[1])

    def _attempt(self, clock: Clock) -> Outcome | None:
        # An LP's limit is on the time of all runs together, a MIP's on this one alone.
        self.set(time_limit=clock.remaining() + (0.0 if self.is_mip else self.api.getRunTime()))
        try:
            # HiGHS polls its options, so this interrupts it without a callback that needs the GIL.
            with clock.interrupting(lambda: self.set(time_limit=0.0)):
                failed = self.api.run() == highspy.HighsStatus.kError
        except (RuntimeError, ValueError, IndexError):  # C++ exceptions, as pybind11 maps them
            failed = True
        self.work = self._estimate_work()
        return None if failed else OUTCOMES.get(self.api.getModelStatus())

    def _estimate_work(self) -> float:
        """Roughly the seconds of the last run, from counts alone so that budgets repeat."""
        iterations = max(self.info("simplex_iteration_count"), 0)
        nonzeros = self.api.getNumNz()
        if self.is_mip:
            return 3e-3 + 5e-6 * nonzeros + iterations * (8e-5 + 4e-9 * nonzeros)
        return 1e-4 + 3e-8 * nonzeros + iterations * (1e-5 + 2e-9 * nonzeros)

    def info(self, name: str) -> Any:
        return self.api.getInfoValue(name)[1]

    def objective(self) -> float:
        return float(self.api.getObjectiveValue())

    def bound(self, outcome: Outcome) -> float:
        """What the last run proved about the optimum."""
        if outcome is Outcome.INFEASIBLE:
            return math.inf
        if outcome is Outcome.UNBOUNDED:
            return -math.inf
        if not self.is_mip:
            return self.objective() if outcome is Outcome.OPTIMAL else -math.inf
        # A run stopped before its first node may report a placeholder.
        started = outcome is Outcome.OPTIMAL or self.info("simplex_iteration_count") > 0
        bound = float(self.info("mip_dual_bound"))
        return bound if started and math.isfinite(bound) else -math.inf

    def values(self) -> Floats | None:
        """The last run's solution, if it has a feasible one."""
        if self.info("primal_solution_status") != int(highspy.kSolutionStatusFeasible):
            return None
        return np.array(self.api.getSolution().col_value)

    def duals(self) -> Floats:
        return np.array(self.api.getSolution().row_dual)


def model_arguments(problem: Problem) -> tuple[Any, ...]:
    """The arguments of `Highs.passModel`; the matrix may be stored by rows or by columns."""
    matrix = problem.matrix
    layout = highspy.MatrixFormat.kColwise if isinstance(matrix, csc_array) else None
    return (
        problem.n_cols,
        problem.n_rows,
        matrix.nnz,
        int(layout or highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        problem.offset,
        problem.cost,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        problem.integer.astype(np.int32),
    )
