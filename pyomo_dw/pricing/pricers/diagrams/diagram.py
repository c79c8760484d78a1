"""A program's points as the paths of a layered graph: a decision diagram, with resources.

Variables are decided one by one. A node is what the rows still open have used up, so the diagram
stays narrow where rows are local, as the rules of a roster are (Bergman, Cire, van Hoeve and
Hooker, 2016). A row that would widen it too much stays outside, as a resource of its paths.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.kernels import call
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.pricers.diagrams import building_kernels as kernels
from pyomo_dw.pricing.pricers.diagrams.ordering import spans, variable_order
from pyomo_dw.pricing.pricers.diagrams.recognition import Program

# Arcs up to which a long row joins the diagram. Labels cannot dominate each other on a row with
# two sides, so that one is worth more of them.
_ONE_SIDED_ARCS, _TWO_SIDED_ARCS = 60_000, 300_000
_UNREDUCED = 4  # times as many arcs are allowed before equal nodes are merged
_MOST_ENTRIES = 1_000_000  # in the states of one layer
_MOST_RESOURCES = 24
_MOST_EFFORT = 60_000_000  # arcs times slots, in one try at adding rows
_MOST_SPLITS = 4  # of sets of local rows that were too many at once


class Layers(NamedTuple):
    """In each layer node 0 is a dead end. The root and the terminal are node 1 of theirs."""

    sizes: Ints  # per variable: the number of its values
    widths: Ints  # per variable, and for the terminal: the number of nodes
    children: Ints  # layer by layer, per node and value: a node of the next layer


@dataclass(frozen=True, eq=False)
class Diagram:
    """The points are the paths z with `z @ use <= capacity`."""

    order: Ints  # per layer: its variable of the program
    layers: Layers
    use: Ints  # layers by resources
    capacity: Ints


def build(program: Program, most_arcs: int, clock: Clock) -> Diagram | None:
    """None if the rows are not local enough, or the program has no point."""
    order = variable_order(program.matrix, clock)
    builder = _Builder(program, order, clock)
    span = np.diff(spans(program.matrix, order), axis=0)[0] + 1
    is_long = 2 * span > len(order)
    is_long &= is_long.sum() <= _MOST_RESOURCES
    outside = builder.add_local(np.flatnonzero(~is_long), span, most_arcs)
    if outside is None:
        return None
    for rows in builder.long_rows(np.flatnonzero(is_long)):
        arcs = _TWO_SIDED_ARCS if builder.is_two_sided(rows) else _ONE_SIDED_ARCS
        if not builder.add(rows, min(arcs, most_arcs)):
            outside.extend(rows)
    is_mostly_outside = len(outside) > min(_MOST_RESOURCES, len(span) // 2)
    return None if is_mostly_outside or builder.layers.widths[0] == 1 else builder.diagram(outside)


class _Builder:
    def __init__(self, program: Program, order: Ints, clock: Clock) -> None:
        self._order, self._clock = order, clock
        self._matrix = program.matrix[:, order]
        self._matrix.sort_indices()
        self._lower, self._upper = program.lower, program.upper
        self._least, self._most = program.ranges()
        sizes = program.sizes[order]
        children = np.repeat(np.tile([0, 1], len(sizes)), np.repeat(sizes, 2)).astype(np.uint32)
        self.layers = Layers(sizes, np.full(len(sizes) + 1, 2), children)

    def add_local(self, rows: Ints, span: Ints, most_arcs: int) -> list[int] | None:
        """Add the rows, the shorter ones first if all are too many. Returns those left outside."""
        pending, outside, splits = [rows[np.argsort(span[rows], kind="stable")]], [], 0
        while pending:
            rows = pending.pop()
            if not len(rows) or self.add(rows, most_arcs):
                continue
            if (splits := splits + 1) > _MOST_SPLITS:
                return None
            if len(rows) <= _MOST_RESOURCES // 2:
                outside.extend(rows.tolist())
                continue
            shorter = np.count_nonzero(span[rows] ** 2 < span[rows[0]] * span[rows[-1]])
            pending += np.split(rows, [shorter or len(rows) // 2])[::-1]
        return outside

    def long_rows(self, rows: Ints) -> list[Ints]:
        """In sets that bound the same sum: those with two sides first, then those with few sums."""
        alike: dict[bytes, list[int]] = {}
        for i in rows.tolist():
            entries = slice(*self._matrix.indptr[i : i + 2])
            a = self._matrix.data[entries]
            key = self._matrix.indices[entries].tobytes() + (a * np.sign(a[0])).tobytes()
            alike.setdefault(key, []).append(i)
        sums = np.minimum(self._upper - self._least, self._most - self._lower)
        sets = [np.array(members) for members in alike.values()]
        return sorted(sets, key=lambda rows: (not self.is_two_sided(rows), sums[rows[0]]))

    def is_two_sided(self, rows: Ints) -> bool:
        sides = (self._lower > self._least)[rows], (self._upper < self._most)[rows]
        return np.count_nonzero(sides) > 1

    def add(self, rows: Ints, most_arcs: int) -> bool:
        """Keep only the paths that meet the rows, unless that takes too many arcs."""
        old, clock = self.layers, self._clock
        clock.check()
        if old.widths[0] == 1:
            return True  # no path is left
        if len(old.children) > most_arcs:
            return False
        first, entries = _entries(
            self._matrix[rows], self._lower[rows], self._upper[rows], old.sizes
        )
        slots = int(entries[:, 0].max()) + 1
        room = min(_UNREDUCED * most_arcs, _MOST_EFFORT // slots)
        width = min(_MOST_ENTRIES // slots, room) + 2
        states, table = np.empty((2, width, slots), dtype=np.int64), np.empty(4 * width, np.int64)
        new = Layers(old.sizes, np.empty_like(old.widths), np.empty(room, dtype=np.uint32))
        if not call(clock, kernels.intersect, old, first, entries, states, table, new):
            return False
        new = new._replace(children=new.children[: new.widths[:-1] @ new.sizes])
        widest = int(new.widths.max()) + 1
        keys = np.empty((widest, new.sizes.max()), dtype=np.int64)
        begin = call(clock, kernels.reduce, new, keys, table, np.empty((2, widest), dtype=np.int64))
        if len(new.children) - begin > most_arcs:
            return False
        self.layers = new._replace(children=new.children[begin:].copy())
        return True

    def diagram(self, outside: list[int]) -> Diagram:
        rows = np.array(outside, dtype=int)
        above, below = (self._upper < self._most)[rows], (self._lower > self._least)[rows]
        dense = self._matrix[rows].toarray()
        use = np.vstack([dense[above], -dense[below]]).T.copy()
        capacity = np.append(self._upper[rows[above]], -self._lower[rows[below]])
        return Diagram(self._order, self.layers, use, capacity)


def _entries(matrix: csr_array, lower: Ints, upper: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """Where each layer's entries begin, and a row of seven numbers for each entry.

    They are its row's slot in the state and its coefficient; the activities after it between which
    some completion meets the row, and between which all do; and the state of the latter.
    """
    lengths, last = np.diff(matrix.indptr), matrix.indptr[1:] - 1
    row, reach = (
        np.repeat(np.arange(len(lower)), lengths),
        matrix.data * (sizes[matrix.indices] - 1),
    )
    falls, rises = np.cumsum(np.minimum(reach, 0)), np.cumsum(np.maximum(reach, 0))
    least, most = falls[last][row] - falls, rises[last][row] - rises  # of what is still to come
    slot = _slots(matrix.indices[matrix.indptr[:-1]], matrix.indices[last])[row]
    lower, upper = lower[row], upper[row]
    safe = lower - least
    safe[last] = 0  # the next row in this slot starts from here
    columns = slot, matrix.data, lower - most, upper - least, lower - least, upper - most, safe
    by_layer = np.argsort(matrix.indices, kind="stable")
    first = np.searchsorted(matrix.indices[by_layer], np.arange(len(sizes) + 1))
    return first, np.column_stack(columns)[by_layer]


def _slots(first: Ints, last: Ints) -> Ints:
    """A slot from 1 on for each row, which it shares only with rows that are not open with it."""
    slots, vacant, count = [0] * len(first), list[int](), 0
    for event in np.argsort(np.append(first, last), kind="stable").tolist():
        if event >= len(first):
            vacant.append(slots[event - len(first)])
        else:
            count += not vacant
            slots[event] = vacant.pop() if vacant else count
    return np.array(slots, dtype=np.int64)
