"""The cuts that a block's LP carries from one search to the next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Problem
from pyomo_dw.pricing.pricers.general.mip.state import Lp, Model, Separation

_CANDIDATES = 150  # per round
_PER_ROUND = 30
_STEPS = 5_000_000  # for one round's separation
_PARALLEL = 0.9  # the cosine from which only the better of two cuts is taken
_DENSE = 40, 0.2  # a cut has at most so many entries, plus this share of the columns
_AGE = 2  # rounds that a cut stays while it does not bind


class Cuts:
    """Rows over the scaled columns, of unit length, each followed by its upper side."""

    def __init__(self, width: int) -> None:
        self._rows, self._age = np.zeros((0, width + 1)), np.zeros(0, dtype=int)

    def __len__(self) -> int:
        return len(self._rows)

    def renew(self, lp: Lp, model: Model, clock: Clock) -> tuple[Bools, int]:
        """Add cuts that the LP's solution violates, and drop those that have long been slack.

        Returns which of the earlier cuts stay, and how many are new.
        """
        new = _select(_candidates(lp, model, clock))
        self._age = np.where(lp.place[len(lp.place) - len(self) :] >= 0, self._age + 1, 0)
        stays = (self._age <= _AGE) | (len(new) == 0)
        self.keep(stays)
        self.add(new)
        return stays, len(new)

    def add(self, rows: Floats) -> None:
        self._rows = np.vstack([self._rows, rows])
        self._age = np.append(self._age, np.zeros(len(rows), dtype=int))

    def keep(self, stays: Bools) -> None:
        self._rows, self._age = self._rows[stays], self._age[stays]

    def appended_to(self, problem: Problem, col_scale: Floats) -> Problem:
        old, (rows, cols) = problem.matrix, np.nonzero(self._rows[:, :-1])
        ends = old.nnz + np.bincount(rows, minlength=len(self)).cumsum()
        entries = (
            np.append(old.data, self._rows[rows, cols] / col_scale[cols]),
            np.append(old.indices, cols),
            np.append(old.indptr, ends),
        )
        return replace(
            problem,
            matrix=csr_array(entries, shape=(problem.n_rows + len(self), problem.n_cols)),
            row_lower=np.append(problem.row_lower, np.full(len(self), -np.inf)),
            row_upper=np.append(problem.row_upper, self._rows[:, -1]),
        )


def _candidates(lp: Lp, model: Model, clock: Clock) -> Floats:
    from pyomo_dw.kernels.calls import call
    from pyomo_dw.pricing.pricers.general.mip.rounding import separate

    size, cuts = len(lp.x), np.empty((_CANDIDATES, len(model.scale) + 2))
    work = Separation(np.empty(size), np.empty(size), np.empty(size), np.empty((size, 2)), cuts)
    return cuts[: call(clock, separate, lp, model, work, _STEPS)]


def _select(cuts: Floats) -> Floats:
    """The deepest and sparsest that point in different directions."""
    normals, efficacy = cuts[:, :-2], cuts[:, -1]
    entries = np.count_nonzero(normals, axis=1)
    is_open, chosen = entries <= _DENSE[0] + _DENSE[1] * normals.shape[1], list[int]()
    for k in np.argsort(-efficacy / np.sqrt(entries), kind="stable").tolist():
        if is_open[k] and len(chosen) < _PER_ROUND:
            chosen.append(k)
            is_open &= np.einsum("ij,j->i", normals, normals[k]) < _PARALLEL
    return cuts[chosen, :-1]
