"""A block-angular split of a `Problem`, as a label per row and per column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyomo_dw.model.problem import Ints, Problem

if TYPE_CHECKING:
    from pyomo_dw.structure.contest import Contest

MASTER = -1  # a linking row, or a column that occurs in linking rows alone
SHARED = -2  # a linking variable: a column that occurs in the rows of several blocks


@dataclass(frozen=True, eq=False)
class Split:
    """Blocks are numbered from 0 without holes, and each has at least one row.

    A block's rows touch only its own columns and `SHARED` ones. Nonlinear rows lie in blocks.
    """

    row_block: Ints
    col_block: Ints
    contest: Contest | None = None  # with other splits of the problem, which a trial may decide

    @property
    def n_blocks(self) -> int:
        return int(self.row_block.max(initial=-1)) + 1

    @property
    def linking_rows(self) -> Ints:
        return np.flatnonzero(self.row_block == MASTER)

    def block_rows(self) -> list[Ints]:
        return _by_label(self.row_block, self.n_blocks)

    def block_cols(self) -> list[Ints]:
        return _by_label(self.col_block, self.n_blocks)


def single_block(problem: Problem) -> Split:
    """All rows in one block."""
    row_block = np.zeros(problem.n_rows, dtype=int)
    return Split(row_block, column_blocks(problem, row_block))


def joining_rows(problem: Problem, split: Split) -> Ints:
    """The linking rows that touch a block. The others are constant, or the master's own."""
    rows = split.linking_rows
    return rows[abs(problem.matrix[rows]) @ (split.col_block != MASTER) > 0]


def column_blocks(problem: Problem, row_block: Ints) -> Ints:
    """The label that each column must have, given those of the rows."""
    block = np.repeat(row_block, np.diff(problem.matrix.indptr))
    cols, block = problem.matrix.indices[block >= 0], block[block >= 0]
    col_block = np.full(problem.n_cols, MASTER)
    col_block[cols] = block
    col_block[cols[col_block[cols] != block]] = SHARED
    return col_block


def _by_label(labels: Ints, count: int) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    edges = np.searchsorted(labels[order], np.arange(count + 1))
    return [order[edges[k] : edges[k + 1]] for k in range(count)]
