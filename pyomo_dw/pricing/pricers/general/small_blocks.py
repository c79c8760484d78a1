"""Pricing many small mixed-integer blocks in one call of the compiled branch-and-bound."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.general.mip.solver import BlockMip, solve_all
from pyomo_dw.pricing.pricers.recourse.pricer import first_stage
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region, ranges

_SMALL = 600  # nonzeros of a block
_TINY = 150  # nonzeros up to which not even a table of recourse costs is quicker
_MANY = 8  # blocks
# Work for one block. One that needs more gains from what its own pricer has: threads, a known
# point to start from, a gap, cuts and ordered sets.
_BUDGET = 2e-3
_LONGEST_REST = 63  # calls that a block sits out after it has needed more again and again


class SmallBlocks:
    name = "branch-and-bound"

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        groups = [g for g in wanted.tolist() if _is_small(blocks[g])]
        groups = [g for g in groups if len(groups) >= _MANY and not _has_recourse(blocks[g])]
        self.covers = np.isin(np.arange(len(blocks)), groups)
        self._mips = {}
        for group in groups:
            clock.check()
            self._mips[group] = BlockMip(blocks[group].problem)
        self._rest, self._wait = np.zeros((2, len(blocks)), dtype=int)

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        bounds, settled = np.full(len(parts), -np.inf), np.zeros(len(parts), dtype=bool)
        layout, groups = region.layout, region.layout.group[parts]
        asked = np.flatnonzero(self._wait[groups] <= 0)
        self._wait[groups] -= 1
        if not len(asked):
            return Answers(bounds, settled, csr_array((0, len(cost))), parts[:0], 0.0)
        groups = groups[asked]
        starts = np.column_stack([layout.start[groups], layout.start[parts[asked]]])
        mips = [self._mips[group] for group in groups.tolist()]
        bounds[asked], settled[asked], work, x = solve_all(
            mips, starts, cost, region.lower, region.upper, _BUDGET, clock
        )
        rest = np.where(settled[asked], 0, np.minimum(2 * self._rest[groups] + 1, _LONGEST_REST))
        self._rest[groups] = self._wait[groups] = rest
        owners = parts[settled & (bounds < np.inf)]
        columns = _columns(x, layout, owners, len(cost))
        return Answers(bounds, settled, columns, owners, 1e-4 + float(work.sum()))


def _is_small(block: Block) -> bool:
    return block.problem.matrix.nnz <= _SMALL and bool(block.problem.integer.any())


def _has_recourse(block: Block) -> bool:
    return block.problem.matrix.nnz > _TINY and first_stage(block) is not None


def _columns(x: Floats, layout: Layout, parts: Ints, width: int) -> csr_array:
    sizes = np.diff(layout.start)[parts]
    variables = ranges(layout.start[parts], sizes)
    kept = np.flatnonzero(np.abs(x[variables]) > 1e-12)
    indptr = np.searchsorted(kept, np.append(0, np.cumsum(sizes)))
    entries = x[variables[kept]], layout.compact[variables[kept]], indptr
    return csr_array(entries, shape=(len(parts), width))
