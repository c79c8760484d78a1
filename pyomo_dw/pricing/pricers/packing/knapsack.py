"""All the knapsack blocks of a round in one dynamic program, vectorised over the blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.packing.recognition import Packing, recognise
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region, ranges

_MAX_CELLS = 60_000_000  # items times capacity, of a block that is priced here
_LOT_CELLS = 4_000_000  # of the blocks that are solved together
_COLUMNS_PER_ROUND = 24  # shared among the parts; each gets at least its best


def _table_cells(packing: Packing, lower: Floats, upper: Floats) -> float:
    """The largest table the block can need; infinite if it is no plain knapsack."""
    if not packing.whole or packing.cliques:
        return np.inf
    weights = packing.weights[0]
    room = packing.capacities[0] - np.minimum(weights * lower, weights * upper).sum()
    return float((max(room, 0) + 1) * (1 + np.ceil(np.log2(upper - lower + 1)).sum()))


def _rows(weights: Ints, profits: Floats, room: int) -> Iterator[tuple[Floats, Floats]]:
    """Per item: the most each knapsack earns within each capacity before it, and by adding it.

    `weights` and `profits` have a row per item and a column per knapsack. The first array is
    brought up to date in place, and a last pair follows the last item.
    """
    margin, every = int(weights.max(initial=0)), np.arange(weights.shape[1])
    padded = np.zeros((len(every), margin + room + 1))
    padded[:, :margin] = -np.inf
    best, shifted = padded[:, margin:], sliding_window_view(padded, room + 1, axis=1)
    for offsets, gains in zip(margin - weights, profits[:, :, None], strict=True):
        with_item = shifted[every, offsets]
        with_item += gains
        yield best, with_item
        np.maximum(best, with_item, out=best)
    yield best, best


def best_profits(weights: Ints, profits: Floats, room: int) -> Floats:
    """Entry [k, b, c]: the most that the first k items of knapsack b earn within capacity c."""
    table = np.empty((len(weights) + 1, weights.shape[1], room + 1))
    for row, (best, _) in zip(table, _rows(weights, profits, room), strict=True):
        row[:] = best
    return table


@dataclass(eq=False)
class _Instance:
    """Some parts at given costs, each open and moved to its lightest point, `base`."""

    variables: Ints
    owner: Ints  # per variable: the position of its part
    first: Ints  # per part: the position of its first variable
    base: Floats
    base_cost: Floats
    room: Ints  # negative where the part cannot open
    can_close: Bools
    weight: Floats  # per variable: signed
    gain: Floats  # per variable: what a step from `base` earns
    # The profitable steps as 0-1 items, a row per item and a column per part:
    item_variable: Ints
    item_step: Floats
    item_weight: Ints
    item_profit: Floats


class Knapsacks:
    """Prices the parts of those groups that are a single knapsack row with whole weights."""

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self._weight = np.zeros(len(layout.compact))
        self._is_setup = np.zeros(len(layout.compact), dtype=bool)
        self._capacity, self._cells = np.zeros(len(blocks)), np.full(len(blocks), np.inf)
        self.work = 0.0  # of all calls so far
        for group in wanted.tolist():
            clock.check()
            block = blocks[group]
            packing = recognise(block.problem)
            if packing is not None:
                self._cells[group] = _table_cells(packing, block.problem.lower, block.problem.upper)
                self._weight[layout.span(group)] = packing.weights[0]
                self._capacity[group] = packing.capacities[0]
                if packing.setup is not None:
                    self._is_setup[layout.start[group] + packing.setup] = True
        self.covers = self._cells <= _MAX_CELLS

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        before, per_part = self.work, max(1, _COLUMNS_PER_ROUND // len(parts))
        pieces = [
            self._price(cost, region, some, per_part) for some in self._lots(region, parts, clock)
        ]
        bounds, columns, owners = zip(*pieces, strict=True)
        stacked = columns[0] if len(columns) == 1 else vstack(columns, format="csr")
        settled = np.ones(len(parts), dtype=bool)
        return Answers(np.hstack(bounds), settled, stacked, np.hstack(owners), self.work - before)

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Free 0-1 variables, with a bound on their part's optimum at zero and at one."""
        parts = np.flatnonzero((self._cells <= _LOT_CELLS)[region.layout.group] & ~region.is_fixed)
        return (self._conditional(cost, region, some) for some in self._lots(region, parts, clock))

    def _lots(self, region: Region, parts: Ints, clock: Clock) -> Iterator[Ints]:
        """The parts, as many at a time as one table holds."""
        size = int(_LOT_CELLS // self._cells[region.layout.group[parts]].max(initial=1.0)) or 1
        for first in range(0, len(parts), size):
            clock.check()
            yield parts[first : first + size]

    def _price(
        self, cost: Floats, region: Region, parts: Ints, per_part: int
    ) -> tuple[Floats, csr_array, Ints]:
        case = self._instance(cost, region, parts)
        profit, which, taken = _solve(case, per_part)
        open_cost = np.where(case.room >= 0, case.base_cost - profit, np.inf)
        closed = np.flatnonzero(case.can_close & (open_cost > 0))
        columns = _columns(case, which, taken, len(closed), region.layout.compact, len(cost))
        bounds = np.where(case.can_close, np.minimum(open_cost, 0), open_cost)
        return bounds, columns, parts[np.append(which, closed)]

    def _conditional(
        self, cost: Floats, region: Region, parts: Ints
    ) -> tuple[Ints, Floats, Floats]:
        case = self._instance(cost, region, parts)
        table = best_profits(case.item_weight, case.item_profit, int(case.room.max(initial=0)))
        owner, room = case.owner, case.room[case.owner]
        profit = np.where(room >= 0, table[-1, owner, np.maximum(room, 0)], -np.inf)
        open_cost = case.base_cost[owner] - profit
        left = room - np.abs(case.weight).astype(int)
        # Right for a variable that is no item, and a valid bound for one that is.
        stay, move = open_cost.copy(), case.base_cost[owner] - case.gain
        move -= np.where(left >= 0, table[-1, owner, np.maximum(left, 0)], -np.inf)
        items, without, within = _leave_one_out(case, table)
        stay[items] = case.base_cost[owner[items]] - without
        move[items] = case.base_cost[owner[items]] - within
        at_zero, at_one = np.where(case.base == 0, [stay, move], [move, stay])
        setup = self._is_setup[region.layout.compact[case.variables]]
        at_zero[setup], at_one[setup] = np.inf, open_cost[setup]
        at_zero = np.where(case.can_close[owner], np.minimum(at_zero, 0.0), at_zero)
        free = (region.lower[case.variables] == 0) & (region.upper[case.variables] == 1)
        free &= setup | (case.weight != 0)
        return case.variables[free], at_zero[free], at_one[free]

    def _instance(self, cost: Floats, region: Region, parts: Ints) -> _Instance:
        layout = region.layout
        sizes = layout.start[parts + 1] - layout.start[parts]
        variables, first = ranges(layout.start[parts], sizes), np.cumsum(sizes) - sizes
        owner, compact = np.repeat(np.arange(len(parts)), sizes), layout.compact[variables]
        lower, upper = region.lower[variables], region.upper[variables]
        c, weight, setup = cost[compact], self._weight[compact], self._is_setup[compact]

        from_upper = (weight < 0) | setup | ((weight == 0) & (c < 0))
        base, gain = np.where(from_upper, upper, lower), np.where(from_upper, c, -c)
        room = (self._capacity[layout.group[parts]] - np.add.reduceat(weight * base, first)).astype(
            int
        )
        room[owner[setup & (upper == 0)]] = -1
        can_close = np.logical_or.reduceat(setup, first) & ~np.logical_or.reduceat(lower > 0, first)

        useful = np.flatnonzero((gain > 0) & (weight != 0) & (upper > lower))
        size = np.abs(weight[useful])
        copies = np.minimum(upper[useful] - lower[useful], room[owner[useful]] // size)
        position, multiple = _binary_split(np.maximum(copies, 0))
        item = useful[position]
        slot = np.arange(len(item)) - np.searchsorted(owner[item], owner[item]), owner[item]
        shape = (int(slot[0].max(initial=-1)) + 1, len(parts))
        self.work += 4e-4 + shape[0] * (2e-5 + 2e-9 * len(parts) * room.max())
        return _Instance(
            variables,
            owner,
            first,
            base,
            np.add.reduceat(c * base, first),
            room,
            can_close,
            weight,
            gain,
            _spread(item, slot, shape),
            _spread(multiple * np.sign(weight[item]), slot, shape),
            _spread((multiple * size[position]).astype(int), slot, shape),
            _spread(multiple * gain[item], slot, shape),
        )


def _spread(values: np.ndarray, slot: tuple[Ints, Ints], shape: tuple[int, int]) -> np.ndarray:
    spread = np.zeros(shape, dtype=values.dtype)
    spread[slot] = values
    return spread


def _binary_split(copies: Floats) -> tuple[Ints, Floats]:
    """Lots of 1, 2, 4, ... and a rest, from which any number up to `copies` can be made."""
    lots = np.frexp(copies)[1]
    position = np.repeat(np.arange(len(copies)), lots)
    power = 2.0 ** ranges(np.zeros_like(lots), lots)
    return position, np.minimum(power, copies[position] - power + 1)


def _solve(case: _Instance, per_part: int) -> tuple[Floats, Ints, Bools]:
    """Each part's greatest profit, and its best solutions that differ in their last item.

    A solution is given by its part, and by a column that says which items it takes.
    """
    weights, items, room = case.item_weight, len(case.item_weight), np.maximum(case.room, 0)
    every = np.arange(len(room))
    improves = np.empty((items + 1, len(room), room.max() + 1), dtype=bool)
    as_last = np.empty((items + 1, len(room)))
    for k, (best, with_item) in enumerate(_rows(weights, case.item_profit, int(room.max()))):
        np.greater(with_item, best, out=improves[k])
        as_last[k] = with_item[every, room]
    which = np.flatnonzero(case.room >= 0)
    last = np.full(len(which), items)
    if per_part > 1 and items > 1:
        ranked = np.argsort(-as_last[:items, which], axis=0, kind="stable")[:per_part]
        which, last = np.tile(which, len(ranked)), ranked.ravel()
    order = np.arange(items)[:, None]
    is_last, steps = order == last, weights[:, which] * (order < last)
    cell = which * improves.shape[2] + room[which] - (weights[:, which] * is_last).sum(axis=0)
    flat = improves.reshape(items + 1, -1)
    for k in range(items - 1, -1, -1):
        steps[k] *= flat[k].take(cell)
        cell -= steps[k]
    return as_last[items], which, (steps > 0) | (is_last & (weights[:, which] > 0))


def _columns(
    case: _Instance, which: Ints, taken: Bools, empty: int, compact: Ints, width: int
) -> csr_array:
    """The traced solutions over the compact variables, followed by `empty` closed ones."""
    sizes = np.diff(case.first, append=len(case.base))[which]
    position, begin = ranges(case.first[which], sizes), np.cumsum(sizes) - sizes
    values = case.base[position]
    item, solution = np.nonzero(taken)
    part = which[solution]
    entry = begin[solution] + case.item_variable[item, part] - case.first[part]
    np.add.at(values, entry, case.item_step[item, part])
    nonzero = np.flatnonzero(values)
    indptr = np.append(np.searchsorted(nonzero, begin), np.full(empty + 1, len(nonzero)))
    indices = compact[case.variables[position[nonzero]]]
    return csr_array((values[nonzero], indices, indptr), shape=(len(which) + empty, width))


def _leave_one_out(case: _Instance, forward: Floats) -> tuple[Ints, Floats, Floats]:
    """Each item's variable, with the best profit without the item and with it."""
    weights, profits, width = case.item_weight, case.item_profit, forward.shape[2]
    backward = best_profits(weights[::-1], profits[::-1], width - 1)
    item, part = np.nonzero(profits)
    before = forward[item, part]
    after = backward[len(weights) - 1 - item, part]

    def best(room: Ints) -> Floats:
        rest = room[:, None] - np.arange(width)
        total = before + np.take_along_axis(after, np.maximum(rest, 0), axis=1)
        return np.where(rest >= 0, total, -np.inf).max(axis=1)

    within = best(case.room[part] - weights[item, part]) + profits[item, part]
    return case.item_variable[item, part], best(case.room[part]), within
