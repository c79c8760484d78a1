"""Branching on a continuous variable whose value differs between the master's columns."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.model.problem import Bools
from pyomo_dw.search.branching.candidate import Candidate, bound_child

_FEW = 3  # linking quantities per block
_SIGNIFICANT = 1e-3  # a spread, relative to the values; below it the integer rules finish the job


def resources(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    """For blocks that meet the master only through a few continuous quantities.

    Many integer assignments of such a block look alike to the master, so branching on one
    integer hardly moves the bound (Gunnerud, Foss, McKinnon and Nygreen, 2012).
    """
    form, layout = primal.form, primal.region.layout
    integer, linked = form.integer[layout.compact], form.is_linked[layout.compact]
    fractional = layout.total(
        integer & (np.abs(primal.totals - np.round(primal.totals)) > tolerance)
    )
    suitable = (layout.total(linked & integer) == 0) & (layout.total(linked) <= _FEW)
    return _spread_out(primal, suitable & (fractional > 0), linked, _SIGNIFICANT)


def spatial(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    """For a master solution that is integral but breaks a nonlinear row."""
    if primal.form.problem.nonlinear is None:
        return []
    layout = primal.region.layout
    continuous, linked = ~primal.form.integer[layout.compact], primal.form.is_linked[layout.compact]
    parts = ~primal.region.is_fixed
    return _spread_out(primal, parts, continuous & linked, 1e-6) or _spread_out(
        primal, parts, continuous, 1e-6
    )


def _spread_out(
    primal: MasterSolution, parts: Bools, variables: Bools, least: float
) -> list[Candidate]:
    layout, found = primal.region.layout, []
    for part in np.flatnonzero(
        parts & (layout.count == 1) & (np.bincount(primal.parts) > 1)
    ).tolist():
        points, _, is_ray = primal.dense(part)
        low, high, span = (
            points[~is_ray].min(axis=0),
            points[~is_ray].max(axis=0),
            layout.span(part),
        )
        wide = high - low > least * (1.0 + np.maximum(np.abs(low), np.abs(high)))
        for j in np.flatnonzero(variables[span] & wide).tolist():
            # Near the master solution's value, but far enough from the ends to make real progress.
            share = float(np.clip((primal.totals[span][j] - low[j]) / (high[j] - low[j]), 0.1, 0.9))
            at, variable = low[j] + share * (high[j] - low[j]), span.start + j
            child = partial(bound_child, variable, at, at)
            found.append(Candidate(("at", variable), "continuous", share, child))
    return found
