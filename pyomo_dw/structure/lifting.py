"""A split that was found after presolve, as a split of the user's own problem."""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Ints, Problem
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.structure.split import MASTER, Split, column_blocks

_ROUNDS = 3  # how long a chain of dropped rows is followed into a block


def lifted(reduced: Reduced, split: Split) -> Split:
    """A dropped row joins the one block that it touches. If it touches several, it links them."""
    problem = reduced.original
    row_block = np.full(problem.n_rows, MASTER)
    row_block[reduced.kept_rows] = split.row_block
    rows = np.flatnonzero(~reduced.kept_rows)
    for _ in range(_ROUNDS):
        entries = Entries(problem.matrix[rows])
        homes = column_blocks(problem, row_block)[entries.col]
        last = entries.reduce(np.maximum, homes, MASTER)
        is_inside = (last >= 0) & ~entries.any((homes >= 0) & (homes != entries.spread(last)))
        row_block[rows[is_inside]] = last[is_inside]
        rows = rows[last < 0]
        if not (is_inside.any() and len(rows)):
            break
    if len(rows):
        _add_dissolved_blocks(problem, row_block, rows)
    return Split(row_block, column_blocks(problem, row_block))


def _add_dissolved_blocks(problem: Problem, row_block: Ints, rows: Ints) -> None:
    """Rows that cannot bind, over variables of no other block, are still a block to the user."""
    is_free = (column_blocks(problem, row_block) == MASTER) & (problem.lower < problem.upper)
    own = problem.matrix[rows][:, np.flatnonzero(is_free)]
    part = connected_components(block_array([[None, own], [own.T, None]]))[1][: len(rows)]
    is_block = np.isin(part, part[np.diff(own.indptr) > 1])
    if is_block.any():
        row_block[rows[is_block]] = row_block.max() + 1 + part[is_block]
        inside = row_block >= 0
        _, first, labels = np.unique(row_block[inside], return_index=True, return_inverse=True)
        row_block[inside] = np.argsort(np.argsort(first))[labels]
