"""What unfolding returns, and the edits to the problem that its kinds share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.structure.rows import appended
from pyomo_dw.structure.split import Split


@dataclass(frozen=True, eq=False)
class Copies:
    """A block as `count` copies. Values are given over the block's columns, in ascending order."""

    count: int

    def merge(self, points: Floats, times: Floats) -> Floats:
        """The block's values, if `times[k]` of the copies take the values `points[k]`."""
        return times @ points

    def divide(self, x: Floats) -> list[Floats]:
        """The points of the copies that make up the block's values in a solution."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Unfolded:
    """Rows and bounds of an unfolded block hold for each copy, and linking rows for their sum.

    The columns are the given ones. Rows keep their numbers, and new ones come last.
    """

    problem: Problem
    split: Split
    copies: dict[int, Copies]  # by block


def with_rows(
    problem: Problem, split: Split, rows: csr_array, lower: Floats, upper: Floats, block: int
) -> tuple[Problem, Split]:
    """Both with more rows, which belong to `block` or to the MASTER."""
    if not len(lower):
        return problem, split
    longer = appended(problem, rows, lower, upper)
    return longer, Split(np.append(split.row_block, np.full(len(lower), block)), split.col_block)
