"""The most profitable sets of items under conflicts and knapsack rows.

A depth-first search over bit sets. Its bounds are a knapsack table and the LP bound over the items
still open (Sadykov and Vanderbeck, 2013), and a cover by cliques. Several rows are bounded through
their surrogate row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call, stop_flag
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing import search_kernels as kernels
from pyomo_dw.pricing.pricers.packing.items import Items

_STEP = 1e-8  # seconds
_CELL = 4e-10  # seconds per entry of the table
_MOVE = 3e-9  # seconds per item, for a move of the tabu search
_LEVELS = 128  # into which a row's room is divided, to drop at once the items that do not fit
_MOST_DENSE = 1_000_000  # entries of points that are spelled out at once
_RING = 3  # the last improvements of a search that are kept as columns
_AROUND = 3e-5  # seconds of work for the best set around one item
_MOST_MISSES = 12  # items in a row without a set, after which the others are presumed alike


class Arrays(NamedTuple):
    """The items in the order of the search. Row 0 of the weights is the lead row."""

    profit: Floats
    weight: Floats  # items by rows
    clashes: Ints
    has_clashes: bool
    light: Ints  # per row and level of room: the items that may fit
    odd: Ints  # per item: the subset rows that hold it an odd number of times
    penalty: Floats
    table: Floats
    scale: Floats  # from room to the table's cells, and then to each row's levels


class Stack(NamedTuple):
    """Per depth of the search, but for the last two, which are scratch space."""

    open: Ints  # the items that may still be added
    todo: Ints  # those of them to branch on
    parity: Ints
    room: Floats
    value: Floats
    path: Ints
    rest: Floats
    work: Ints


class Found(NamedTuple):
    sets: Ints
    earned: Floats


class Search:
    """Collects sets that earn more than `floor`. `best` is the most that one is known to earn."""

    def __init__(self, items: Items, floor: float, clock: Clock) -> None:
        self._items, self._floor, self._clock = items, floor, clock
        self.best, self.work = floor, 0.0
        self._sets: list[Ints] = []
        weights, room = _with_lead_row(items, clock)
        self.is_stable_set = not len(room)
        gains = np.maximum(items.profit, 0.0)
        key = -gains if self.is_stable_set else -gains / (weights[0] + 1e-30 * room[0])
        self._order = order = np.argsort(key, kind="stable")
        profit, weights, size = items.profit[order], weights[:, order], len(order)
        clashes, levels = _bit_sets(items.conflicts(order)), (_LEVELS - 1) / room
        light = (weights * levels[:, None]).astype(int)[:, None] <= np.arange(_LEVELS)[:, None]
        self._arrays = Arrays(
            profit,
            weights.T.copy(),
            clashes,
            bool(clashes.any()),
            _bit_sets(light),
            _bit_sets(items.odd[order]),
            items.penalty,
            np.zeros((0, 1)),
            np.append(0.0, levels),
        )
        self._stack = _stack(size, clashes.shape[1], room, _bit_sets(items.odd_in_base))
        self._useful = _bit_sets(profit > 0)

    def tabulate(self, entries: int) -> bool:
        """Work out a knapsack table of at most this size. Says whether it is a finer one."""
        arrays = self._arrays
        if self.is_stable_set:
            return False
        room, width = self._stack.room[0, 0], entries // (len(self._order) + 1) + 1
        is_exact = self._items.merged.packing.whole and room <= width
        scale = 1.0 if is_exact else width / room
        if scale <= arrays.scale[0]:
            return False
        table = np.empty((len(self._order) + 1, int(room * scale + 1e-6) + 1))
        cells = (arrays.weight[:, 0] * scale).astype(np.int64)  # rounding down relaxes the row
        call(self._clock, kernels.fill_table, arrays.profit, cells, arrays.clashes, table)
        arrays.scale[0] = scale
        self._arrays = arrays._replace(table=table)
        self.work += _CELL * table.size
        return True

    def bound(self) -> float:
        """The most that any set can earn, without a search; and no less than `best`."""
        arrays = self._arrays
        most = arrays.profit.clip(0).sum() if self.is_stable_set else arrays.table[0, -1]
        return max(float(most), self.best)

    def improve(self, seconds: float, gap: float = 0.0) -> bool:
        """Search for that much work. Says whether no set can earn more than `best + gap`."""
        found = self._found(_RING)
        count, is_done = self._explore(self._useful, found, -1, self.best + gap, gap, seconds)
        if count:
            self.best = float(found.earned[:count].max())
            self._sets.extend(found.sets[np.argsort(-found.earned[:count])])
        return is_done

    def walk(self, seconds: float, most: int, seed: int) -> None:
        """Add up to `most` stable sets from a tabu search."""
        from pyomo_dw.pricing.pricers.packing.tabu_kernels import walk

        profit, clashes, found = self._arrays.profit, self._arrays.clashes, self._found(most)
        size, floor = int(np.count_nonzero(profit > 0)), self._floor + 1e-9
        if not size or len(self._arrays.penalty):  # it knows nothing of subset rows
            return
        found.earned[:] = floor
        call(self._clock, walk, profit, clashes, size, int(seconds / (_MOVE * size)), seed, found)
        better = np.flatnonzero(found.earned > floor)
        self._sets.extend(found.sets[better])
        self.best = float(found.earned[better].max(initial=self.best))
        self.work += seconds

    def diversify(self, most: int) -> None:
        """Add a good set around each item that is in none yet, if possible of such items alone.

        Columns that complement each other save many rounds where the master covers the items.
        """
        found, profit, misses = self._found(1), self._arrays.profit, 0
        seeds = np.argsort(-profit, kind="stable")[: np.count_nonzero(profit > 0)].tolist()
        unused = self._useful & ~self._sets[0]
        for seed in seeds:
            if len(self._sets) >= most or misses == _MOST_MISSES:
                return
            if unused.item(seed >> 6) >> (seed & 63) & 1:
                misses += 1
                for allowed in (unused, self._useful):
                    if self._explore(allowed, found, seed, self._floor, 0.0, _AROUND)[0]:
                        self._sets.append(found.sets[0].copy())
                        unused, misses = unused & ~found.sets[0], 0
                        break

    def points(self) -> Floats:
        """The sets found, filled up with items that cost nothing, as points of the block."""
        arrays = self._arrays
        sets = np.array(self._sets, dtype=np.int64).reshape(-1, arrays.clashes.shape[1])
        spare = np.flatnonzero((arrays.profit == 0) & ~arrays.odd.any(axis=1))
        if len(sets) and len(spare):
            room = self._stack.room[0]
            call(self._clock, kernels.saturate, sets, spare, arrays.weight, room, arrays.clashes)
        return self._as_points(sets)

    def all_points(self, most: int, seconds: float) -> csr_array | None:
        """The points of all sets above the floor; None if they are too many, or take too long."""
        found, every = self._found(most + 1), _bit_sets(np.ones(len(self._order), dtype=bool))
        count, is_done = self._explore(every, found, -1, self._floor, -1.0, seconds)
        if not is_done or count > most:
            return None
        lots = np.array_split(found.sets[:count], 1 + count * len(self._items.base) // _MOST_DENSE)
        return vstack([csr_array(self._as_points(sets)) for sets in lots], "csr")

    def _as_points(self, sets: Ints) -> Floats:
        bits = np.unpackbits(sets.view(np.uint8), axis=1, count=len(self._order), bitorder="little")
        return self._items.points(self._order, bits.view(bool))

    def _found(self, size: int) -> Found:
        return Found(np.empty((size, len(self._useful)), dtype=np.int64), np.empty(size))

    def _explore(
        self, allowed: Ints, found: Found, seed: int, floor: float, gap: float, seconds: float
    ) -> tuple[int, bool]:
        clock = self._clock
        most = int(min(seconds, clock.remaining()) / _STEP)
        self._stack.open[0] = allowed
        limits = float(floor), float(gap), most, stop_flag(clock)
        count, steps = call(clock, kernels.explore, self._arrays, self._stack, found, seed, *limits)
        self.work += 1e-5 + _STEP * steps
        return count, steps <= most


def _bit_sets(members: Bools) -> Ints:
    """The last axis as 64-bit words, of which there is one at least."""
    packed = np.packbits(members, axis=-1, bitorder="little")
    words = np.zeros((*packed.shape[:-1], max(-(-packed.shape[-1] // 8), 1)), dtype=np.int64)
    words.view(np.uint8)[..., : packed.shape[-1]] = packed
    return words


def _stack(size: int, words: int, room: Floats, parity: Ints) -> Stack:
    def per_depth(width: int, dtype: type = np.int64) -> np.ndarray:
        return np.empty((size + 2, width), dtype=dtype)

    stack = Stack(
        per_depth(words),
        per_depth(words),
        per_depth(len(parity)),
        per_depth(len(room), float),
        np.zeros(size + 2),
        np.empty(size + 2, dtype=np.int64),
        np.empty(size),
        np.empty((3, words), dtype=np.int64),
    )
    stack.parity[0], stack.room[0] = parity, room
    return stack


def _with_lead_row(items: Items, clock: Clock) -> tuple[Floats, Floats]:
    """The rows and their room. Several come after the weighted sum that bounds them best."""
    if len(items.room) <= 1:
        return items.weights, items.room
    from pyomo_dw.pricing.pricers.packing.surrogate_kernels import surrogate

    shares = np.ascontiguousarray(items.weights / items.room[:, None])
    lead = shares.mean(axis=0) + 1e-30
    call(clock, surrogate, shares, items.profit, np.argsort(-items.profit / lead), lead)
    return np.vstack([lead, items.weights]), np.append(1.0 + 1e-11, items.room)
