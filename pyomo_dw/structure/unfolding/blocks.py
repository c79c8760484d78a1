"""Unfold whichever blocks of a split allow it."""

from __future__ import annotations

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Ints, Problem
from pyomo_dw.structure.rows import UnitRows
from pyomo_dw.structure.split import Split
from pyomo_dw.structure.unfolding.copies import Unfolded
from pyomo_dw.structure.unfolding.paths import unfold_paths
from pyomo_dw.structure.unfolding.routes import unfold_routes

_MOST_BLOCKS = 50  # with more, the master has enough convexity rows to work with as it is


def unfold(problem: Problem, split: Split, clock: Clock) -> Unfolded:
    """An equivalent problem, in which some blocks stand for several copies. No column is SHARED."""
    unfolded = Unfolded(problem, split, {})
    if problem.nonlinear is not None or split.n_blocks > _MOST_BLOCKS:
        return unfolded
    if split.n_blocks == 1 and (routes := unfold_routes(problem, split)) is not None:
        return routes
    rows, cols = split.block_rows(), split.block_cols()
    for block in _may_be_flows(problem, split).tolist():
        clock.check()
        unfolded = unfold_paths(unfolded, block, rows[block], cols[block])
    return unfolded


def _may_be_flows(problem: Problem, split: Split) -> Ints:
    """The blocks with integers, whose rows have unit entries and allow two units somewhere."""
    rows, row_block, col_block = UnitRows(problem), split.row_block, split.col_block
    sides = np.abs(np.where(np.isfinite(rows.upper), rows.upper, rows.lower))
    several = np.union1d(row_block[sides >= 2], col_block[problem.upper >= 2])
    is_balance = (rows.lower == 0) & (rows.upper == 0)
    several = np.union1d(several, np.setdiff1d(row_block, row_block[~is_balance]))
    found = np.intersect1d(several, col_block[problem.integer])
    found = np.setdiff1d(found, row_block[~rows.unit & (rows.length > 0)])
    return found[found >= 0]
