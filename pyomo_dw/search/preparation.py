"""Presolve a problem as far as the settings allow, and carry a split over to the result."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.presolve.big_m import leaky_rows
from pyomo_dw.presolve.presolved import Presolved, presolve
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.presolve.reductions import reduce
from pyomo_dw.search.methods.careful import some_solution, with_margin
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.networks.fleet import is_fleet
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks


def reduction(problem: Problem, settings: Settings, given: Split | None = None) -> Reduced:
    """`given` is the user's own split, if there is one. Their pricers see every row and column."""
    if "presolve" in settings.disable or settings.pricers is not None:
        return Reduced.untouched(problem)
    return reduce(problem, None if given is None else given.row_block == MASTER)


def prepare(reduced: Reduced, settings: Settings, clock: Clock) -> tuple[Presolved, Floats | None]:
    """The problem to search, and a solution of the user's if one was needed to shrink the Ms.

    The variables behind a big M often have no bounds but those that the objective gives them.
    """
    tolerance = settings.feasibility_tol
    is_seen = settings.pricers is not None and not settings.pricers_take_arrays
    rows_only = is_seen or reduced.original.nonlinear is not None
    if not rows_only and is_fleet(reduced.compact()):
        # Ms shrunk to implied bounds would tie the routes of a two-index model to each other.
        presolved = presolve(reduced, tolerance, propagates=False)
        if not len(leaky_rows(presolved.problem, presolved.sizes)):
            return presolved, None
    presolved = presolve(reduced, tolerance, rows_only=rows_only)
    if not rows_only and len(leaky_rows(presolved.problem, presolved.sizes)):
        with suppress(SolverFailure, Stopped):
            if (x := some_solution(presolved, tolerance, clock)) is not None:
                cutoff = with_margin(reduced.original.objective(x))
                return presolve(reduced, tolerance, cutoff), x
    return presolved, None


class PresolvedSplit(NamedTuple):
    split: Split
    blocks: Ints  # per block of the user's split: its number here, or -1 if nothing is left of it


def presolved_split(presolved: Presolved, split: Split) -> PresolvedSplit:
    problem = presolved.problem
    if presolved.reduced.problem is presolved.original:
        return PresolvedSplit(split, np.arange(split.n_blocks))
    row_block = split.row_block[presolved.rows]
    # A total that was written out may have brought other blocks' variables into a row.
    owner = np.repeat(np.arange(problem.n_rows), np.diff(problem.matrix.indptr))
    home = split.col_block[presolved.cols][problem.matrix.indices]
    row_block[owner[(home != row_block[owner]) & (home != SHARED) & (home != MASTER)]] = MASTER
    left = np.unique(row_block[row_block >= 0])
    blocks = np.full(split.n_blocks + 1, MASTER)
    blocks[left] = np.arange(len(left))
    row_block = blocks[row_block]
    return PresolvedSplit(Split(row_block, column_blocks(problem, row_block)), blocks[:-1])
