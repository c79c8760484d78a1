"""Loads and times that are written as a flow on each arc (Gavish and Graves, 1978)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Bools, Ints, Problem
from pyomo_dw.pricing.pricers.routes.network import Resource
from pyomo_dw.pricing.pricers.routes.resources import components


class Commodities:
    """Finds the flows, levels that are zero unless one arc is taken, and the rows balancing them.

    What it reads holds for routes that pass no node twice.
    """

    def __init__(self, block: Problem, binary: Bools, expansion: csr_array, spare: Ints) -> None:
        matrix = vstack([block.matrix, -block.matrix], format="csr")
        limit = np.r_[block.row_upper, -block.row_lower]
        is_level = ~binary & ((block.lower != 0) | (block.upper != 0))
        keep = np.isfinite(limit) & (abs(matrix) @ is_level > 0)
        keep &= np.diff(matrix[:, spare].indptr) == 0
        matrix, self._limit = matrix[keep], limit[keep]
        self._on_arcs = matrix @ expansion
        self._levels = csr_array(matrix.multiply(is_level))
        self._levels.eliminate_zeros()
        self.arc_of = np.full(block.n_cols, -1)  # per column: the arc whose flow it is
        self._lower, self._upper = block.lower.copy(), block.upper.copy()
        self._read_arc_rows(block)
        self._flows = csr_array(self._levels.multiply(~self._is_zero))
        self._flows.eliminate_zeros()
        signs = self._flows.sign()
        others, counts = abs(signs) @ (self.arc_of < 0), np.diff(signs.indptr)
        self._balances = np.flatnonzero((others == 0) & (np.abs(signs.sum(axis=1)) < counts))

    def between_rows(self) -> Ints:
        """The arcs whose flow is balanced at both ends, which those at the depot are not."""
        uses = np.bincount(self._flows[self._balances].indices, minlength=len(self.arc_of))
        return self.arc_of[uses > uses.max() / 2]

    def _read_arc_rows(self, block: Problem) -> None:
        """Take the rows `flow <= most * arc` and `flow >= least * arc`."""
        entries, on_arcs, size = self._levels.tocoo(), self._on_arcs, len(self._limit)
        row, col, value = entries.row, entries.col, entries.data
        n_arcs, first = np.diff(on_arcs.indptr)[row], on_arcs.indptr[row]
        arc = np.where(n_arcs == 1, np.append(on_arcs.indices, 0)[first], -1)
        weight = np.where(n_arcs == 1, np.append(on_arcs.data, 0.0)[first], 0.0)
        bound = (self._limit[row] - weight) / value
        mixed = np.bincount(row, (value < 0) | (block.lower[col] < 0), size) > 0
        caps = (n_arcs <= 1) & ~mixed[row] & (self._limit[row] <= 0)
        self.arc_of[col[caps & (arc >= 0)]] = arc[caps & (arc >= 0)]
        own = (arc == self.arc_of[col]) | (n_arcs == 0)
        np.minimum.at(self._upper, col[caps & own], bound[caps & own])
        floors = own & (n_arcs <= 1) & (value < 0) & (np.diff(self._levels.indptr)[row] == 1)
        np.maximum.at(self._lower, col[floors], bound[floors])
        self._is_zero = (self.arc_of < 0) & (self._upper <= 0) & (block.lower >= 0)

    def resources(self, tail: Ints, head: Ints) -> Iterator[Resource]:
        """One for each commodity. Node 0 is the depot."""
        levels, rows = self._flows, self._balances
        if not len(rows):
            return
        entries = levels[rows].tocoo()
        leader = levels.indices[levels.indptr[rows]]
        family = components(leader[entries.row], entries.col, len(self.arc_of), "weak")
        for label in np.unique(family[leader]):
            cols = np.flatnonzero(family == label)
            if len(np.unique(self.arc_of[cols])) == len(cols):
                mine = rows[family[leader] == label]
                readings = [self._read(mine, cols, sign, tail, head) for sign in (1, -1)]
                yield max(readings, key=lambda resource: int((resource.step > 0).sum()))

    def _read(self, rows: Ints, cols: Ints, sign: int, tail: Ints, head: Ints) -> Resource:
        """The level at a node is the flow into it, plus what its row adds for the arc that came.

        With `sign` -1 the flow falls along a route, so its negative is the resource.
        """
        levels, bounds = self._flows, np.zeros((2, len(tail)))
        bounds[:, self.arc_of[cols]] = self._lower[cols], self._upper[cols]
        least, most = sign * bounds[::sign]
        has_flow = np.bincount(self.arc_of[cols], minlength=len(tail)) > 0
        arriving, leaving = np.full(len(tail), -np.inf), np.zeros(len(tail))
        for row, weights in zip(rows.tolist(), self._on_arcs[rows].toarray(), strict=True):
            span = slice(*levels.indptr[row : row + 2])
            values, signs = levels.data[span], np.zeros(len(tail))
            signs[self.arc_of[levels.indices[span]]] = sign * np.sign(values)
            node, unit = head[signs.argmax()], abs(values[0])
            into, out = head == node, tail == node
            balances = (signs == has_flow * (into * 1.0 - out)).all() and np.ptp(abs(values)) == 0
            if node and balances:
                elsewhere = np.minimum(weights[~(into | out)], 0.0).sum()
                arriving[into] = (weights[into] + elsewhere - self._limit[row]) / unit
                leaving[out] = weights[out] / unit
        starts = tail == 0
        step = np.where(starts, -np.inf, leaving + arriving)
        return Resource(np.where(starts, 0.0, most - leaving), step, least + arriving)
