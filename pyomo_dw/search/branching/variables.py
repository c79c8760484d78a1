"""Branching on an original integer variable, or on its sum over identical blocks."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.search.branching.candidate import Candidate, bound_child, most_fractional
from pyomo_dw.structure.region import Region


def candidates(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    form, totals = primal.form, primal.compact_totals
    grouped = form.root.layout.multiplicity > 1
    # A sum with no cost, such as an item's surplus, can move without the bound noticing.
    eligible = form.integer & (~grouped | (form.cost != 0) | form.is_unfolded)
    is_fractional = np.abs(totals - np.round(totals)) > tolerance
    if form.priority is not None:
        eligible |= form.integer & (form.priority > form.priority[form.integer].min(initial=np.inf))
        eligible &= form.priority >= form.priority[eligible & is_fractional].max(initial=-np.inf)
    for first in (~form.is_second_stage, form.is_setup):
        if (eligible & first & is_fractional).any():
            eligible &= first
    found = []
    for j in most_fractional(np.where(eligible, totals, 0.0), tolerance).tolist():
        below = math.floor(totals[j])
        if grouped[j] and abs(totals[j] - round(totals[j])) <= 1e-5:
            continue  # a master row holds only to the LP's tolerance
        if grouped[j] or primal.region.lower[j] <= below < primal.region.upper[j]:
            child = partial(_sum_child if grouped[j] else bound_child, j, below, below + 1)
            found.append(Candidate(j, form.kinds[j], totals[j] - below, child))
    return found


def _sum_child(variable: int, below: float, above: float, region: Region, up: bool) -> Region:
    sides = (above, np.inf) if up else (-np.inf, below)
    return region.with_row(np.array([variable]), *sides)
