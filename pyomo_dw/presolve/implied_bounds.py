"""Bounds within which some optimal solution lies, in any units.

They come from propagating the rows and the objective, and from dual arguments: a variable that
costs something need never pass the point where every row that pushes it is met anyway.
Achterberg et al., "Presolve reductions in mixed integer programming", 2020, sections 3.2 and 4.4.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import TOLERANCE, Floats, Problem
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.presolve.horizon import horizon

_LEAST_PASSES = 3
_PASS_OVERHEAD = 5_000  # what a pass costs on an empty matrix, in entries
_PROGRESS = 0.8  # a pass must shrink some range to this share, or it is the last
_CANCELLATION = 1e-15  # relative to the terms that are added up


def implied_bounds(problem: Problem, cutoff: float, work: float) -> tuple[Floats, Floats]:
    """`work` counts the entries to visit. The bounds presume a solution within the cutoff."""
    rows = _Inequalities(problem, cutoff)
    passes = max(_LEAST_PASSES, int(work / (len(rows.a) + _PASS_OVERHEAD)))
    lower, upper = _propagated(problem, rows, problem.lower, problem.upper, passes)
    latest = horizon(problem, rows, rows.side, lower, upper)
    if not (latest - lower < _PROGRESS * (upper - lower)).any():
        return lower, upper
    return _propagated(problem, rows, *_narrowed(problem, lower, upper, lower, latest), passes)


def _propagated(
    problem: Problem, rows: _Inequalities, lower: Floats, upper: Floats, passes: int
) -> tuple[Floats, Floats]:
    for _ in range(passes):
        before = np.isinf(lower).sum() + np.isinf(upper).sum(), upper - lower
        lower, upper = _narrowed(problem, lower, upper, *rows.allowed(lower, upper))
        least, most = rows.sufficient(lower, upper)
        least = np.where(problem.cost <= 0, np.minimum(least, upper), -np.inf)
        most = np.where(problem.cost >= 0, np.maximum(most, lower), np.inf)
        if problem.integer.any():
            least = np.where(problem.integer, np.floor(least), least)
            most = np.where(problem.integer, np.ceil(most), most)
        # A variable that nothing pushes may be given either bound, but not both.
        least[(least >= most) | (least == np.inf)], most[most == -np.inf] = -np.inf, np.inf
        lower, upper = _narrowed(problem, lower, upper, least, most)
        closed = np.isinf(lower).sum() + np.isinf(upper).sum() < before[0]
        if not closed and not (upper - lower < _PROGRESS * before[1]).any():
            break
    return lower, upper


def _narrowed(
    problem: Problem, lower: Floats, upper: Floats, least: Floats, most: Floats
) -> tuple[Floats, Floats]:
    least = np.where(problem.integer, np.ceil(least - TOLERANCE), least)
    most = np.where(problem.integer, np.floor(most + TOLERANCE), most)
    # Bounds that cross, if only by rounding, would push one another ever further.
    apart = np.maximum(lower, least) <= np.minimum(upper, most)
    return (
        np.where(apart, np.maximum(lower, least), lower),
        np.where(apart, np.minimum(upper, most), upper),
    )


class _Inequalities(Entries):
    """Every finite side of a row, and the cutoff, as `a @ x <= side`."""

    def __init__(self, problem: Problem, cutoff: float) -> None:
        above, below = np.isfinite(problem.row_upper), np.isfinite(problem.row_lower)
        parts = [problem.matrix[above], -problem.matrix[below]]
        self.side = np.r_[problem.row_upper[above], -problem.row_lower[below]]
        if math.isfinite(cutoff):
            parts.append(csr_array(problem.cost[None, :]))
            self.side = np.append(self.side, cutoff - problem.offset)
        super().__init__(vstack(parts, format="csr"))
        self._rises, self._width = self.a > 0, problem.n_cols

    def allowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """How far each variable can go while all others help."""
        reach = self._room(self.highest(upper, lower), 1.0) / self.a
        least, most = np.full(self._width, -np.inf), np.full(self._width, np.inf)
        np.minimum.at(most, self.col[self._rises], reach[self._rises])
        np.maximum.at(least, self.col[~self._rises], reach[~self._rises])
        return least, most

    def sufficient(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """How far down, and up, each variable must go to meet its rows whatever the others do."""
        reach = self._room(self.highest(lower, upper), -1.0) / self.a
        least, most = np.full(self._width, np.inf), np.full(self._width, -np.inf)
        np.minimum.at(least, self.col[self._rises], reach[self._rises])
        np.maximum.at(most, self.col[~self._rises], reach[~self._rises])
        return least, most

    def _room(self, terms: Floats, sign: float) -> Floats:
        """Per entry: the side less the row's other terms, erring in the direction of `sign`."""
        endless = np.isinf(terms)
        terms[endless] = 0.0
        noise = _CANCELLATION * (self.sum(np.abs(terms)) + np.abs(self.side))
        room = self.spread(self.side - self.sum(terms) + sign * noise) + terms
        return np.where(self.spread(self.sum(endless)) > endless, sign * np.inf, room)
