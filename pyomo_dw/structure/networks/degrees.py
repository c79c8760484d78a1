"""The degree rows of a two-index routing model: sets of arcs of which one at most is used.

A customer that must be visited has `sum(arcs) == 1`. An optional one has `sum(arcs) <= 1`, or
`sum(arcs) == visit`. Conservation of flow may stand for one of a customer's two rows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Ints, Problem
from pyomo_dw.structure.rows import UnitRows, appended, per_row, selection

REQUIRED = -1
_CONNECTED = 0.6  # of optional sets must share a graph; in a three-index model each vehicle has one

_Key = tuple[int, ...]  # a set's columns


class Degrees(NamedTuple):
    """Each arc is in two of the sets, or in one at the depot."""

    problem: Problem  # with a row for each set that had only a bound or a visit variable
    sets: csr_array
    rows: Ints  # per set: the row that limits it, or -1 where conservation of flow does
    ties: Ints  # per set: REQUIRED, or a number shared by sets of equal sum; a column is that sum


def read_degrees(problem: Problem, rows: UnitRows, binary: Bools) -> Degrees | None:
    matrix = problem.matrix
    on_binaries = per_row(np.logical_and, binary[matrix.indices], matrix)
    limits = on_binaries & rows.plain & (rows.upper == 1)
    once, capped = (np.flatnonzero(limits & on) for on in (rows.lower == 1, rows.lower < 1))
    required = matrix[once].astype(bool)
    if np.bincount(required.indices, minlength=1).max() > 2:
        return None
    balances = matrix[on_binaries & rows.signed & (rows.lower == 0) & (rows.upper == 0)]
    sides = vstack([balances > 0, balances < 0], format="csr")
    named, visits = _named(sides, required)
    # Presolve turns the degree row of a customer's only arc into a bound. These get it back.
    said = np.r_[required[np.diff(required.indptr) == 1].indices, visits]
    forced = np.setdiff1d(np.flatnonzero(binary & (problem.lower == 1)), said)
    count = len(once) + len(capped) + len(forced) + len(visits)
    if count < 3 or balances.shape[0] > 2 * count:
        return None

    new = vstack([selection(forced, problem.n_cols), sides[named]], format="csr")
    sets = vstack([required, new], format="csr")
    ties = np.r_[np.full(len(once) + len(forced), REQUIRED), visits]
    is_open = problem.upper > 0  # a shut loop is in a degree row, but cancels in a balance
    caps = dict(zip(_keys(matrix[capped], is_open), capped.tolist(), strict=True))
    added, their_rows, their_ties = _balanced(sides, sets, ties, caps, is_open)
    sets, ties = vstack([sets, sides[added]], format="csr"), np.r_[ties, their_ties]
    if len(ties) < 3 or np.bincount(sets.indices).max() != 2:
        return None
    if ties.max() != REQUIRED:
        component = connected_components(sets @ sets.T, directed=False)[1]
        if np.bincount(component).max() < _CONNECTED * len(ties):
            return None
    numbers = np.r_[once, problem.n_rows + np.arange(new.shape[0]), their_rows]
    bounded, lower = np.r_[forced, visits], problem.lower.copy()
    problem = appended(problem, new, lower[bounded], problem.upper[bounded])
    lower[visits] = 0.0  # their new rows say it
    return Degrees(replace(problem, lower=lower), sets, numbers, ties)


def _named(sides: csr_array, required: csr_array) -> tuple[Ints, Ints]:
    """The sides of balances that equal a visit variable, which is in no sum; and those columns."""
    lengths = np.diff(sides.indptr)
    in_sums = np.r_[sides[lengths > 1].indices, required.indices]
    lone = np.flatnonzero(lengths == 1)
    lone = lone[~np.isin(sides.indices[sides.indptr[lone]], in_sums)]
    opposite = (lone + len(lengths) // 2) % max(len(lengths), 1)
    is_sum = ~np.isin(opposite, lone)
    return opposite[is_sum], sides.indices[sides.indptr[lone[is_sum]]]


def _balanced(
    sides: csr_array, sets: csr_array, ties: Ints, caps: dict[_Key, int], is_open: Bools
) -> Ints:
    """More sets: sides of balances with a cap, or opposite a set. Their numbers, rows and ties."""
    known, keys = dict(zip(_keys(sets, is_open), ties.tolist(), strict=True)), _keys(sides, is_open)
    visits, found = {(col,) for col in ties.tolist()}, []
    for side in [*range(len(keys))] * 2:  # the second time round for those opposite a capped one
        key, opposite = keys[side], keys[side - len(keys) // 2]
        if key not in known and key not in visits and (opposite in known or key in caps):
            known[key] = known.get(opposite, sides.shape[1] + side)
            found.append((side, -1 if opposite in known else caps[key], known[key]))
    return np.array(found, dtype=int).reshape(-1, 3).T


def _keys(sets: csr_array, is_open: Bools) -> list[_Key]:
    kept = is_open[sets.indices]
    cols, edges = sets.indices[kept].tolist(), np.r_[0, np.cumsum(kept)][sets.indptr].tolist()
    return [tuple(cols[a:b]) for a, b in zip(edges, edges[1:], strict=False)]
