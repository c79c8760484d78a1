"""Read each block of a reformulation as the items of one knapsack, whole or divisible."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.knapsack import capacity_of
from pyomo_dw.pricing.pricers.packing.recognition import Packing, common_step, recognise
from pyomo_dw.pricing.pricers.setups.recognition import read_knapsacks

_WIDEST = 2**10  # range of a master-only integer that is written in binary
_MOST_RESOURCES = 10  # knapsack rows of a block; with more, a single one says too little
_GRID = 8  # steps per item in the capacity of a surrogate row
_ROUNDING = 1e-12  # relative


@dataclass(frozen=True, eq=False)
class Knapsack:
    """Items that move columns away from their base by a step each."""

    cols: Ints
    step: Floats
    weight: Floats
    capacity: float = 0.0
    whole: bool = True  # its weights
    setup: int = -1  # a column
    # Rows over the items that the knapsack only relaxes: a line of weights, then the capacity.
    resources: Floats = field(default_factory=lambda: np.zeros((0, 1)))
    overtime: float = 0.0  # what opening adds to the column of the last item

    def on(self, cols: Ints) -> Knapsack:
        """From positions in a block to its columns."""
        setup = -1 if self.setup < 0 else int(cols[self.setup])
        return replace(self, cols=cols[self.cols], setup=setup)


def binary_knapsacks(form: Reformulation, base: Floats, clock: Clock) -> list[Knapsack] | None:
    """Every block, twins included. `base` is moved to their lightest points."""
    knapsacks: list[Knapsack] = []
    for group, block in zip(form.groups, form.blocks, strict=True):
        clock.check()
        problem = block.problem
        odd = np.flatnonzero(~problem.integer | (problem.upper - problem.lower > 1))
        if len(odd) > 1 or np.isin(odd, block.linked).any():
            return None
        found = (
            _with_overtime(problem, odd[0]) if len(odd) else _binary(recognise(problem), problem)
        )
        if found is None:
            return None
        knapsack, base[group.cols] = found
        knapsacks += map(knapsack.on, group.cols)
    return knapsacks


def _binary(packing: Packing | None, block: Problem) -> tuple[Knapsack, Floats] | None:
    if packing is None or packing.conflicts is not None:
        return None
    lightest = np.where(packing.weights[0] < 0, block.upper, block.lower)
    weights, is_item, setup = packing.weights, block.upper > block.lower, packing.setup
    rooms = packing.capacities if len(weights) > 1 else np.array([capacity_of(packing)])
    rooms = rooms - weights @ lightest
    if setup is not None and not is_item[setup]:
        is_item, setup = is_item & (block.upper[setup] > 0), None
    if rooms.min() < 0 or (setup is not None and lightest.any()):
        return None  # propagation has met a contradiction, or stopped early
    if setup is not None:
        is_item[setup] = False
    is_item &= (np.abs(weights) <= rooms[:, None]).all(axis=0)
    step, sizes = np.where(weights[0] < 0, -1.0, 1.0)[is_item], np.abs(weights[:, is_item])
    cols, setup = np.flatnonzero(is_item), -1 if setup is None else setup
    if len(sizes) == 1:
        return Knapsack(cols, step, sizes[0], rooms[0], packing.whole, setup), lightest
    if len(sizes) > _MOST_RESOURCES or rooms.min() == 0:
        return None
    # The mean share of the capacities, rounded down: a surrogate row (Glover 1968).
    room = float(min(_GRID * len(cols), 1000))
    weight = np.floor((sizes / rooms[:, None]).mean(axis=0) * room)
    return Knapsack(cols, step, weight, room, True, setup, np.c_[sizes, rooms]), lightest


def _with_overtime(block: Problem, col: int) -> tuple[Knapsack, Floats] | None:
    """A knapsack row whose capacity this column extends, and rows that tie items to a set-up.

    The block starts with all the overtime that it can use, and further items give it back.
    """
    column = block.matrix[:, [col]].tocoo()
    if column.nnz != 1 or block.cost[col] < 0 or block.lower[col] != 0:
        return None
    row, entry, cols = column.row[0], column.data[0], np.delete(np.arange(block.n_cols), col)
    side, other = (block.row_lower[row], block.row_upper[row])[:: 1 if entry > 0 else -1]
    rest = block.restrict(np.delete(np.arange(block.n_rows), row), cols)
    packing, terms = (
        recognise(rest),
        np.append(block.matrix[[row]].toarray()[0, cols], side) / -entry,
    )
    if packing is None or packing.weights.any() or np.isfinite(other) or np.isinf(side):
        return None
    if (unit := common_step(terms)) is None or (block.integer[col] and unit % 1):
        return None
    weight, room = np.round(terms[:-1] / unit), np.round(terms[-1] / unit)
    if (setup := packing.setup) is not None:
        if room < 0:
            return None
        room, weight[setup] = room - weight[setup], 0.0
    needed = np.maximum(weight * rest.upper, weight * rest.lower).sum() - room
    most = min(max(needed, 0.0), np.floor(block.upper[col] / unit + 1e-9))
    packing = replace(packing, weights=weight[None], capacities=np.array([room + most]), whole=True)
    if (found := _binary(packing, rest)) is None:
        return None
    items, lots, full = found[0].on(cols), _lots(np.array([most]))[1], most * unit
    knapsack = replace(
        items,
        cols=np.append(items.cols, np.full(len(lots), col)),
        step=np.append(items.step, -unit * lots),
        weight=np.append(items.weight, lots),
        overtime=full * (items.setup >= 0),
    )
    return knapsack, np.insert(found[1], col, full - knapsack.overtime)


def divisible_knapsacks(form: Reformulation, limit: Floats, clock: Clock) -> list[Knapsack] | None:
    """Blocks of flows behind a set-up. `limit` has, per column, the demand that it serves."""
    knapsacks, sizes = [], np.array([(b.problem.n_rows, b.problem.n_cols) for b in form.blocks])
    labels = [np.repeat(np.arange(len(sizes)), counts) for counts in sizes.T]
    blocks = form.problem.restrict(form.block_rows, form.original[len(form.master_only) :])
    fits, *read = read_knapsacks(blocks, *labels)
    if not fits.all():
        return None
    parts = (np.split(values, np.cumsum(sizes[:-1, 1])) for values in read)
    for group, block, size, share in zip(form.groups, form.blocks, *parts, strict=True):
        clock.check()
        problem = block.problem
        setups = np.flatnonzero(problem.integer & (problem.lower < problem.upper))
        is_closed = (problem.upper[problem.integer] == 0).any()
        if is_closed and problem.upper.any():
            return None  # propagation has stopped early
        flows = np.flatnonzero(~problem.integer & (size > 0))
        most, load = size[flows], share[flows]
        for cols in group.cols:
            # An item is a whole demand, even one that the capacity admits only in part.
            demand = limit[cols[flows]]
            reaches = (most >= demand * (1 - _ROUNDING)) | (most * load >= 1 - _ROUNDING)
            step = np.where(reaches & (demand < np.inf), demand, most)
            if np.isinf(step).any():
                return None
            weight = load * step * (load @ step > 1 + _ROUNDING)
            setup = setups[0] if len(setups) else -1
            knapsacks.append(Knapsack(flows, step, weight, 1 + _ROUNDING, False, setup).on(cols))
    return knapsacks


def loose_integers(problem: Problem, cols: Ints) -> Knapsack | None:
    """Master-only integers as one more block, of weightless items."""
    widths = (problem.upper - problem.lower)[cols]
    cols, widths = cols[widths != 0], widths[widths != 0]
    if not (problem.integer[cols] & (widths <= _WIDEST)).all():
        return None
    owner, step = _lots(widths)
    return Knapsack(cols[owner], step, np.zeros(len(owner)))


def _lots(widths: Floats) -> tuple[Ints, Floats]:
    """Each whole number as 1, 2, 4, ... and a rest: the number that a lot is of, and its size."""
    counts = np.frexp(widths)[1]
    owner = np.repeat(np.arange(len(widths)), counts)
    power = 2.0 ** (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner])
    return owner, np.minimum(power, widths[owner] - power + 1)


def steps_of(knapsacks: list[Knapsack], n_cols: int) -> csr_array:
    """What each variable adds to the columns: the items block by block, then the set-ups."""
    setups = np.array([k.setup for k in knapsacks])
    n_items, present = sum(len(k.cols) for k in knapsacks), np.flatnonzero(setups >= 0)
    extended = [b for b, k in enumerate(knapsacks) if k.overtime]
    overtime = [knapsacks[b] for b in extended]
    cols = np.hstack(
        [*(k.cols for k in knapsacks), setups[present], *(k.cols[-1] for k in overtime)]
    )
    steps = np.hstack(
        [*(k.step for k in knapsacks), np.ones(len(present)), *(k.overtime for k in overtime)]
    )
    variables = np.hstack([np.arange(n_items), n_items + present, *(n_items + b for b in extended)])
    return csr_array((steps, (cols, variables)), shape=(n_cols, n_items + len(knapsacks)))
