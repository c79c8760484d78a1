"""Find the blocks that are copies of one another, whatever the order of their rows and columns.

Colour refinement proposes an alignment of the columns, and an exact comparison accepts it.
A match that is missed only costs time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Bools, Ints, Problem
from pyomo_dw.structure.hashing import Hashes, mix, multisets, multisets_by_label, repeated
from pyomo_dw.structure.split import Split

_WORK = 20_000_000  # matrix entries visited before a hard alignment is given up
_ROUND_OVERHEAD = 5_000  # what a round costs on an empty matrix, in entries


class Group(NamedTuple):
    """Identical blocks. Position j plays the same part in every row of `cols`."""

    blocks: Ints
    cols: Ints  # cols[k] are the columns of blocks[k]; cols[0] ascends


def identical_groups(problem: Problem, split: Split) -> list[Group]:
    """Put each block in one group, ordered by first block. `split` has no SHARED columns.

    Aligned columns have the same cost, bounds, integrality and linking coefficients, and the
    members have the same rows. Blocks with nonlinear rows stay alone.
    """
    candidates = _candidates(problem, split)
    groups = _Blocks(problem, split, candidates).groups() if candidates.any() else []
    groups += [
        Group(np.array([block]), cols[None, :])
        for block, cols in enumerate(split.block_cols())
        if not candidates[block]
    ]
    return sorted(groups, key=lambda group: group.blocks[0])


def _column_colours(problem: Problem, split: Split) -> Hashes:
    linking = problem.matrix[split.linking_rows].tocsc()
    coefficients = multisets(mix(linking.indices, linking.data), linking.indptr)
    return mix(problem.cost, problem.lower, problem.upper, problem.integer, coefficients)


def _candidates(problem: Problem, split: Split) -> Bools:
    """The linear blocks whose columns, as the master sees them, match another block's."""
    inside = split.col_block >= 0
    colours = _column_colours(problem, split)[inside]
    candidates = repeated(multisets_by_label(colours, split.col_block[inside], split.n_blocks))
    if problem.nonlinear is not None:
        candidates[split.row_block[problem.nonlinear.rows]] = False
    return candidates


class _Blocks:
    """The chosen blocks side by side, with every row as `a @ x <= rhs` so that signs agree."""

    def __init__(self, problem: Problem, split: Split, chosen: Bools) -> None:
        self.blocks = np.flatnonzero(chosen)
        cols = np.flatnonzero(np.isin(split.col_block, self.blocks))
        self.cols = cols[np.argsort(split.col_block[cols], kind="stable")]
        self.col_block = np.searchsorted(self.blocks, split.col_block[self.cols])
        self.col_edges = self._edges(self.col_block)

        own = np.isin(split.row_block, self.blocks)
        below = np.flatnonzero(own & np.isfinite(problem.row_upper))
        above = np.flatnonzero(own & np.isfinite(problem.row_lower))
        sides = vstack([problem.matrix[below], -problem.matrix[above]], format="csr")
        self.matrix = csr_array(sides[:, self.cols])
        self.by_column = self.matrix.tocsc()
        self.rhs = np.r_[problem.row_upper[below], -problem.row_lower[above]] + 0.0
        self.row_block = np.searchsorted(self.blocks, split.row_block[np.r_[below, above]])

        self.linking = csr_array(problem.matrix[split.linking_rows].T)[self.cols]
        data = [problem.cost, problem.lower, problem.upper, problem.integer]
        self.col_data = np.column_stack(data)[self.cols] + 0.0
        self.colour = _column_colours(problem, split)[self.cols]
        self.rounds_left = max(_WORK // (self.matrix.nnz + _ROUND_OVERHEAD), 8)

    def groups(self) -> list[Group]:
        self._refine(1)  # copies written by one loop align at once, by their order
        groups = self._verified()
        if len(groups) > self._signatures():
            self._refine(self.rounds_left)
            fewest = self._signatures()
            groups = min(groups, self._verified(), key=len)
            while len(groups) > fewest and self.rounds_left > 0 and self._individualise():
                self._refine(self.rounds_left)
                groups = min(groups, self._verified(), key=len)
                self.rounds_left -= 3
        return groups

    def _edges(self, sorted_blocks: Ints) -> Ints:
        return np.searchsorted(sorted_blocks, np.arange(len(self.blocks) + 1))

    def _signatures(self) -> int:
        return len(np.unique(multisets(self.colour, self.col_edges)))

    def _row_colours(self, colour: Hashes | Ints) -> Hashes:
        entries = mix(colour[self.matrix.indices], self.matrix.data)
        return mix(self.rhs, multisets(entries, self.matrix.indptr))

    def _refine(self, rounds: int) -> None:
        """Tell columns apart by their rows, until that separates no more of them."""
        distinct = len(np.unique(self.colour))
        for _ in range(rounds):
            self.rounds_left -= 1
            rows = self._row_colours(self.colour)
            entries = mix(rows[self.by_column.indices], self.by_column.data)
            self.colour = mix(self.colour, multisets(entries, self.by_column.indptr))
            before, distinct = distinct, len(np.unique(self.colour))
            if distinct == before:
                return

    def _order(self) -> Ints:
        return np.lexsort((self.colour, self.col_block))

    def _individualise(self) -> bool:
        """In each block, recolour one column of the first tie. Return whether there was any."""
        order = self._order()
        block, colour = self.col_block[order], self.colour[order]
        tied = np.flatnonzero((block[1:] == block[:-1]) & (colour[1:] == colour[:-1]))
        picked = order[tied[np.unique(block[tied], return_index=True)[1]]]
        self.colour[picked] = mix(self.colour[picked])
        return len(picked) > 0

    def _verified(self) -> list[Group]:
        """Group the blocks that are equal, byte for byte, once sorted by colour."""
        order = self._order()
        position = np.argsort(order) - self.col_edges[self.col_block]
        row_order = np.lexsort((self._row_colours(position), self.row_block))
        own = self.matrix[row_order]
        own = csr_array((own.data, position[own.indices], own.indptr), shape=own.shape)
        rows = _as_bytes(own, self.rhs[row_order], self._edges(self.row_block[row_order]))
        cols = _as_bytes(self.linking[order], self.col_data[order], self.col_edges)
        members: dict[tuple, list[int]] = {}
        for k, key in enumerate(zip(rows, cols, strict=True)):
            members.setdefault(key, []).append(k)
        aligned = np.split(self.cols[order], self.col_edges[1:-1])
        stacks = [(same, np.array([aligned[k] for k in same])) for same in members.values()]
        return [Group(self.blocks[same], stack[:, np.argsort(stack[0])]) for same, stack in stacks]


def _as_bytes(matrix: csr_array, row_data: np.ndarray, edges: Ints) -> list[tuple[bytes, ...]]:
    """The exact content of each run of rows between two `edges`."""
    matrix.sort_indices()
    lengths, starts = np.diff(matrix.indptr), matrix.indptr[edges]
    return [
        (
            row_data[first:last].tobytes(),
            lengths[first:last].tobytes(),
            matrix.indices[start:end].tobytes(),
            matrix.data[start:end].tobytes(),
        )
        for first, last, start, end in zip(edges, edges[1:], starts, starts[1:], strict=False)
    ]
