"""Branching on a continuous variable whose value differs between the columns of a mix."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_dw.master.solution import Mix
from pyomo_dw.model.problem import Bools
from pyomo_dw.search.branching.candidate import Candidate, bound_child

_FEW = 3  # linking quantities per block
_SIGNIFICANT = 1e-3  # a spread, relative to the values; below it the integer rules finish the job


def resources(mix: Mix, tolerance: float) -> list[Candidate]:
    """For blocks that meet the master only through a few continuous quantities.

    Many integer assignments of such a block look alike to the master, so branching on one
    integer hardly moves the bound (Gunnerud, Foss, McKinnon and Nygreen, 2012).
    """
    form, layout = mix.form, mix.region.layout
    integer, linked = form.integer[layout.compact], form.is_linked[layout.compact]
    fractional = layout.total(integer & (np.abs(mix.totals - np.round(mix.totals)) > tolerance))
    suitable = (layout.total(linked & integer) == 0) & (layout.total(linked) <= _FEW)
    return _spread_out(mix, suitable & (fractional > 0), linked, _SIGNIFICANT)


def spatial(mix: Mix, tolerance: float) -> list[Candidate]:
    """For a mix that is integral but breaks a nonlinear row."""
    if mix.form.problem.nonlinear is None:
        return []
    layout = mix.region.layout
    continuous, linked = ~mix.form.integer[layout.compact], mix.form.is_linked[layout.compact]
    parts = ~mix.region.is_fixed
    return _spread_out(mix, parts, continuous & linked, 1e-6) or _spread_out(
        mix, parts, continuous, 1e-6
    )


def _spread_out(mix: Mix, parts: Bools, variables: Bools, least: float) -> list[Candidate]:
    layout, found = mix.region.layout, []
    for part in np.flatnonzero(parts & (layout.count == 1) & (np.bincount(mix.parts) > 1)).tolist():
        points, _, is_ray = mix.dense(part)
        low, high, span = (
            points[~is_ray].min(axis=0),
            points[~is_ray].max(axis=0),
            layout.span(part),
        )
        wide = high - low > least * (1.0 + np.maximum(np.abs(low), np.abs(high)))
        for j in np.flatnonzero(variables[span] & wide).tolist():
            # Near the mix's value, but far enough from the ends to make real progress.
            share = float(np.clip((mix.totals[span][j] - low[j]) / (high[j] - low[j]), 0.1, 0.9))
            at, variable = low[j] + share * (high[j] - low[j]), span.start + j
            child = partial(bound_child, variable, at, at)
            found.append(Candidate(("at", variable), "continuous", share, child))
    return found
