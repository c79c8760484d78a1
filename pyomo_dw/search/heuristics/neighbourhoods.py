"""Large neighbourhood search on the split (Shaw, 1998; Helber and Sahling, 2010).

A few blocks, or the variables of a few linking rows, are set free and solved as a small MIP. The
other integers keep their values. The same repairs a rounded master solution that is infeasible.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.master.solution import Optimum
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.fix_and_optimise import FixAndOptimise

_SHORT_ROW = 3  # entries: such a row ties a set-up to the quantity that it allows
_REPAIRS = 3  # tries, each with twice as many blocks


class Neighbourhoods:
    def __init__(self, context: Context) -> None:
        self._context, self._problem = context, context.progress.problem
        self._random = np.random.default_rng(0)
        self._integers = int(self._problem.integer.sum())
        terms = context.progress, context.method, context.run
        self._by_blocks, self._by_rows = FixAndOptimise(*terms), FixAndOptimise(*terms)

    def around_blocks(self, optimum: Optimum) -> None:
        """Free blocks, mostly those in which the incumbent and the master disagree."""
        if (x := self._context.progress.x) is None:
            return
        if self._context.form.is_aggregated:  # the master says nothing about any one member
            appeal = 0.1 + (self._per_block(x != 0) > 0)
        else:
            master = optimum.primal.disaggregate()[: len(x)]
            appeal = 0.3 + np.sqrt(self._per_block(np.abs(master - x)))
        size = self._by_blocks.size(self._integers)
        self._by_blocks.improve(x, self._some_blocks(appeal, size))

    def around_rows(self) -> None:
        """Free the integers of neighbouring linking rows, such as a window of periods."""
        x, near = self._context.progress.x, self._near_rows
        if x is None or not near.nnz:
            return
        order = np.roll(np.arange(near.shape[0]), -self._random.integers(near.shape[0]))
        if self._random.random() < 0.25:  # the model's order need not mean anything
            order = self._random.permutation(order)
        reached = near[order].indices
        first_seen = reached[np.sort(np.unique(reached, return_index=True)[1])]
        free = np.ones(len(x), dtype=bool)  # those near no row will follow from the others
        free[first_seen[self._by_rows.size(self._integers) :]] = False
        self._by_rows.improve(x, free)

    def repair(self, optimum: Optimum) -> None:
        """Give each block its heaviest column, then re-solve the blocks that break linking rows."""
        problem, context = self._problem, self._context
        x = optimum.primal.disaggregate(rounding=True)
        context.form.repair(x)
        x = np.where(problem.integer, np.round(x[: problem.n_cols]), x[: problem.n_cols])
        activity = problem.matrix @ x
        broken = np.maximum(problem.row_lower - activity, activity - problem.row_upper) > TOLERANCE
        blame = self._per_block((broken @ abs(problem.matrix)) * (np.abs(x) + 0.01))
        for attempt in range(_REPAIRS):
            if context.progress.x is None:
                size = self._by_blocks.size(self._integers) * 2.0 ** (attempt + 1)
                self._by_blocks.solve(x, self._some_blocks(0.01 + blame, size))

    def _per_block(self, values: Floats | Bools) -> Floats:
        split, mine = self._context.split, self._problem.integer & (self._block >= 0)
        return np.bincount(self._block[mine], values[mine], split.n_blocks).astype(float)

    @property
    def _block(self) -> Ints:
        return self._context.split.col_block

    def _some_blocks(self, appeal: np.ndarray, size: float) -> Bools:
        """Per column: whether it lies in one of the blocks drawn, or in none."""
        order = np.argsort(self._random.exponential(size=len(appeal)) / appeal)
        integers = np.cumsum(self._per_block(self._problem.integer)[order])
        chosen = order[: max(2, int(np.searchsorted(integers, size)))]
        return np.isin(self._block, chosen) | (self._block < 0)

    @cached_property
    def _near_rows(self) -> csr_array:
        """Per linking row: the integers in it, or tied by a short row to a quantity in it."""
        problem, split = self._problem, self._context.split
        pattern = abs(problem.matrix)
        linking = pattern[split.linking_rows]
        short = pattern[(np.diff(pattern.indptr) <= _SHORT_ROW) & (split.row_block >= 0)]
        unlinked = problem.integer & (np.bincount(linking.indices, minlength=problem.n_cols) == 0)
        tied = linking.multiply(~problem.integer) @ short.T @ short.multiply(unlinked)
        near = csr_array(linking.multiply(problem.integer) + tied)
        near.eliminate_zeros()
        return near
