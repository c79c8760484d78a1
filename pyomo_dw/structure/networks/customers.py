"""The graph of a two-index routing model: customers that are entered and left once at most.

The degree rows do not say which two of them belong to one customer. That is guessed from the
loads or times that travel along the arcs. Nothing rests on the guess: `fleet` checks every row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.structure.networks.degrees import Degrees
from pyomo_dw.structure.networks.incidence import orientation
from pyomo_dw.structure.networks.sides import Sides
from pyomo_dw.structure.rows import entry_rows, per_row

DEPOT = -1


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


def level_clues(sides: Sides, arcs: Bools, levels: Bools) -> Clues:
    """The arc with the largest coefficient makes a row bind, and levels rise along it."""
    matrix, limit = sides.among(sides.entries(levels) > 0)
    row, weight = entry_rows(matrix), np.where(arcs[matrix.indices], matrix.data, 0.0)
    heaviest = per_row(np.maximum, weight, matrix)
    largest = (weight > 0) & (weight == heaviest[row])
    arc = per_row(np.maximum, np.where(largest, matrix.indices, -1), matrix)[row]
    kept = levels[matrix.indices] & (arc >= 0)
    # Of two rows that make a rise exact, the one that limits it points the wrong way.
    pair, rises = matrix.indices.astype(np.int64) * len(arcs) + arc, (limit < heaviest)[row]
    kept &= rises | ~np.isin(pair, pair[kept & rises])
    return Clues(matrix.indices[kept], np.sign(matrix.data[kept]), arc[kept])


def flow_clues(problem: Problem, switch: Ints) -> Clues:
    """A customer's balance of flows, read as a delivery."""
    matrix, row = problem.matrix, entry_rows(problem.matrix)
    is_flow = switch[matrix.indices] >= 0
    side = np.where(np.isfinite(problem.row_upper), problem.row_upper, problem.row_lower)
    delivers = np.sign(side - per_row(np.add, np.where(is_flow, 0.0, matrix.data), matrix))
    entering = is_flow & (matrix.data * delivers[row] > 0)
    mixed = per_row(np.logical_or, entering, matrix)
    mixed &= per_row(np.logical_or, is_flow & ~entering, matrix)
    kept = is_flow & (mixed & (delivers != 0))[row]
    return Clues(row[kept], np.where(entering[kept], -1.0, 1.0), switch[matrix.indices[kept]])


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
    leaving, entering = told[:, degrees.ties[told[0]] == degrees.ties[told[1]]]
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
