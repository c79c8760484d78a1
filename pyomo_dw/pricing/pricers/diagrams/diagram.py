"""An integer block's points as the paths of a layered graph: an exact decision diagram.

Variables are decided one by one. A node is what the rows still open have used up, so the diagram
stays narrow where rows are local, as the rules of a roster or a schedule are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem

_MOST_VALUES = 16  # of one variable
_MOST_CELLS = 1_000_000  # of the block's matrix, which is made dense
_MOST_ENTRIES = 400_000  # in the states of one layer
_MOST_ARCS = 400_000


@dataclass(frozen=True, eq=False)
class Diagram:
    """Per layer: its variable, that variable's values, and each node's child for each value.

    The last node of a layer is a dead end. The root, and the one terminal, are node 0.
    """

    order: Ints
    values: list[Floats]
    children: list[Ints]  # values by nodes

    @property
    def n_arcs(self) -> int:
        return sum(layer.size for layer in self.children)

    def shortest_paths(self, cost: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """For each row of costs and bounds: the optimum, infinite if there is none, and a point."""
        each = np.arange(len(cost))
        to_go, arc_costs = [np.tile([[0.0], [np.inf]], len(cost))], []
        for j, values, children in zip(*self._layers(-1), strict=True):
            column = values[:, None]
            allowed = (column >= lower[:, j] - TOLERANCE) & (column <= upper[:, j] + TOLERANCE)
            arc_costs.append(np.where(allowed, column * cost[:, j], np.inf))
            to_go.append((to_go[-1].take(children, axis=0) + arc_costs[-1][:, None]).min(axis=0))
        optima, node, points = to_go.pop()[0], np.zeros_like(each), np.empty_like(cost)
        for j, values, children in zip(*self._layers(1), strict=True):
            choice = (to_go.pop()[children[:, node], each] + arc_costs.pop()).argmin(axis=0)
            points[:, j], node = values[choice], children[choice, node]
        return optima, points

    def _layers(self, step: int) -> tuple[list[int], list[Floats], list[Ints]]:
        return self.order[::step].tolist(), self.values[::step], self.children[::step]


def is_candidate(block: Problem) -> bool:
    return bool(
        block.integer.all()
        and block.n_rows * block.n_cols <= _MOST_CELLS
        and np.all(block.upper - block.lower < _MOST_VALUES)
    )


def build(block: Problem, clock: Clock) -> Diagram | None:
    """None if the diagram grows too large, or the block has no point."""
    dense = block.matrix.toarray()
    order = min(np.arange(block.n_cols), _greedy_order(dense != 0), key=lambda o: _load(dense, o))
    lower, upper = np.ceil(block.lower - TOLERANCE), np.floor(block.upper + TOLERANCE)
    values = [np.arange(lower[j], upper[j] + 1) for j in order.tolist()]
    children = _expand(block, dense[:, order], values, clock) if all(map(len, values)) else None
    return None if children is None else Diagram(order, values, _reduce(children))


def _spans(dense: Floats) -> tuple[Ints, Ints]:
    """Per row: its first and last column."""
    used = dense != 0
    return used.argmax(axis=1), used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)


def _load(dense: Floats, order: Ints) -> int:
    """The number of open rows, summed over the layers."""
    first, last = _spans(dense[:, order])
    return int((last - first).sum())


def _greedy_order(used: Bools) -> Ints:
    """Always the variable that does most to finish the open rows and least to open others."""
    rows_of = [np.flatnonzero(column) for column in used.T]
    left = used.sum(axis=1)
    weight = -0.25 / np.maximum(left, 1)  # what a row adds to the score of each of its variables
    score, order = weight @ used, []
    for _ in rows_of:
        order.append(j := int(score.argmax()))
        rows = rows_of[j]
        left[rows] -= 1
        new = 1.0 / np.maximum(left[rows], 1)
        score += (new - weight[rows]) @ used[rows]
        weight[rows], score[j] = new, -np.inf
    return np.array(order)


def _expand(block: Problem, dense: Floats, values: list[Floats], clock: Clock) -> list[Ints] | None:
    """Top down: per layer, the children by value and node, with -1 for a dead end."""
    first, last = _spans(dense)
    ends = dense * np.array([[[v[0] for v in values]], [[v[-1] for v in values]]])
    # Per row and layer: some completion meets the row if its activity so far is between `least`
    # and `most`, and every completion does if it is between the two safe limits.
    rest_min, rest_max = (_sum_after(side) for side in (ends.min(axis=0), ends.max(axis=0)))
    row_lower, row_upper = block.row_lower[:, None], block.row_upper[:, None]
    least, most = row_lower - rest_max - TOLERANCE, row_upper - rest_min + TOLERANCE
    safe_least, safe_most = row_lower - rest_min, row_upper - rest_max
    rows, states, layers, arcs = np.zeros(0, dtype=int), np.zeros((1, 0)), [], 0
    for k, choices in enumerate(values):
        clock.check()
        opened = np.flatnonzero(first == k)
        rows, states = np.append(rows, opened), np.pad(states, ((0, 0), (0, len(opened))))
        arcs += len(states) * len(choices)
        if arcs > _MOST_ARCS or states.size > _MOST_ENTRIES:
            return None
        states = np.vstack([states + value * dense[rows, k] for value in choices])
        alive = ((states >= least[rows, k]) & (states <= most[rows, k])).all(axis=1)
        if not alive.any():
            return None
        states, rows = states[alive][:, last[rows] > k], rows[last[rows] > k]
        # A row that can no longer be broken has one state, whatever its activity.
        low, high = safe_least[rows, k], safe_most[rows, k]
        token = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        children = np.full(len(alive), -1)
        states, children[alive] = _distinct(
            np.where((states >= low) & (states <= high), token, states)
        )
        layers.append(children.reshape(len(choices), -1))
    return layers


def _sum_after(terms: Floats) -> Floats:
    return np.pad(np.cumsum(terms[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))


def _reduce(layers: list[Ints]) -> list[Ints]:
    """Bottom up: merge the nodes that have the same completions, and those that have none."""
    renamed, reduced = np.array([0, 1]), []  # in the layer below; the last entry is its dead end
    for children in reversed(layers):
        dead, nodes = renamed[-1], renamed[children].T
        alive = (nodes != dead).any(axis=1)
        kept, numbers = _distinct(nodes[alive])
        renamed = np.full(len(nodes) + 1, len(kept))
        renamed[:-1][alive] = numbers
        reduced.append(np.vstack([kept, np.full(len(children), dead)]).T.copy())
    return reduced[::-1]


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    """The distinct rows, and each row's place among them. Faster than `np.unique` with an axis."""
    digests = (rows * np.sqrt(np.arange(rows.shape[1]) + np.pi)).sum(axis=1)
    order = np.argsort(digests, kind="stable")  # a collision only leaves two equal rows unmerged
    rows, is_new, places = rows[order], np.ones(len(rows), dtype=bool), np.empty_like(order)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    places[order] = np.cumsum(is_new) - 1
    return rows[is_new], places
