"""The graph of a two-index routing model: customers that are entered once and left once.

The degree rows do not say which two of them belong to one customer. That is guessed from the
loads or times that travel along the arcs. Nothing rests on the guess: `fleet` checks every row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.structure.networks.incidence import orientation
from pyomo_dw.structure.rows import UnitRows, entry_rows, per_row

DEPOT = -1


class Degrees(NamedTuple):
    """Sets of binaries that sum to one. Each arc is in two of them, or in one at the depot."""

    sets: csr_array
    rows: Ints  # per set: the row that says so, or -1 where conservation of flow implies it


class Clues(NamedTuple):
    """Each says that an arc leaves (sign 1) or enters (-1) the customer of some load or time."""

    owner: Ints
    sign: Floats
    arc: Ints


class Customers(NamedTuple):
    """Per column, its ends if it is an arc; per customer, the sets that leave it and enter it."""

    tail: Ints
    head: Ints
    leaving: Ints
    entering: Ints


def read_degrees(problem: Problem, rows: UnitRows, binary: Bools) -> Degrees | None:
    matrix = problem.matrix
    equations = per_row(np.logical_and, binary[matrix.indices], matrix) & (rows.lower == rows.upper)
    once = np.flatnonzero(equations & rows.plain & (rows.upper == 1))
    balances = np.flatnonzero(equations & rows.signed & (rows.upper == 0))
    if len(once) < 3 or len(balances) > 2 * len(once):
        return None
    sets = matrix[once].astype(bool)
    if np.bincount(sets.indices).max() > 2:
        return None
    known, implied = set(_keys(sets)), []
    sides = vstack([matrix[balances] > 0, matrix[balances] < 0], format="csr")
    keys = _keys(sides)
    for side, key in enumerate(keys):
        if key not in known and keys[side - len(balances)] in known:
            known.add(key)
            implied.append(side)
    sets = vstack([sets, sides[np.array(implied, dtype=int)]], format="csr").astype(float)
    uses = np.bincount(sets.indices)
    if uses.max() != 2:
        return None
    return Degrees(sets, np.append(once, np.full(len(implied), -1)))


def _keys(sets: csr_array) -> list[tuple[int, ...]]:
    cols, edges = sets.indices.tolist(), sets.indptr.tolist()
    return [tuple(cols[a:b]) for a, b in zip(edges, edges[1:], strict=False)]


def read_customers(degrees: Degrees, clues: Clues) -> Customers | None:
    """A set that finds no partner counts as part of the depot: nothing is carried past it."""
    sets = degrees.sets
    if (leaves := _directions(sets, clues)) is None:
        return None
    row, ends = entry_rows(sets), np.full((2, sets.shape[1]), -1)
    ends[(~leaves[row]).astype(int), sets.indices] = row
    told = np.full((2, clues.owner.max() + 1), -1)
    side = (clues.sign < 0).astype(int)
    np.maximum.at(told, (side, clues.owner), ends[side, clues.arc])
    told = told[:, told.min(axis=0) >= 0]
    for k in (0, 1):
        told = told[:, np.unique(told[k], return_index=True)[1]]
    leaving, entering = told
    if len(leaving) < max(2, len(leaves) / 4):
        return None
    customer = np.full(len(leaves) + 1, DEPOT)
    customer[leaving] = customer[entering] = np.arange(len(leaving))
    return Customers(customer[ends[0]], customer[ends[1]], leaving, entering)


def _directions(sets: csr_array, clues: Clues) -> Bools | None:
    """Per set: whether its arcs leave a customer. No arc is in two sets of one direction."""
    count = sets.shape[0]
    colour = orientation(entry_rows(sets), sets.indices, sets.data, count)
    if colour is None:
        return None
    # The arcs that leave one customer lie in one set, which is thus a leaving one.
    labels = 2 * clues.owner + (clues.sign < 0)
    shape = 2 * clues.owner.max() + 2, sets.shape[1]
    met = (csr_array((np.ones(len(labels)), (labels, clues.arc)), shape=shape) @ sets.T).tocoo()
    component = connected_components(sets @ sets.T, directed=False)[1]
    holds_most = 2 * met.data > np.bincount(labels)[met.row]
    weights = met.data * holds_most * (1 - 2 * (met.row % 2))
    votes = np.bincount(component[met.col], weights * colour[met.col], count)
    return colour * np.where(votes[component] < 0, -1, 1) > 0
