"""A program's points as the paths of a layered graph: a decision diagram, with resources.

Variables are decided one by one. A node is what the rows still open have used up, so the diagram
stays narrow where rows are local, as the rules of a roster are (Bergman, Cire, van Hoeve and
Hooker, 2016). A row that would widen it too much stays outside, as a resource of its paths.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.diagrams import building_kernels as kernels
from pyomo_dw.pricing.pricers.diagrams.ordering import row_by_row, spans, variable_order
from pyomo_dw.pricing.pricers.diagrams.path_kernels import shortest_path
from pyomo_dw.pricing.pricers.diagrams.recognition import Program

# A long row with one side joins the diagram only up to this many arcs: beyond, labels are quicker.
# On a row with two sides they cannot dominate each other, so that one joins whenever it can.
_ONE_SIDED_ARCS = 150_000
_LEAST_GROWTH = 2  # that a long row is presumed to cause, which saves hopeless tries
_UNREDUCED = 3  # times as many arcs are allowed before equal nodes are merged
_MOST_ENTRIES = 1_000_000  # in the states of one layer
_MOST_RESOURCES = 24
_FEW_SUMS = 8  # where many rows are long, those with no more sums than this count as local
_MOST_EFFORT = 400_000_000  # arcs times slots, in one try at adding rows
_MOST_SPLITS = 4  # of sets of local rows that were too many at once


class Layers(NamedTuple):
    """In each layer node 0 is a dead end. The root and the terminal are node 1 of theirs."""

    sizes: Ints  # per variable: the number of its values
    widths: Ints  # per variable, and for the terminal: the number of nodes
    children: Ints  # layer by layer, per node and value: a node of the next layer


def extremes(layers: Layers, a: Ints, clock: Clock) -> Floats:
    """Two rows with an entry per node: the least and the most of `a @ z` from there on."""
    limits = np.column_stack([0 * layers.sizes, layers.sizes - 1])
    rest, path = np.empty((2, layers.widths.sum())), np.empty_like(layers.sizes)
    for sign, row in zip((1.0, -1.0), rest, strict=True):
        call(clock, shortest_path, layers, sign * a, limits, row, path)
        row *= sign
    return rest


@dataclass(frozen=True, eq=False)
class Diagram:
    """The points are the paths z with `z @ use <= capacity`."""

    order: Ints  # per layer: its variable of the program
    layers: Layers
    use: Ints  # layers by resources
    capacity: Ints
    has_twin: Bools  # per resource: whether it is one side of a row with two


def build(program: Program, most_arcs: int, clock: Clock) -> Diagram | None:
    """None if the rows are not local enough, or the program has no point."""
    order, span, is_long = _plan(program, clock)
    builder = _Builder(program, order, clock)
    outside = builder.add_local(np.flatnonzero(~is_long), span, most_arcs)
    if outside is None:
        return None
    long_rows = builder.long_rows(np.flatnonzero(is_long))
    builder.trim_slacks(outside + long_rows)
    for row in long_rows:
        arcs = most_arcs if builder.is_two_sided(row) else min(_ONE_SIDED_ARCS, most_arcs)
        if not builder.add_long(row, arcs):
            outside.append(row)
    builder.trim_slacks(outside)
    is_mostly_outside = len(outside) > min(_MOST_RESOURCES, len(span) // 2)
    return None if is_mostly_outside or builder.layers.widths[0] == 1 else builder.diagram(outside)


def _plan(program: Program, clock: Clock) -> tuple[Ints, Ints, Bools]:
    """The order of the variables, each row's span in it, and the rows to add one by one."""

    def measured(order: Ints) -> tuple[Ints, Ints, Bools]:
        span = np.diff(spans(program.matrix, order), axis=0)[0] + 1
        return order, span, 2 * span > len(order)

    order, span, is_long = measured(variable_order(program.matrix, clock))
    if is_long.sum() > _MOST_RESOURCES:
        least, most = program.ranges()
        sums = np.minimum(program.upper - least, most - program.lower) + 1
        is_choice = (sums == 2) & (program.lower == program.upper) & (program.lower != 0)
        if (is_choice & is_long).sum() > _MOST_RESOURCES // 2:
            lengths = np.where(is_choice, np.diff(program.matrix.indptr), np.inf)
            order, span, is_long = measured(row_by_row(program.matrix, int(lengths.argmin())))
        is_long &= sums > _FEW_SUMS
    return order, span, is_long & (is_long.sum() <= _MOST_RESOURCES)


class _Builder:
    def __init__(self, program: Program, order: Ints, clock: Clock) -> None:
        self._order, self._clock = order, clock
        self._matrix = program.matrix[:, order]
        self._matrix.sort_indices()
        self._lower, self._upper = program.lower.copy(), program.upper.copy()
        self._least, self._most = program.ranges()
        sizes, self._is_capped = program.sizes[order], program.is_capped[program.free[order]]
        children = np.repeat(np.tile([0, 1], len(sizes)), np.repeat(sizes, 2)).astype(np.uint32)
        self.layers = Layers(sizes, np.full(len(sizes) + 1, 2), children)

    def add_local(self, rows: Ints, span: Ints, most_arcs: int) -> list[int] | None:
        """Add the rows, the shorter ones first if all are too many. Returns those left outside."""
        pending, outside, splits = [rows[np.argsort(span[rows], kind="stable")]], [], 0
        while pending:
            rows = pending.pop()
            if not len(rows) or self._add_together(rows, most_arcs):
                continue
            if (splits := splits + 1) > _MOST_SPLITS:
                return None
            if len(rows) <= _MOST_RESOURCES // 2:
                outside.extend(rows.tolist())
                continue
            shorter = np.count_nonzero(span[rows] ** 2 < span[rows[0]] * span[rows[-1]])
            pending += np.split(rows, [shorter or len(rows) // 2])[::-1]
        return outside

    def long_rows(self, rows: Ints) -> list[int]:
        """Those with two sides first, then those with few sums. Rows on one sum become one."""
        first: dict[bytes, int] = {}
        for i in rows.tolist():
            a = self._dense(i)
            j = first.get(a.tobytes(), first.get((-a).tobytes(), i))
            if j == i:
                first[a.tobytes()] = i
            sign = 1 if (self._dense(j) == a).all() else -1
            lower, upper = (sign * self._lower[i], sign * self._upper[i])[::sign]
            self._lower[j], self._upper[j] = max(self._lower[j], lower), min(self._upper[j], upper)
        sums = np.minimum(self._upper - self._least, self._most - self._lower)
        return sorted(first.values(), key=lambda i: (not self.is_two_sided(i), sums[i]))

    def is_two_sided(self, row: int) -> bool:
        return bool(self._lower[row] > self._least[row] and self._upper[row] < self._most[row])

    def add_long(self, row: int, most_arcs: int) -> bool:
        """Keep only the paths that meet the row, unless that takes too many arcs."""
        if self.layers.widths[0] == 1:
            return True  # no path is left
        a, lower, upper = self._dense(row), int(self._lower[row]), int(self._upper[row])
        rest = extremes(self.layers, a, self._clock)
        if lower <= rest[0, 1] and rest[1, 1] <= upper:
            return True  # the other rows imply it
        if _LEAST_GROWTH * len(self.layers.children) > most_arcs:
            return False
        return self._replace(kernels.intersect_sum, (a, lower, upper, rest), 2, most_arcs)

    def trim_slacks(self, open_rows: list[int]) -> None:
        """Drop the values of capped variables that lead where the next lower value does."""
        is_settled = self._is_capped.copy()
        is_settled[self._matrix[open_rows].indices] = False
        if not is_settled.any():
            return
        sizes, widths, children = self.layers
        sizes, arcs = sizes.copy(), np.split(children, np.cumsum(widths[:-1] * sizes)[:-1])
        for k in np.flatnonzero(is_settled).tolist():
            by_value = arcs[k].reshape(-1, sizes[k])
            by_value[:, 1:] *= by_value[:, 1:] != by_value[:, :-1]
            sizes[k] = np.flatnonzero(by_value.any(axis=0)).max(initial=1) + 1
            arcs[k] = by_value[:, : sizes[k]].ravel()
        self.layers = Layers(sizes, widths, np.concatenate(arcs))

    def _dense(self, row: int) -> Ints:
        a, entries = np.zeros_like(self.layers.sizes), slice(*self._matrix.indptr[row : row + 2])
        a[self._matrix.indices[entries]] = self._matrix.data[entries]
        return a

    def _add_together(self, rows: Ints, most_arcs: int) -> bool:
        sides = self._lower[rows], self._upper[rows]
        first, entries = _entries(self._matrix[rows], *sides, self.layers.sizes)
        slots = int(entries[:, 0].max()) + 1
        is_empty = self.layers.widths[0] == 1
        return is_empty or self._replace(kernels.intersect, (first, entries), slots, most_arcs)

    def _replace(self, intersect: Any, rows: tuple[Any, ...], slots: int, most_arcs: int) -> bool:
        """Intersect the diagram with the rows and reduce it, if it stays small enough."""
        old, clock = self.layers, self._clock
        clock.check()
        room = min(_UNREDUCED * most_arcs, _MOST_EFFORT // slots)
        width = min(_MOST_ENTRIES // slots, room) + 2
        states, table = np.empty((2, width, slots), dtype=np.int64), np.empty(4 * width, np.int64)
        new = Layers(old.sizes, np.empty_like(old.widths), np.empty(room, dtype=np.uint32))
        if not call(clock, intersect, old, *rows, states, table, new):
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
        has_twin = np.append(below[above], above[below])
        return Diagram(self._order, self.layers, use, capacity, has_twin)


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
