"""Rewrite a reformulation as 0-1 knapsacks under linking rows, if that is what it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.packing.knapsack import capacity_of, single_knapsack
from pyomo_dw.search.lagrangian_tree.arrays import (
    FREE,
    LEAST,
    LOWER,
    MOST,
    ROOM,
    UPPER,
    Model,
    Node,
)
from pyomo_dw.search.lagrangian_tree.rows import Rows, Slacks, find_jobs, in_whole_numbers
from pyomo_dw.search.lagrangian_tree.setup_rows import cluster_rows, kept_row

_TWINS = 1.5  # blocks per group; beyond it, symmetry would swamp a tree that tells them apart
# No more blocks are fractional than there are linking rows, so with many the LP nearly solves it.
_MANY_BLOCKS, _BLOCKS_PER_ROW = 100, 4
_SETUP_PACE = 5.0  # a set-up stands for several jobs, so prices on set-ups must move faster
_WIDEST = 2**10  # range of a master-only integer that is written in binary


@dataclass(frozen=True, eq=False)
class Translation:
    """The model and its root, and the way back to the reformulation."""

    model: Model
    root: Node  # with no variable fixed yet
    open_blocks: Ints  # their set-ups are stand-ins, and must be fixed at one
    offset: float
    first_cluster: int  # the rows from here on have no sides until branching gives them some
    source: Ints  # per row that is a linking row: which one
    scale: Floats  # and what it was multiplied by
    base: Floats  # the reformulation's columns are `base + steps @ z`, and then the slacks
    steps: csr_array
    slacks: Slacks

    def solution(self, z: Ints) -> Floats:
        return self.slacks.complete(self.base + self.steps @ z.astype(float))

    def values(self, x: Floats) -> Ints:
        """The other way, from the problem's columns. Only 0-1 columns come out right."""
        moved = np.append(x, self.base[len(x) :]) - self.base
        return (moved @ self.steps > 0.5).astype(np.uint8)

    def most_cost(self) -> float:
        """What no solution exceeds, the offset aside."""
        model, state = self.model, self.root.state[:, : len(self.model.largest)]
        rates = np.nan_to_num([model.shortfall, model.excess], posinf=0.0)
        misses = np.maximum([state[LOWER] - state[LEAST], state[MOST] - state[UPPER]], 0.0)
        return float(np.maximum(model.cost, 0.0).sum() + (rates * misses).sum())


@dataclass(eq=False)
class _Block:
    """Items that move columns away from their base by a step each."""

    cols: Ints
    step: Floats
    weight: Floats
    capacity: float = 0.0
    whole: bool = True
    setup: int = -1  # a column


def translate(form: Reformulation, clock: Clock) -> Translation | None:
    problem = form.problem
    if problem.nonlinear is not None or not 2 <= form.n_blocks <= _TWINS * len(form.groups):
        return None
    if not len(form.linking_rows) or (problem.lower > problem.upper).any():
        return None
    if form.n_blocks > max(_MANY_BLOCKS, _BLOCKS_PER_ROW * len(form.linking_rows)):
        return None
    base = problem.lower.copy()
    blocks = _knapsacks(form, base, clock)
    if blocks is None:
        return None
    slacks = Slacks(problem, form.linking_rows, form.demand.tight, form.master_only)
    loose = _loose_integers(form, np.setdiff1d(form.master_only, slacks.cols))
    if loose is None:
        return None
    blocks += [loose] if len(loose.cols) else []

    sizes, setups = [len(b.cols) for b in blocks], np.array([b.setup for b in blocks])
    n_items, has_setup = sum(sizes), setups >= 0
    entries = (
        np.hstack([*(b.step for b in blocks), np.ones(has_setup.sum())]),
        (
            np.hstack([*(b.cols for b in blocks), setups[has_setup]]),
            np.append(np.arange(n_items), n_items + np.flatnonzero(has_setup)),
        ),
    )
    steps = csr_array(entries, shape=(problem.n_cols, n_items + len(blocks)))
    block = np.append(np.repeat(np.arange(len(blocks)), sizes), np.arange(len(blocks)))
    weight = np.hstack([*(b.weight for b in blocks), np.zeros(len(blocks))])
    capacity = np.array([b.capacity for b in blocks])
    cost = problem.cost @ steps

    rows, scale = in_whole_numbers(slacks.rows(base, steps))
    order, n_jobs = find_jobs(rows, block)
    rows = rows.take(order)
    rows, kept, sense = kept_row(rows, n_jobs, block, weight, capacity, has_setup)
    first_cluster = len(rows.lower)
    rows = rows.followed_by(cluster_rows(rows, n_jobs, block, cost, has_setup))
    model = _model(rows, n_jobs, kept, sense, cost, weight, block, blocks)
    offset, open_blocks = problem.objective(base), n_items + np.flatnonzero(~has_setup)
    root = _root(rows, capacity, len(cost))
    return Translation(
        model, root, open_blocks, offset, first_cluster, order, scale[order], base, steps, slacks
    )


def _knapsacks(form: Reformulation, base: Floats, clock: Clock) -> list[_Block] | None:
    """Every block, twins included. `base` is moved to their lightest points."""
    blocks = []
    for group, block in zip(form.groups, form.blocks, strict=True):
        clock.check()
        lower, upper = block.problem.lower, block.problem.upper
        packing = single_knapsack(block.problem) if (upper - lower <= 1).all() else None
        if packing is None:
            return None
        weight, is_item, setup = packing.weights[0], upper > lower, packing.setup
        lightest = np.where(weight < 0, upper, lower)
        room = capacity_of(packing) - float(weight @ lightest)
        if setup is not None and not is_item[setup]:
            is_item, setup = is_item & (upper[setup] > 0), None
        if room < 0 or (setup is not None and lightest.any()):
            return None  # propagation has met a contradiction, or stopped early
        if setup is not None:
            is_item[setup] = False
        is_item &= np.abs(weight) <= room
        step, size = np.where(weight < 0, -1.0, 1.0)[is_item], np.abs(weight[is_item])
        for cols in group.cols:
            base[cols] = lightest
            column = -1 if setup is None else int(cols[setup])
            blocks.append(_Block(cols[is_item], step, size, room, packing.whole, column))
    return blocks


def _loose_integers(form: Reformulation, cols: Ints) -> _Block | None:
    """Master-only integers as one more block, of weightless items worth 1, 2, 4, ... and a rest."""
    widths = (form.problem.upper - form.problem.lower)[cols]
    cols, widths = cols[widths != 0], widths[widths != 0]
    if not (form.problem.integer[cols] & (widths <= _WIDEST)).all():
        return None
    lots = np.frexp(widths)[1]
    owner = np.repeat(np.arange(len(cols)), lots)
    power = 2.0 ** (np.arange(len(owner)) - (np.cumsum(lots) - lots)[owner])
    step = np.minimum(power, widths[owner] - power + 1)
    return _Block(cols[owner], step, np.zeros(len(owner)))


def _model(
    rows: Rows,
    n_jobs: int,
    kept: int,
    sense: float,
    cost: Floats,
    weight: Floats,
    block: Ints,
    blocks: list[_Block],
) -> Model:
    matrix, n_rows, n_items = rows.matrix, len(rows.lower), len(cost) - len(blocks)
    by_variable, sizes = matrix.tocsc(), abs(matrix)
    job = np.full(len(cost), n_rows, dtype=np.uint32)
    job[matrix[:n_jobs].indices] = np.repeat(np.arange(n_jobs), np.diff(matrix.indptr)[:n_jobs])
    if kept >= 0:
        weight = weight + matrix[[kept]].toarray()[0]
    kept_sizes = weight[n_items:]
    largest = sizes.max(axis=1).toarray().ravel()
    # A price moves the less, the more items it bears on.
    typical = matrix.indptr[n_jobs] / n_jobs if n_jobs else matrix.nnz / n_rows
    reach = np.maximum(sizes[:, :n_items].power(2).sum(axis=1) / max(typical, 1.0), largest**2)
    reach[n_jobs:] /= np.where(sizes[n_jobs:, :n_items].sum(axis=1) == 0, _SETUP_PACE, 1.0)
    return Model(
        cost=cost,
        weight=weight,
        block=block.astype(np.uint32),
        job=job,
        start=np.cumsum([0, *(len(b.cols) for b in blocks)], dtype=np.int64),
        whole=np.array([*(b.whole for b in blocks), (kept_sizes == np.round(kept_sizes)).all()]),
        row_start=matrix.indptr.astype(np.uint32),
        row_variable=matrix.indices.astype(np.uint32),
        row_entry=matrix.data,
        column_start=by_variable.indptr.astype(np.uint32),
        column_row=by_variable.indices.astype(np.uint32),
        column_entry=by_variable.data,
        shortfall=rows.shortfall,
        excess=rows.excess,
        largest=largest,
        metric=1.0 / np.where(reach > 0, reach, 1.0),
        n_jobs=n_jobs,
        kept=kept,
        sense=sense,
        is_count=bool(kept >= 0 and rows.is_exact[kept] and np.isin(kept_sizes, (0, 1)).all()),
    )


def _root(rows: Rows, capacity: Floats, n: int) -> Node:
    n_rows = len(rows.lower)
    state = np.zeros((ROOM + 1, max(n_rows, len(capacity))))
    state[LOWER, :n_rows], state[UPPER, :n_rows] = rows.lower, rows.upper
    state[LEAST, :n_rows] = rows.matrix.minimum(0).sum(axis=1)
    state[MOST, :n_rows] = rows.matrix.maximum(0).sum(axis=1)
    state[ROOM, : len(capacity)] = capacity
    return Node(np.full(n, FREE, dtype=np.uint8), state)
