"""A convex quadratic objective, which HiGHS takes over continuous variables and linear rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn
from scipy.sparse import csc_array

from pyomo_dw.model.expressions import number
from pyomo_dw.model.linear import LinearPart
from pyomo_dw.model.problem import Problem

_SHIFT = 1e-9  # on a unit diagonal: what rounding may leave of a zero eigenvalue


def convex_objective(part: LinearPart) -> tuple[Problem, csc_array] | None:
    """The problem and Q such that `x @ Q @ x / 2` completes its objective, if Q is convex."""
    problem = part.problem
    expr: Any = sum(factor * term for factor, term in part.nonlinear[-1])
    try:
        repn = generate_standard_repn(expr, quadratic=True)
    except (ArithmeticError, TypeError, ValueError):
        return None
    if repn.nonlinear_expr is not None:
        return None
    cost = problem.cost.copy()
    for variable, coefficient in zip(repn.linear_vars, repn.linear_coefs, strict=True):
        cost[part.column[id(variable)]] += number(coefficient)
    pairs = np.array([[part.column[id(v)] for v in pair] for pair in repn.quadratic_vars], np.int32)
    values = np.array(list(map(number, repn.quadratic_coefs)), dtype=float)
    half = csc_array((values, tuple(pairs.reshape(-1, 2).T)), shape=(problem.n_cols,) * 2)
    hessian, offset = csc_array(half + half.T), problem.offset + number(repn.constant)
    if not (np.isfinite(np.r_[values, cost, offset]).all() and _is_semidefinite(hessian)):
        return None
    return replace(problem, cost=cost, offset=offset), hessian


def _is_semidefinite(hessian: csc_array) -> bool:
    """Whether elimination down the diagonal, slightly shifted, meets only positive pivots."""
    from scipy.sparse import diags_array, eye_array
    from scipy.sparse.linalg import splu  # slow to import

    used = np.unique(hessian.nonzero()[0])
    diagonal = hessian.diagonal()[used]
    if not len(used) or (diagonal <= 0).any():
        return not len(used)
    scale = diags_array(diagonal**-0.5)
    shifted = scale @ hessian[used][:, used] @ scale + _SHIFT * eye_array(len(used))
    try:
        factors = splu(csc_array(shifted), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
