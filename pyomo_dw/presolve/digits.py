"""Rows of large whole numbers, written digit by digit with carries.

With weights near 1e9, one unit is less than an integer's tolerance is worth. Long addition says
the same with small numbers alone: if a = B h + l, then `a @ x <= B H + L` holds just when some
integer c has `l @ x - B c <= L` and `h @ x + c <= H`.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.presolve.scaling import row_divisors

_HEAVY = 1e6  # steps in one coefficient, from which the tolerance is worth a step
_BASE = 2.0**11


def heavy_rows(problem: Problem) -> Ints:
    """Rows of integers in which a single step could hide in the integers' tolerance."""
    return np.flatnonzero(_steps(problem))


def in_digits(problem: Problem) -> Problem:
    """An equivalent problem without heavy rows. The carries are columns at the end."""
    steps = _steps(problem)
    if not steps.any():
        return problem
    parts, sides = [], []
    for sign, side in ((1.0, problem.row_upper), (-1.0, problem.row_lower)):
        rows = np.flatnonzero((steps > 0) & np.isfinite(side))
        entries = Entries(problem.matrix[rows])
        parts.append(entries.with_values(np.round(sign * entries.a / entries.spread(steps[rows]))))
        sides.append(np.round(sign * side[rows] / steps[rows]))
    digits, upper = _long_addition(vstack(parts, format="csr"), np.hstack(sides))
    light, carries = np.flatnonzero(steps == 0), digits.shape[1] - problem.n_cols
    rest = hstack([problem.matrix[light], csr_array((len(light), carries))])
    return Problem(
        np.r_[problem.cost, np.zeros(carries)],
        vstack([rest, digits], format="csr"),
        np.r_[problem.row_lower[light], np.full(len(upper), -np.inf)],
        np.r_[problem.row_upper[light], upper],
        np.r_[problem.lower, np.full(carries, -np.inf)],
        np.r_[problem.upper, np.full(carries, np.inf)],
        np.r_[problem.integer, np.ones(carries, dtype=bool)],
        problem.offset,
    )


def _steps(problem: Problem) -> Floats:
    """Per row: its coefficients' common divisor if it is heavy, and else zero."""
    entries = Entries(problem.matrix)
    most = entries.max(entries.size)
    # Scaling has left no step below 2**-13, so the others need no look.
    if not (most >= _HEAVY * 2.0**-13).any():
        return np.zeros(problem.n_rows)
    steps = row_divisors(entries.with_values(entries.a * 2.0**13), problem.integer) / 2.0**13
    return np.where(most >= _HEAVY * steps, steps, 0.0)


def _long_addition(rows: csr_array, sides: Floats) -> tuple[csr_array, Floats]:
    """The rows and sides of all digits, the lowest first, for `rows @ x <= sides`."""
    values, digits, uppers = rows.data, [], []
    while np.abs(values).max() > _BASE:
        high, side_high = np.trunc(values / _BASE), np.trunc(sides / _BASE)
        digits.append(values - _BASE * high)
        uppers.append(sides - _BASE * side_high)
        values, sides = high, side_high
    count, carries = rows.shape[0], len(digits) * rows.shape[0]
    own = vstack([Entries(rows).with_values(digit) for digit in (*digits, values)])
    shape = carries + count, carries
    matrix = hstack([own, eye_array(*shape, k=-count) - _BASE * eye_array(*shape)], format="csr")
    matrix.eliminate_zeros()
    return matrix, np.hstack([*uppers, sides])
