"""The arrays of a model whose blocks are continuous knapsacks behind set-ups."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.sparse import csc_array

from pyomo_dw.kernels.bundle import Bundle
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.general.mip.state import Sparse


@dataclass(frozen=True, eq=False)
class Flows(Bundle):
    """By arc, each scaled to lie between 0 and 1. A missing entry is a zero in a spare row."""

    start: Ints  # per arc, and one past the last
    cost: Floats
    rows: Ints  # two linking rows each
    entries: Floats
    weight: Floats  # in the arc's capacity, which is 1


@dataclass(frozen=True, eq=False)
class Links(Bundle):
    """The linking rows, and a spare one."""

    lower: Floats
    upper: Floats
    least: Floats  # price
    most: Floats
    metric: Floats  # how far the price moves per unit of violation
    fixed: Floats  # per arc: the cost of its set-up
    setups: Sparse  # per arc: that variable's entries


@dataclass(frozen=True, eq=False)
class Workspace(Bundle):
    # Per flow of one arc that gains
    index: Ints
    gain: Floats
    ratio: Floats
    undecided: Floats  # rows: ratio and weight
    # What the cheapest points amount to
    activity: Floats  # per linking row
    values: Floats  # per arc: a bound on its cost if it is open
    opened: Floats
    trial: Floats  # prices


@dataclass(frozen=True, eq=False)
class Design:
    """An *arc* is a block, or a master-only variable. One without a set-up is always open."""

    flows: Flows
    links: Links
    rows: Ints  # the linking rows of the problem
    setup_cols: Ints  # per arc: its column of the problem, or -1
    flow_cols: Ints
    arc: Ints  # per flow
    size: Floats  # per flow: its column's value when it is 1
    slack_cols: Ints  # unbounded, and in a single linking row
    slacks: csc_array
    lower: Floats  # per arc: the bounds of its set-up
    upper: Floats
