"""The constraint-variable graph, and the blocks that remain when some of its nodes are cut."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Ints, Problem
from pyomo_dw.structure.hashing import number
from pyomo_dw.structure.rows import per_row
from pyomo_dw.structure.split import MASTER, SHARED, Split

LARGEST_SHARE = 0.9  # a block with more of the nonzeros than this is still the whole model
_ABSORPTION_ROUNDS = 4  # how long a chain of definitions is followed into a block


@dataclass(frozen=True, eq=False)
class Cut:
    """Nodes taken out of the graph, and the component that each node is left in."""

    removed: Bools
    component: Ints


class Coupling:
    """Nodes are the rows, then the columns; an edge is a nonzero.

    Cutting a row makes it a linking row, and cutting a column makes it a linking variable.
    Nonlinear rows, their columns and the rows of a `bundle` are never cut.
    """

    def __init__(self, problem: Problem, bundle: Ints | None = None) -> None:
        self.problem = problem
        self.n_rows = m = problem.n_rows
        self.n_nodes = n = m + problem.n_cols
        matrix, by_column = problem.matrix, problem.matrix.tocsc()
        indices = np.r_[matrix.indices + m, by_column.indices].astype(np.int32)
        indptr = np.r_[matrix.indptr, by_column.indptr[1:] + matrix.nnz].astype(np.int32)
        self.graph = csr_array((np.ones(len(indices)), indices, indptr), shape=(n, n))
        self.degree = np.diff(indptr)
        self.is_row = np.arange(n) < m
        self.size = np.where(self.is_row, 0.0, self.degree)  # columns carry the nonzeros

        protected = np.zeros(n, dtype=bool)
        if problem.nonlinear is not None:
            protected[problem.nonlinear.rows] = True
            protected[self.edges(problem.nonlinear.rows)[1]] = True
        self._bundled = np.arange(n)
        if bundle is not None:
            rows = np.flatnonzero(bundle >= 0)
            protected[rows] = True
            _, first, inverse = np.unique(bundle[rows], return_index=True, return_inverse=True)
            self._bundled[rows] = rows[first][inverse]
        # A row with one entry is a bound: it joins nothing, and follows its column.
        self._bounds = self.is_row & (self.degree <= 1) & ~protected
        self.free = ~protected & ~self._bounds & (self.degree > 0)

    def edges(self, nodes: Ints) -> tuple[Ints, Ints]:
        """Both ends of each edge that leaves `nodes`, in their order."""
        counts = self.degree[nodes]
        shift = np.repeat(self.graph.indptr[nodes] - (np.cumsum(counts) - counts), counts)
        return np.repeat(nodes, counts), self.graph.indices[shift + np.arange(len(shift))]

    def cut(self, nodes: Bools) -> Cut:
        """Take out those of `nodes` that may be cut."""
        removed = (nodes & self.free) | self._bounds
        kept_rows = np.flatnonzero(self.is_row & ~removed)
        return self._joined(removed, self._bundled, kept_rows)

    def restore(self, cut: Cut, nodes: Ints) -> Cut:
        """Put `nodes` back. This is much cheaper than cutting afresh."""
        removed = cut.removed.copy()
        removed[nodes] = self._bounds[nodes]
        return self._joined(removed, cut.component, nodes[~removed[nodes]])

    def _joined(self, removed: Bools, component: Ints, nodes: Ints) -> Cut:
        tails, heads = self.edges(nodes)
        present = ~removed[heads]
        tails, heads = component[tails[present]], component[heads[present]]
        count = int(component.max(initial=0)) + 1
        indptr = np.r_[0, np.cumsum(np.bincount(tails, minlength=count))]
        heads = heads[np.argsort(tails, kind="stable")]
        contracted = csr_array((np.ones(len(heads)), heads, indptr), shape=(count, count))
        return Cut(removed, connected_components(contracted, directed=False)[1][component])

    def between(self, label: Ints) -> Bools:
        """Per node: whether its neighbours have different labels."""
        around = label[self.graph.indices]
        return per_row(np.minimum, around, self.graph) < per_row(np.maximum, around, self.graph)

    def separates(self, cut: Cut) -> bool:
        """Whether no component is nearly the whole model."""
        sizes = np.bincount(cut.component, np.where(cut.removed, 0.0, self.size))
        return bool(sizes.max(initial=0.0) <= LARGEST_SHARE * sizes.sum())

    def split(self, cut: Cut) -> Split:
        """The components as blocks. A cut node that touches only one block goes back to it."""
        is_block = np.zeros((2, self.n_nodes), dtype=bool)  # needs both a row and a column
        kept = ~cut.removed
        is_block[self.is_row[kept].astype(int), cut.component[kept]] = True
        block = np.where(kept & (is_block[0] & is_block[1])[cut.component], cut.component, MASTER)

        cols = np.flatnonzero(cut.removed & ~self.is_row & (self.degree > 0))
        if len(cols):
            low, high = self._touched(block, cols)
            block[cols] = np.where(high < 0, MASTER, np.where(low == high, high, SHARED))
        for _ in range(_ABSORPTION_ROUNDS):
            if not self._absorb_rows(block):
                break
        rows, cols = block[: self.n_rows], block[self.n_rows :]
        renamed = np.zeros(self.n_nodes, dtype=int)
        renamed[rows[rows >= 0]] = number(rows[rows >= 0])
        rows, cols = (np.where(b >= 0, renamed[np.maximum(b, 0)], b) for b in (rows, cols))
        return Split(rows, cols)

    def loosen(self, split: Split) -> Cut | None:
        """The cut of `split`, widened by the rows that hand a variable on to a linking row, if any.

        Cutting a total's definition separates as well as cutting the limit on that total.
        With both out, `split` gives the definition back to its block and keeps the limit.
        """
        removed = np.r_[split.row_block == MASTER, split.col_block == SHARED]
        cols = np.unique(self.edges(split.linking_rows)[1])
        rows = self.edges(cols[self.degree[cols] == 2])[1]
        if removed[rows].all():
            return None
        removed[rows] = True
        return self.cut(removed)

    def _touched(self, block: Ints, nodes: Ints) -> tuple[Ints, Ints]:
        """The lowest and highest block next to each of `nodes`, none of which is isolated."""
        labels = block[self.edges(nodes)[1]]
        starts = np.cumsum(self.degree[nodes]) - self.degree[nodes]
        low = np.minimum.reduceat(np.where(labels < 0, self.n_nodes, labels), starts)
        return low, np.maximum.reduceat(labels, starts)

    def _absorb_rows(self, block: Ints) -> bool:
        """Move linking rows that touch one block into it, with their master-only columns.

        Return whether a column moved, which may free further rows.
        """
        rows = np.flatnonzero(self.is_row & (block == MASTER) & (self.degree > 0))
        low, high = self._touched(block, rows)
        rows, target = rows[low == high], high[low == high]
        if not len(rows):
            return False
        # A column that two blocks claim goes to the row that defines it: a long equation.
        is_equation = self.problem.row_lower[rows] == self.problem.row_upper[rows]
        by_claim = np.lexsort((-self.degree[rows], ~is_equation))
        block[rows] = target
        tails, heads = self.edges(rows[by_claim])
        loose = block[heads] == MASTER
        tails, heads = tails[loose], heads[loose]
        _, first, inverse = np.unique(heads, return_index=True, return_inverse=True)
        block[tails[block[tails] != block[tails[first]][inverse]]] = MASTER
        won = block[tails] >= 0
        block[heads[won]] = block[tails[won]]
        return bool(won.any())
