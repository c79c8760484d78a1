"""One request to a packing block as a plain choice among 0-1 items.

Ryan-Foster pairs become merged items and conflicts, what the bounds force is packed, and general
integers are split into lots of 1, 2, 4, ... copies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing.recognition import Packing
from pyomo_dw.pricing.protocol import Request
from pyomo_dw.structure.region import Pair, ranges


class Merged:
    """A packing under Ryan-Foster pairs. Of variables that go together, one stands for all."""

    def __init__(self, packing: Packing, together: tuple[Pair, ...], apart: tuple[Pair, ...]):
        self.packing, self.pairs = packing, (together, apart)
        size = packing.weights.shape[1]
        self.leader, self.conflicts = np.arange(size), packing.conflicts
        if apart or (together and packing.conflicts is not None):
            none = np.zeros((size, size), dtype=bool)
            self.conflicts = none if packing.conflicts is None else packing.conflicts.copy()
            for i, j in apart:
                self.conflicts[i, j] = self.conflicts[j, i] = True
        for i, j in together:
            keep, drop = self.leader[i], self.leader[j]
            self.leader[self.leader == drop] = keep
            if self.conflicts is not None:
                self.conflicts[keep] |= self.conflicts[drop]
                self.conflicts[:, keep] |= self.conflicts[:, drop]
        self.weights = np.array([self.total(row) for row in packing.weights])

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.leader, values, len(values)).astype(float, copy=False)

    def bounds(self, request: Request) -> tuple[Floats, Floats]:
        """Those of the leaders, with the block open. The other variables stay at zero."""
        lower, upper = request.lower.copy(), request.upper.copy()
        if self.packing.setup is not None:
            lower[self.packing.setup] = 1.0
        if request.together:
            led = np.flatnonzero(self.leader != np.arange(len(lower)))
            np.maximum.at(lower, self.leader[led], lower[led])
            np.minimum.at(upper, self.leader[led], upper[led])
            lower[led] = upper[led] = 0.0
        return lower, upper


@dataclass(frozen=True, eq=False)
class Items:
    """What can still be added to `base`. Item k is `multiple[k]` copies of `variable[k]`."""

    merged: Merged
    base: Floats
    base_cost: float
    variable: Ints
    multiple: Floats
    profit: Floats
    weights: Floats  # rows by items, for the rows that can still bind
    room: Floats
    # Subset rows: which of them an item holds an odd number of times, and `base` does.
    odd: Bools
    odd_in_base: Bools
    penalty: Floats

    def conflicts(self, order: Ints) -> Bools:
        """Among these items."""
        if self.merged.conflicts is None:
            return np.zeros((len(order), len(order)), dtype=bool)
        variables = self.variable[order]
        return self.merged.conflicts.take(variables, axis=0).take(variables, axis=1)

    def points(self, order: Ints, taken: Bools) -> Floats:
        """The block's point for each row of `taken`, which has a column per item in `order`."""
        x = np.tile(self.base, (len(taken), 1))
        point, position = np.nonzero(taken)
        np.add.at(x, (point, self.variable[order[position]]), self.multiple[order[position]])
        return x[:, self.merged.leader] if self.merged.pairs[0] else x


def open_items(merged: Merged, request: Request, most_cost: float) -> Items | None:
    """The items that cost at most `most_cost`; None if the block cannot open."""
    base, upper = merged.bounds(request)
    if merged.conflicts is not None:
        upper[merged.conflicts[base > 0].any(axis=0) | merged.conflicts.diagonal()] = 0.0
    room = merged.packing.capacities - (merged.weights * base).sum(axis=1)
    if room.min() < 0 or (base > upper).any():
        return None
    cost = merged.total(request.cost)
    variable = np.flatnonzero((upper > base) & (cost <= most_cost))
    variable, multiple = _lots(variable, (upper - base)[variable])
    weights = merged.weights[:, variable] * multiple
    fits = (weights <= room[:, None]).all(axis=0)
    variable, multiple, weights = variable[fits], multiple[fits], weights[:, fits]
    binds = weights.sum(axis=1) > room

    held = np.zeros((len(request.subset_rows), len(cost)))
    for counts, cut in zip(held, request.subset_rows, strict=True):
        counts += np.bincount(merged.leader[cut.cols], minlength=len(cost))
    penalty = np.array([cut.penalty for cut in request.subset_rows], dtype=float)
    in_base, in_item = (held * base).sum(axis=1), held[:, variable].T * multiple[:, None]
    return Items(
        merged,
        base,
        float(cost @ base + penalty @ (in_base // 2)),
        variable,
        multiple,
        -cost[variable] * multiple - (penalty * (in_item // 2)).sum(axis=1),
        weights[binds],
        room[binds],
        in_item % 2 == 1,
        in_base % 2 == 1,
        penalty,
    )


def _lots(variable: Ints, copies: Floats) -> tuple[Ints, Floats]:
    """Lots of 1, 2, 4, ... and a rest, from which any number up to `copies` can be made."""
    if copies.max(initial=0) <= 1:
        return variable, copies
    lots = np.frexp(copies)[1]
    power = 2.0 ** ranges(np.zeros_like(lots), lots)
    return np.repeat(variable, lots), np.minimum(power, np.repeat(copies, lots) - power + 1)
