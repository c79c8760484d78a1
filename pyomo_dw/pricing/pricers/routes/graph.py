"""Reading a directed graph from a block's flow conservation rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Ints, Problem

Side = frozenset[int]
Balance = tuple[Side, Side]  # two sets of binaries with equal sums


@dataclass(eq=False)
class Graph:
    """Flow is conserved at every node. Node 0 holds the arc ends that have no row."""

    arcs: Ints  # their columns
    tail: Ints
    head: Ints
    sums: list[tuple[int, Side]]  # a column and what it adds up, which may be a later sum

    def expansion(self, n_cols: int) -> csr_array:
        """The matrix that maps the arcs' values to those of the block's binaries."""
        terms = {col: [arc] for arc, col in enumerate(self.arcs.tolist())}
        for col, side in reversed(self.sums):
            terms[col] = [arc for term in side for arc in terms.get(term, ())]
        rows = [col for col, arcs in terms.items() for _ in arcs]
        entries = np.ones(len(rows)), (rows, [arc for arcs in terms.values() for arc in arcs])
        return csr_array(entries, shape=(n_cols, len(self.arcs)))


def read_graph(block: Problem, binary: Bools) -> Graph | None:
    balances = _balances(block, binary)
    if len(balances) < 2:
        return None
    sums = _merge_halves(balances)
    sums += _take_totals(balances, block)
    graph = _orient(balances, sums)
    if graph is not None:
        _absorb_depot(graph)
    return graph


def _balances(block: Problem, binary: Bools) -> list[Balance]:
    matrix, found = block.matrix, []
    mixed = np.r_[0, np.cumsum(~binary[matrix.indices])][matrix.indptr]
    for row in np.flatnonzero(
        (block.row_lower == 0) & (block.row_upper == 0) & (np.diff(mixed) == 0)
    ):
        span = slice(*matrix.indptr[row : row + 2])
        cols, values = matrix.indices[span], matrix.data[span]
        live = (block.lower[cols] != 0) | (block.upper[cols] != 0)
        cols, values = cols[live], values[live]
        if len(cols) and np.ptp(np.abs(values)) == 0:
            found.append(_balance(*(frozenset(cols[s * values > 0].tolist()) for s in (1, -1))))
    return list(dict.fromkeys(found))


def _balance(one: Side, other: Side) -> Balance:
    first, second = sorted((one - other, other - one), key=sorted)
    return first, second


def _lone(balances: list[Balance], count: int) -> list[tuple[int, list[tuple[Balance, Side]]]]:
    """Columns that occur in `count` balances, always as a whole side; and what they equal."""
    uses = Counter(col for balance in balances for side in balance for col in side)
    equals = defaultdict(list)
    for balance in balances:
        for side, other in (balance, balance[::-1]):
            if len(side) == 1:
                equals[min(side)].append((balance, other))
    return [(col, rows) for col, rows in equals.items() if len(rows) == uses[col] == count]


def _merge_halves(balances: list[Balance]) -> list[tuple[int, Side]]:
    """Turn `inflow = visit = outflow` into one balance and a sum."""
    sums = []
    for col, ((first, inflow), (second, outflow)) in _lone(balances, 2):
        if first in balances and second in balances:
            merged = _balance(inflow, outflow)
            balances[:] = [*(b for b in balances if b not in (first, second, merged)), merged]
            sums.append((col, inflow))
    return sums


def _take_totals(balances: list[Balance], block: Problem) -> list[tuple[int, Side]]:
    """Remove the rows that only give a name to a node's inflow or outflow."""
    # A node's only arc from the depot looks like a name too, but it is in the depot's row.
    in_degree_row = np.zeros(block.n_cols, dtype=bool)
    entries = block.matrix.tocoo()
    sides = np.where(entries.data > 0, block.row_upper[entries.row], block.row_lower[entries.row])
    in_degree_row[entries.col[sides == entries.data]] = True
    sums = []
    for col, ((balance, side),) in sorted(
        _lone(balances, 1), key=lambda c: int(in_degree_row[c[0]])
    ):
        if balance in balances and sum(side in other for other in balances) > 1:
            balances.remove(balance)
            sums.append((col, side))
    return sums


def _orient(balances: list[Balance], sums: list[tuple[int, Side]]) -> Graph | None:
    """Decide which side of each balance flows out. The reverse graph would do as well."""
    ends = defaultdict(list)
    for node, balance in enumerate(balances, 1):
        for side in (0, 1):
            for col in balance[side]:
                ends[col].append((node, side))
    out_side: dict[int, int] = {}
    for root in range(1, len(balances) + 1):
        stack = [] if root in out_side else [(root, 0)]
        while stack:
            node, out = stack.pop()
            if node not in out_side:
                out_side[node] = out
                for side in (0, 1):
                    linked = (end for col in balances[node - 1][side] for end in ends[col])
                    stack += [(v, s ^ (side == out)) for v, s in linked if v not in out_side]
    arcs = sorted(ends)
    nodes = np.zeros((2, len(arcs)), dtype=int)
    for arc, col in enumerate(arcs):
        for node, side in ends[col]:
            if nodes[side ^ out_side[node], arc]:
                return None
            nodes[side ^ out_side[node], arc] = node
    return Graph(np.array(arcs), nodes[0], nodes[1], sums) if arcs else None


def _absorb_depot(graph: Graph) -> None:
    """A single arc from node 0 to a node with no other inflow says "the vehicle is used"."""
    for near, far in ((graph.tail, graph.head), (graph.head, graph.tail)):
        only = near == 0
        if only.sum() == 1 and (far == (depot := far[only][0])).sum() == 1:
            onward = frozenset(graph.arcs[near == depot].tolist())
            graph.sums.append((int(graph.arcs[only][0]), onward))
            near[near == depot] = 0
            graph.arcs, graph.tail, graph.head = (
                values[~only] for values in (graph.arcs, graph.tail, graph.head)
            )
            return
