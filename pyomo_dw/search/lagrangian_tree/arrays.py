"""What the kernels of the Lagrangian tree work on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints

FREE = 2  # in `Node.value`, beside 0 and 1
# The lines of `Node.state`. ROOM has an entry per block, those before it one per row.
# LEVEL begins with the objective value that the rooms allow, where that is a makespan.
PRICE, LOWER, UPPER, LEAST, MOST, ROOM, LEVEL = range(7)


class Model(NamedTuple):
    """Variables from 0 to 1 under linking rows: items block by block, then each block's set-up.

    The first rows are *jobs*: they have no variable in common, and at most one of a job's
    variables, which lie in different blocks, may be one.
    """

    # Per variable:
    cost: Floats
    weight: Floats  # of an item in its block; of a set-up in the row `kept`
    block: Ints
    job: Ints  # the number of rows, if it has none
    # Per block:
    start: Ints  # its first item; and one past the last
    whole: Bools  # whether its weights are whole numbers; and the same for the row `kept`
    # The linking rows, by row and by variable:
    row_start: Ints
    row_variable: Ints
    row_entry: Floats
    column_start: Ints
    column_row: Ints
    column_entry: Floats
    # Per row:
    shortfall: Floats  # the cost of a unit below its lower side; infinite if that is not allowed
    excess: Floats  # likewise above its upper side
    largest: Floats  # entry
    metric: Floats  # scales the steps of its price
    spacing: Floats  # of a job: the mean step from one of its costs to the next; else infinite
    n_jobs: int
    kept: int  # a row over the set-ups that the subproblem obeys, or -1
    sense: float  # 1 if it obeys that row's upper side, -1 if the lower
    is_count: bool  # whether that row gives the exact number of set-ups
    is_divisible: bool  # whether items may be taken in part. They are then fixed only by closing


class Node(NamedTuple):
    value: Ints  # per variable
    state: Floats

    def copy(self) -> Node:
        return Node(self.value.copy(), self.state.copy())


class Subproblem(NamedTuple):
    """Free variables of one node, in the model's order. They are numbered as its `Items`."""

    counts: Ints  # of blocks that may open, free items, free variables and side entries
    # Per free variable:
    variable: Ints
    cost: Floats
    job: Ints
    x: Floats  # the subproblem's last solution
    share: Floats  # the mean of its solutions
    rise: Floats  # two lines: what a value of 0, and of 1, adds to the bound at least
    # Per block that may open:
    block: Ints
    first: Ints  # its first free item; and one past the last
    setup: Ints  # its set-up among the free variables, or -1 if it is open
    profit: Floats  # of its knapsack; then of that over the set-ups; and last, a set-up's bonus
    # Per entry of a free variable in a row that is no job and can still bind:
    side_variable: Ints
    side_row: Ints
    side_entry: Floats
    rows: Floats  # lines of one number per row, named by the kernels that use them
    queue: Ints  # for propagation
    found: Floats  # per variable of the model: the best solution met


def allocate_subproblem(model: Model) -> Subproblem:
    n, blocks, rows = len(model.cost), len(model.start), len(model.largest)
    entries = len(model.row_entry)
    return Subproblem(
        counts=np.zeros(4, dtype=np.int64),
        variable=np.zeros(n, dtype=np.uint32),
        cost=np.zeros(n + 1),
        job=np.zeros(n, dtype=np.uint32),
        x=np.zeros(n),
        share=np.zeros(n),
        rise=np.zeros((2, n)),
        block=np.zeros(blocks, dtype=np.int64),
        first=np.zeros(blocks, dtype=np.int64),
        setup=np.zeros(blocks, dtype=np.int64),
        profit=np.zeros(blocks + 1),
        side_variable=np.zeros(entries, dtype=np.uint32),
        side_row=np.zeros(entries, dtype=np.uint32),
        side_entry=np.zeros(entries),
        rows=np.zeros((12, rows + 1)),
        queue=np.zeros(n + 2 * rows + 1, dtype=np.uint32),
        found=np.zeros(n),
    )
