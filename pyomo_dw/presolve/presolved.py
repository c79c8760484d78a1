"""The problem that the search works on, and the maps between it and the user's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.presolve import big_m
from pyomo_dw.presolve.entries import snapped
from pyomo_dw.presolve.magnitudes import magnitudes
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.presolve.scaling import Scaling, scale

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Presolved:
    """`problem` is reduced, scaled and tightened. It keeps an optimal solution of the user's."""

    problem: Problem
    reduced: Reduced
    scaling: Scaling
    sizes: Floats  # per column of `problem`: its typical absolute value

    @property
    def original(self) -> Problem:
        return self.reduced.original

    @cached_property
    def rows(self) -> Ints:
        """Per row of `problem`: the user's."""
        return np.flatnonzero(self.reduced.kept_rows)

    @cached_property
    def cols(self) -> Ints:
        return np.flatnonzero(self.reduced.kept_cols)

    def values(self, users: Floats) -> Floats:
        """Values for the columns of `problem`, from those for the user's."""
        return users[self.cols] / self.scaling.cols

    def users_values(self, values: Floats) -> Floats:
        """The way back. Rounding on the way moves no value off a whole number or past a bound."""
        original, x = self.original, np.zeros(self.original.n_cols)
        x[self.cols] = snapped(values * self.scaling.cols)
        for step in reversed(self.reduced.steps):
            step.restore_values(x)
        x = np.where(original.integer, np.round(x), x)
        clipped = np.clip(x, original.lower, original.upper)
        is_near = np.abs(clipped - x) <= _ROUNDING * (1.0 + np.abs(x))
        return np.where(is_near & ~original.integer, clipped, x) + 0.0

    def users_prices(self, values: Floats, linking: Bools | None = None) -> Floats:
        """Prices on the user's rows. They mean something where `linking` holds, or everywhere."""
        prices = np.zeros(self.original.n_rows)
        prices[self.rows] = values * self.scaling.rows / self.scaling.cost
        for step in reversed(self.reduced.steps):
            step.restore_prices(prices, np.ones(len(prices), bool) if linking is None else linking)
        return prices


def presolve(
    reduced: Reduced,
    tolerance: float = TOLERANCE,
    cutoff: float = math.inf,
    rows_only: bool = False,
    propagates: bool = True,
) -> Presolved:
    """Scale and tighten. `cutoff` is the value of some solution, in the user's units.

    With `rows_only`, every block keeps its variables and its feasible points, as the user's own
    pricers and nonlinear rows need. Unless it `propagates`, Ms shrink only to the stated bounds.
    """
    problem = reduced.compact()
    sizes = magnitudes(problem)
    problem, scaling = scale(problem, None if rows_only else sizes, tolerance)
    sizes = sizes / scaling.cols
    cutoff *= scaling.cost
    tightened = problem if rows_only else big_m.tighten(problem, sizes, cutoff, propagates)
    if tightened is not problem:
        sizes = magnitudes(tightened)
        problem, more = scale(tightened, sizes, tolerance)
        scaling = Scaling(
            scaling.rows * more.rows, scaling.cols * more.cols, scaling.cost * more.cost
        )
        sizes = sizes / more.cols
    return Presolved(problem, reduced, scaling, sizes)
