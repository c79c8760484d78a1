"""Knapsacks under linking rows as the arrays of the tree, and the way back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.search.lagrangian_tree.arrays import (
    FREE,
    LEAST,
    LEVEL,
    LOWER,
    MOST,
    ROOM,
    UPPER,
    Model,
    Node,
)
from pyomo_dw.search.lagrangian_tree.blocks import (
    Knapsack,
    loose_integers,
    steps_of,
)
from pyomo_dw.search.lagrangian_tree.makespan import Makespan
from pyomo_dw.search.lagrangian_tree.rows import (
    Rows,
    Slacks,
    find_jobs,
    in_whole_numbers,
)
from pyomo_dw.search.lagrangian_tree.setup_rows import cluster_rows, kept_row, with_rejections

_SETUP_PACE = 5.0  # a set-up stands for several jobs, so prices on set-ups must move faster
_SERVED, _FLOWS_PER_SETUP = 0.9, 3  # the share of the flows that must be in jobs; and their number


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
    has_rejections: bool  # whether the last set-ups stand for leaving each job undone
    makespan: Makespan | None = None  # if so, the rows and columns are not the reformulation's

    def solution(self, z: Floats) -> Floats:
        x = self.slacks.complete(self.base + self.steps @ z)
        return x if self.makespan is None else self.makespan.complete(x)

    def values(self, x: Floats) -> Ints:
        """The other way, from the problem's columns. Only 0-1 columns come out right."""
        moved = np.append(x, self.base[len(x) :]) - self.base
        return (moved @ self.steps > 0.5).astype(np.uint8)

    def most_cost(self) -> float:
        """What no solution exceeds, the offset aside."""
        if self.makespan is not None:
            return self.makespan.most - self.offset
        model, state = self.model, self.root.state[:, : len(self.model.largest)]
        rates = np.nan_to_num([model.shortfall, model.excess], posinf=0.0)
        misses = np.maximum([state[LOWER] - state[LEAST], state[MOST] - state[UPPER]], 0.0)
        return float(np.maximum(model.cost, 0.0).sum() + (rates * misses).sum())


def assemble(
    problem: Problem,
    blocks: list[Knapsack],
    base: Floats,
    slacks: Slacks,
    master_only: Ints,
    has_flows: bool,
) -> Translation | None:
    loose = loose_integers(problem, np.setdiff1d(master_only, slacks.cols))
    if loose is None or (has_flows and len(loose.cols)):
        return None
    blocks += [loose] if len(loose.cols) else []

    steps, (block, weight, capacity, has_setup) = steps_of(blocks, problem.n_cols), _arrays(blocks)
    n_items = len(block) - len(blocks)
    rows, scale = in_whole_numbers(slacks.rows(base, steps), n_items * has_flows)
    source, n_jobs = find_jobs(rows, block)
    rows = rows.take(source)
    if any(len(b.resources) for b in blocks):
        rows = rows.followed_by(in_whole_numbers(_resource_rows(blocks), 0)[0])
    if has_flows and not _is_location(rows, n_jobs, n_items, has_setup):
        return None
    is_divisible = has_flows and not _has_whole_flows(rows, n_jobs, weight[:n_items])
    clusters = cluster_rows(rows, n_jobs, block, problem.cost @ steps, has_setup)
    wider = None if has_setup.any() else with_rejections(rows, n_jobs, block, weight, capacity)
    if wider is None:
        rows, kept, sense = kept_row(rows, n_jobs, block, weight, capacity, has_setup)
    else:  # a rejection is the set-up of a block without items
        rows, kept, sense = wider, len(rows.lower), -1.0
        blocks += [Knapsack(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))] * n_jobs
        steps, (block, weight, capacity, _) = steps_of(blocks, problem.n_cols), _arrays(blocks)
    first_cluster = len(rows.lower)
    rows = rows.followed_by(clusters) if len(clusters.lower) else rows
    cost = problem.cost @ steps
    model = _model(rows, n_jobs, kept, sense, cost, weight, block, blocks, is_divisible)
    offset, open_blocks = problem.objective(base), n_items + np.flatnonzero(~has_setup)
    root = _root(rows, capacity, len(cost))
    way_back = source, scale[source], base, steps, slacks
    return Translation(
        model, root, open_blocks, offset, first_cluster, *way_back, wider is not None
    )


def _arrays(blocks: list[Knapsack]) -> tuple[Ints, Floats, Floats, Bools]:
    """Each variable's block and weight; each block's capacity, and whether it has a set-up."""
    numbers = np.arange(len(blocks))
    block = np.append(np.repeat(numbers, [len(b.cols) for b in blocks]), numbers)
    weight = np.hstack([*(b.weight for b in blocks), np.zeros(len(blocks))])
    capacity, setups = np.array([(b.capacity, b.setup) for b in blocks]).T
    return block, weight, capacity, setups >= 0


def _resource_rows(blocks: list[Knapsack]) -> Rows:
    """The rows that a block's knapsack only relaxes are priced like linking rows."""
    lines = [b.resources[:, :-1].reshape(len(b.resources), len(b.cols)) for b in blocks]
    matrix = csr_array(block_diag([*lines, np.zeros((0, len(blocks)))]))
    matrix.eliminate_zeros()
    return Rows.hard(matrix)._replace(upper=np.hstack([b.resources[:, -1] for b in blocks]))


def _is_location(rows: Rows, n_jobs: int, n_items: int, has_setup: Bools) -> bool:
    """Whether flows serve demands, many behind each set-up. A network is for the volume search."""
    is_served = rows.matrix.indptr[n_jobs] >= _SERVED * n_items
    return bool(is_served and has_setup.any() and n_items >= _FLOWS_PER_SETUP * has_setup.sum())


def _has_whole_flows(rows: Rows, n_jobs: int, weight: Floats) -> bool:
    """Without capacities or other rows, each job goes whole to its cheapest open block."""
    lower, others = rows.lower[:n_jobs], rows.matrix[n_jobs:].indices
    is_alone = not weight.any() and (others >= len(weight)).all()
    return bool(is_alone and ((lower <= 0) | (lower == 1)).all())


def _model(
    rows: Rows,
    n_jobs: int,
    kept: int,
    sense: float,
    cost: Floats,
    weight: Floats,
    block: Ints,
    blocks: list[Knapsack],
    is_divisible: bool,
) -> Model:
    matrix, n_rows, n_items = rows.matrix, len(rows.lower), len(cost) - len(blocks)
    by_variable = matrix.tocsc()
    job = np.full(len(cost), n_rows, dtype=np.uint32)
    job[matrix[:n_jobs].indices] = np.repeat(np.arange(n_jobs), np.diff(matrix.indptr)[:n_jobs])
    if kept >= 0:
        weight = weight + matrix[[kept]].toarray()[0]
    kept_sizes = weight[n_items:]
    largest = abs(matrix).max(axis=1).toarray().ravel()
    metric, spacing = _price_scales(matrix, n_jobs, n_items, largest, cost, is_divisible)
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
        metric=metric,
        spacing=spacing,
        n_jobs=n_jobs,
        kept=kept,
        sense=sense,
        is_count=bool(kept >= 0 and rows.is_exact[kept] and np.isin(kept_sizes, (0, 1)).all()),
        is_divisible=is_divisible,
    )


def _price_scales(
    matrix: csr_array, n_jobs: int, n_items: int, largest: Floats, cost: Floats, is_divisible: bool
) -> tuple[Floats, Floats]:
    """`Model.metric` and `Model.spacing`. A price moves the less, the more items it bears on."""
    squares = matrix[:, :n_items].power(2).sum(axis=1)
    typical = matrix.indptr[n_jobs] / n_jobs if n_jobs else matrix.nnz / len(largest)
    reach = np.maximum(squares / max(typical, 1.0), largest**2)
    reach[n_jobs:] /= np.where(squares[n_jobs:] == 0, _SETUP_PACE, 1.0)
    metric, spacing = 1.0 / np.where(reach > 0, reach, 1.0), np.full(len(reach), np.inf)
    if n_jobs:
        starts, lengths = matrix.indptr[:n_jobs], np.diff(matrix.indptr)[:n_jobs]
        costs = cost[matrix[:n_jobs].indices]
        spread = np.add.reduceat(costs, starts) / lengths - np.minimum.reduceat(costs, starts)
        spacing[:n_jobs] = np.where(spread > 0, 2.0 * spread / lengths, np.inf)
        if is_divisible and (spread > 0).all():  # demands may differ by orders of magnitude
            metric[:n_jobs] *= spread / spread.mean()
    return metric, spacing


def _root(rows: Rows, capacity: Floats, n: int) -> Node:
    n_rows = len(rows.lower)
    state = np.zeros((LEVEL + 1, max(n_rows, len(capacity))))
    state[LOWER, :n_rows], state[UPPER, :n_rows] = rows.lower, rows.upper
    state[LEAST, :n_rows] = rows.matrix.minimum(0).sum(axis=1)
    state[MOST, :n_rows] = rows.matrix.maximum(0).sum(axis=1)
    state[ROOM, : len(capacity)] = capacity
    return Node(np.full(n, FREE, dtype=np.uint8), state)
