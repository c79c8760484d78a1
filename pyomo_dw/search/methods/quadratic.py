"""A convex quadratic program: HiGHS alone, with its optimality conditions checked."""

from __future__ import annotations

from dataclasses import replace

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array, tril, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver, SolverFailure
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.search.result import Result, Status
from pyomo_dw.search.settings import Settings

_METHOD = "monolithic"
_STATIONARY = 1e-6  # a multiplier this small, beside the terms it is made of, counts as zero
_ROUNDING = 1e-14  # of a sum, relative to its terms
# HiGHS adds this much curvature, which steadies it but moves an optimum that is far from zero.
_REGULARISATIONS = (1e-7, 1e-12, 0.0)
_ENDINGS = {
    Outcome.INFEASIBLE: Status.INFEASIBLE,
    Outcome.UNBOUNDED: Status.UNBOUNDED,
    Outcome.LIMIT: Status.TIME_LIMIT,
}


def solve_quadratic(
    problem: Problem, hessian: csc_array, settings: Settings, clock: Clock
) -> Result:
    """Minimise the problem's objective plus `x @ hessian @ x / 2`. Call it in a worker thread."""
    result = Result(Status.ERROR, _METHOD)
    for regularisation in _REGULARISATIONS:
        try:
            result = _attempt(problem, hessian, settings, clock, regularisation)
            if (
                result.status is Status.UNPROVED
                and result.x is not None
                and _has_ray(problem, hessian, clock)
            ):
                return Result(Status.UNBOUNDED, _METHOD)
        except SolverFailure as failure:
            result.notes = [f"{failure}."]
        if result.status not in (Status.UNPROVED, Status.ERROR):
            break
    return result


def _attempt(
    problem: Problem, hessian: csc_array, settings: Settings, clock: Clock, regularisation: float
) -> Result:
    solver = Solver(problem, **{"qp_regularization_value": regularisation} | settings.highs_options)
    lower = csc_array(tril(hessian))
    arrays = lower.indptr.astype(np.int32), lower.indices.astype(np.int32), lower.data
    layout = int(highspy.HessianFormat.kTriangular)
    passed = solver.api.passHessian(problem.n_cols, lower.nnz, layout, *arrays)
    if passed == highspy.HighsStatus.kError:
        raise SolverFailure("HiGHS refused the quadratic objective: a coefficient is out of range")
    outcome = solver.run(clock)
    result = Result(_ENDINGS.get(outcome, Status.UNPROVED), _METHOD)
    result.bound = np.inf if outcome is Outcome.INFEASIBLE else -np.inf
    x = solver.values() if outcome in (Outcome.OPTIMAL, Outcome.LIMIT) else None
    if x is None or not problem.is_feasible(x):
        return result
    result.finder = _METHOD
    result.x, result.objective = x, problem.objective(x) + float(x @ (hessian @ x)) / 2
    if outcome is Outcome.OPTIMAL:
        result.duals = solver.duals()
        gap = _duality_gap(problem, hessian, x, result.duals)
        result.bound, result.prover = result.objective - gap, _METHOD
        if gap <= max(settings.abs_gap, settings.rel_gap * abs(result.objective)):
            result.status = Status.OPTIMAL
    return result


def _has_ray(problem: Problem, hessian: csc_array, clock: Clock) -> bool:
    """Whether the objective falls for ever along some feasible direction without curvature."""
    flat = np.zeros(problem.n_cols)
    cone = replace(
        problem,
        matrix=csr_array(vstack([problem.matrix, hessian])),
        row_lower=np.r_[np.where(np.isinf(problem.row_lower), -np.inf, 0.0), flat],
        row_upper=np.r_[np.where(np.isinf(problem.row_upper), np.inf, 0.0), flat],
        lower=np.where(np.isinf(problem.lower), -np.inf, 0.0),
        upper=np.where(np.isinf(problem.upper), np.inf, 0.0),
    )
    return Solver(cone).run(clock) is Outcome.UNBOUNDED


def _duality_gap(problem: Problem, hessian: csc_array, x: Floats, duals: Floats) -> float:
    """How much the tangent at `x`, which a convex objective never goes below, can still fall."""
    matrix = problem.matrix
    reduced = problem.cost + hessian @ x - duals @ matrix
    terms = np.abs(problem.cost) + np.abs(hessian @ x) + np.abs(duals) @ abs(matrix)
    noise = _STATIONARY * (terms + min(terms.max(), 1.0)) + _ROUNDING * (abs(hessian) @ np.abs(x))
    activity, dual_noise = matrix @ x, _STATIONARY * np.abs(duals).max(initial=0.0)
    return _fall(reduced, noise, x, problem.lower, problem.upper) + _fall(
        duals, dual_noise, activity, problem.row_lower, problem.row_upper
    )


def _fall(slope: Floats, noise: Floats | float, at: Floats, lower: Floats, upper: Floats) -> float:
    room = np.where(slope > 0, at - lower, upper - at).clip(0.0)
    counts = np.abs(slope) > noise
    return float(np.abs(slope[counts]) @ room[counts])
