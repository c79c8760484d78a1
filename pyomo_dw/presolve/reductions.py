"""Take out the rows and columns that only spell the model differently.

The aim is a normal form for detection and the special pricers, not the smallest problem: HiGHS
presolves for itself. Every rule treats like rows alike, so identical blocks stay identical.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_dw.model.problem import Bools, Problem
from pyomo_dw.presolve.columns import remove_fixed, substitute
from pyomo_dw.presolve.penalties import fold_penalties
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.presolve.rows import (
    drop_duplicates,
    drop_redundant,
    force_zeros,
    singletons_to_bounds,
)
from pyomo_dw.presolve.scaling import whole_bounds

_ROUNDS = 5  # a total of totals needs one for each level


def reduce(problem: Problem, linking: Bools | None = None) -> Reduced:
    """Rows that the user has made `linking` stay rows, so that they get their prices.

    An LP is left as it is, since each of its rows needs a dual value.
    """
    untouched = Reduced.untouched(problem)
    if problem.nonlinear is not None or not problem.integer.any():
        return untouched
    problem.matrix.sort_indices()
    free = np.ones(problem.n_rows, dtype=bool) if linking is None else ~linking
    lower, upper = whole_bounds(problem)
    start = reduced = replace(untouched, problem=replace(problem, lower=lower, upper=upper))
    for _ in range(_ROUNDS):
        before = reduced = singletons_to_bounds(reduced, free)
        reduced = remove_fixed(force_zeros(reduced, free))
        reduced = drop_duplicates(drop_redundant(reduced), free)
        reduced = fold_penalties(substitute(reduced), free)
        if reduced is before:
            break
    return untouched if reduced is start else reduced
