"""The arrays that the dense master's kernels work on.

Every row that the search may ever need is in one table: the linking rows, a convexity row per
group, the *counts* on which it branches, and then the block rows that pricing leaves out and the
cuts. Only the first two kinds are always in the LP; the others enter when they are violated.
A master-only variable is a group of its own, with one column and no convexity row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dw.kernels.bundle import Bundle
from pyomo_dw.model.problem import Bools, Floats, Ints

# A variable of the LP is a row of `basic` or `nonbasic`. Its name is a place in `points`, or -1
# less the number of the row whose value it is. A row may leave its range at a price, and `SIDE`
# is -1 or 1 while it is below or above. `REDUCED` is the reduced cost of a nonbasic variable.
NAME, VALUE, LOW, HIGH, COST, IS_ELASTIC, SIDE, REDUCED = range(8)
FIELDS = 8
IDLE_COLUMNS = 2  # per row: those that stay in the LP though not in its basis

PRICE, PRUNED, SOLVED, STUCK = range(4)  # what a round ends with; the first asks for another

SCALARS = np.dtype(
    [
        ("rows", np.int64),  # in the LP
        ("columns", np.int64),  # as many as there are nonbasic variables
        ("first_block", np.int64),  # the groups before it are master-only variables
        ("first_convexity", np.int64),  # this and the next two are rows of the table
        ("first_count", np.int64),
        ("first_cut", np.int64),
        ("unused", np.int64),  # entries of `Dense.unused`
        ("pivots", np.int64),  # since the tableau was built
        ("steps", np.int64),  # about a tenth of a nanosecond each
        ("rounds", np.int64),  # at this node
        ("most_rounds", np.int64),
        ("is_crowded", np.int64),  # a violated count found no room in the LP
        ("offset", float),
        ("penalty", float),  # per unit by which a scaled row is violated
        ("most_penalty", float),
        ("value", float),  # of the LP
        ("bound", float),  # proved by the centre, here or in an ancestor
        ("cutoff", float),
        ("precision", float),  # the share of the room below the cutoff that may stay unproved
        ("smoothing", float),  # the centre's weight in the prices, as asked for
        ("weight", float),  # and as it is in the round in hand
    ]
)


@dataclass(frozen=True, eq=False)
class Dense(Bundle):
    now: Any  # a record of `SCALARS`

    # Per group, and per variable
    start: Ints
    members: Floats
    first_binary: Ints  # the first counts are the groups' binaries, each summed over the members
    binaries: Ints
    cost: Floats
    reduced: Floats
    table: Floats  # as in `Programs.run`
    optima: Floats
    is_short: Bools  # it has lost a column of the basis to the counts' bounds, or has none
    totals: Floats

    # Per row of the table
    first: Ints  # [row, group]: where its entries in the group begin
    index: Ints
    entries: Floats
    low: Floats
    high: Floats
    activity: Floats
    trial: Floats  # the prices of the round
    centre: Floats  # the best so far
    place: Ints  # among the nonbasic variables, or -1 less that among the basic ones
    is_active: Bools

    # The columns, of which the LP and the open nodes each use a few
    points: Floats
    owner: Ints
    unused: Ints

    # The LP: basic variable i is the sum over j of `tableau[j, i]` times nonbasic variable j
    active: Ints
    tableau: Floats
    basic: Floats
    nonbasic: Floats
    scratch: Floats
    packed: Floats  # basic variables, then the others: name, value, and centre or upper bound
