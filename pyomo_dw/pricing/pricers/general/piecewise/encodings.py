"""Find the binaries that only say which weights may be positive, and the set that they encode.

A *bit* is a binary without cost whose rows hold only binaries, or else are *gates*: they bound a
sum of weights from above. The feasible values of a family of bits are listed, each with the weights
that it leaves open. Weights that are always open together share a position. If no value opens more
than two positions, and those pairs form paths, the bits say no more than SOS2 does along them.
That covers logarithmic codes, a binary per segment and ordered binaries alike.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.structure.region import ranges

_MOST_CODES = 2_048
_FEW_BITS = 7  # all their values are tried at once
_MOST_SWITCHES = 2
_LEAST_POSITIONS = 3
_MOST_CELLS = 4_000_000  # of a dense table
_SHUT = 1e-12  # the room that a gate leaves, relative to its entries


@dataclass(frozen=True, eq=False)
class Encoding:
    bits: Ints
    switches: Ints  # other binaries in the bits' rows
    rows: Ints
    codes: Floats  # a row for each feasible value of the bits and then the switches
    opens: Bools  # per code and position
    weights: Ints
    position: Ints  # per weight
    most: Floats  # per weight: the upper bound that its gates imply

    def allowed(self, lower: Floats, upper: Floats) -> Bools:
        """Per code: whether it lies within the bounds."""
        cols = np.append(self.bits, self.switches)
        return ((self.codes >= lower[cols] - 0.5) & (self.codes <= upper[cols] + 0.5)).all(axis=1)

    def fill(self, x: Floats, lower: Floats, upper: Floats) -> None:
        """Give the bits the values that suit the weights and switches."""
        weights = np.bincount(self.position, x[self.weights], self.opens.shape[1])
        fits = self.allowed(lower, upper)
        fits &= (self.codes[:, len(self.bits) :] == np.round(x[self.switches])).all(axis=1)
        lost = np.where(fits, (~self.opens * weights).sum(axis=1), np.inf)
        x[self.bits] = self.codes[np.argmin(lost), : len(self.bits)]


def encodings(problem: Problem) -> list[Encoding]:
    matrix, found = problem.matrix, []
    owner = np.repeat(np.arange(problem.n_rows), np.diff(matrix.indptr))
    is_bit = _bits(problem, owner)
    for rows in _families(problem, owner, is_bit) if is_bit.sum() > 1 else ():
        if (encoding := _encoding(problem, rows, is_bit)) is not None:
            found.append(encoding)
    return found


def _bits(problem: Problem, owner: Ints) -> Bools:
    cols, m, n = problem.matrix.indices, problem.n_rows, problem.n_cols
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    sense = np.isinf(problem.row_lower) * 1.0 - np.isinf(problem.row_upper)
    is_gated = (~problem.integer & (problem.lower == 0))[cols]
    is_gated &= problem.matrix.data * sense[owner] > 0
    is_other = np.bincount(owner, ~is_gated & ~is_binary[cols], m) > 0
    is_gate = np.bincount(owner, is_gated, m) > 0
    is_bit = is_binary & (problem.cost == 0) & (np.bincount(cols, is_other[owner], n) == 0)
    return is_bit & (np.bincount(cols, is_gate[owner], n) > 0)


def _families(problem: Problem, owner: Ints, is_bit: Bools) -> Iterator[Ints]:
    """The rows of each family. Bits are related by a common row, or as those of one code are."""
    cols, number = problem.matrix.indices, is_bit.cumsum() - 1
    mine = is_bit[cols]
    shape = int(is_bit.sum()), problem.n_rows
    rows_of = csr_array((np.ones(mine.sum()), (number[cols[mine]], owner[mine])), shape)
    related = rows_of @ rows_of.T
    alone = np.flatnonzero(np.diff(related.indptr) == 1)
    gated = (1.0 * ~problem.integer[cols], cols, problem.matrix.indptr)
    touches = csr_array(rows_of[alone] @ csr_array(gated, problem.matrix.shape) > 0).astype(float)
    shared = (touches @ touches.T).tocoo()
    # Each weight of a set is touched by one or the other of any two of its bits. That is not so
    # for the bits of two axes of a table, which gate the same weights.
    count, table = connected_components(shared, directed=False)
    table_of = np.full(problem.n_cols, count)
    table_of[touches.indices] = np.repeat(table, np.diff(touches.indptr))
    sizes, whole = np.diff(touches.indptr), np.bincount(table_of, minlength=count + 1)
    same = sizes[shared.row] + sizes[shared.col] - shared.data == whole[table[shared.row]]
    pairs = alone[shared.row[same]], alone[shared.col[same]]
    related += csr_array((np.ones(same.sum()), pairs), related.shape)
    count, family = connected_components(related, directed=False)
    row_family = np.full(problem.n_rows, -1)
    row_family[rows_of.indices] = np.repeat(family, np.diff(rows_of.indptr))
    for f in np.flatnonzero(np.bincount(family, minlength=count) > 1):
        yield np.flatnonzero(row_family == f)


def _encoding(problem: Problem, rows: Ints, is_bit: Bools) -> Encoding | None:
    matrix = problem.matrix
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    at = ranges(matrix.indptr[rows], lengths)
    cols, place = np.unique(matrix.indices[at], return_inverse=True)
    bits, weights = cols[is_bit[cols]], cols[~problem.integer[cols]]
    switches = cols[problem.integer[cols] & ~is_bit[cols]]
    if len(switches) > _MOST_SWITCHES or len(rows) * len(cols) > _MOST_CELLS:
        return None
    dense, binaries = np.zeros((len(rows), len(cols))), np.append(bits, switches)
    dense[np.repeat(np.arange(len(rows)), lengths), place] = matrix.data[at]
    entries, gates = (dense[:, np.searchsorted(cols, these)] for these in (binaries, weights))
    sides = problem.row_lower[rows], problem.row_upper[rows]
    codes = _codes(entries, *sides, problem.lower[binaries], problem.upper[binaries])
    if codes is None or len(codes) * len(weights) > _MOST_CELLS:
        return None
    activity = np.einsum("kj,ij->ki", codes, entries)
    room = np.minimum(sides[1] - activity, activity - sides[0])
    is_shut = room <= _SHUT * np.abs(gates).max(axis=1)
    pattern, member = _classes(gates != 0)
    opens, position = _classes(~(is_shut @ pattern))
    position, order = position[member], _along_paths(opens)
    if order is None or len(order) < _LEAST_POSITIONS:
        return None
    opens, position = opens[:, order], np.argsort(order)[position]
    if opens.sum(axis=1).max() == 1:
        opens, position = _by_reference_row(problem, rows, weights, opens, position)
    with np.errstate(divide="ignore", invalid="ignore"):
        most = np.where(gates != 0, room.max(axis=0)[:, None] / np.abs(gates), np.inf).min(axis=0)
    return Encoding(bits, switches, rows, codes, opens, weights, position, np.maximum(most, 0.0))


def _classes(table: Bools) -> tuple[Bools, Ints]:
    """The distinct columns of a table, and for each column which of them it is."""
    packed = np.ascontiguousarray(np.packbits(table, axis=0).T)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return table[:, first], which


def _codes(
    entries: Floats, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
) -> Floats | None:
    """All values of the binaries that meet the rows when no weight is used; None if too many."""
    slack = 1e-9 * np.abs(entries).max(axis=1)
    if len(lower) <= _FEW_BITS:
        codes = (np.arange(2 ** len(lower))[:, None] >> np.arange(len(lower)) & 1).astype(float)
        activity = np.einsum("kj,ij->ki", codes, entries)
        fits = ((activity >= row_lower - slack) & (activity <= row_upper + slack)).all(axis=1)
        fits &= ((codes >= lower - TOLERANCE) & (codes <= upper + TOLERANCE)).all(axis=1)
        return codes[fits] if fits.any() else None
    least = row_lower - np.maximum(entries, 0.0).sum(axis=1) - slack
    most = row_upper - np.minimum(entries, 0.0).sum(axis=1) + slack
    codes, activity = np.zeros((1, len(lower))), np.zeros((1, len(entries)))
    for j in _neighbours_first(entries != 0):
        column, ones = entries[:, j], codes.copy()
        least, most, ones[:, j] = least + np.maximum(column, 0.0), most + np.minimum(column, 0.0), 1
        codes, activity = (
            np.concatenate([codes, ones]),
            np.concatenate([activity, activity + column]),
        )
        fits = ((activity >= least) & (activity <= most)).all(axis=1)
        fits &= np.abs(2 * codes[:, j] - lower[j] - upper[j]) <= upper[j] - lower[j] + TOLERANCE
        codes, activity = codes[fits], activity[fits]
        if not 0 < len(codes) <= _MOST_CODES:
            return None
    return codes


def _neighbours_first(pattern: Bools) -> list[int]:
    """The columns in breadth-first order, so that rows are decided, and prune, early."""
    adjacent, order = pattern.T @ pattern, dict[int, None]()
    for start in range(len(adjacent)):
        queue = [] if start in order else [start]
        order[start] = None
        for j in queue:
            new = [k for k in np.flatnonzero(adjacent[j]).tolist() if k not in order]
            order.update(dict.fromkeys(new))
            queue.extend(new)
    return list(order)


def _along_paths(opens: Bools) -> Ints | None:
    """The positions in an order in which each code opens only neighbours, if there is one."""
    counts = opens.sum(axis=1)
    if counts.max() > 2:
        return None
    neighbours: list[set[int]] = [set() for _ in range(opens.shape[1])]
    for a, b in np.nonzero(opens[counts == 2])[1].reshape(-1, 2).tolist():
        neighbours[a].add(b)
        neighbours[b].add(a)
    if max(map(len, neighbours)) > 2:
        return None
    order: dict[int, None] = {}
    for end in range(len(neighbours)):
        ahead = {end} if len(neighbours[end]) < 2 else set()
        while ahead := ahead - order.keys():
            order[here := ahead.pop()] = None
            ahead = neighbours[here]
    return np.array(list(order)) if len(order) == len(neighbours) else None


def _by_reference_row(
    problem: Problem, rows: Ints, weights: Ints, opens: Bools, position: Ints
) -> tuple[Bools, Ints]:
    """Sort separate segments by a row in which they do not overlap, and tell their ends apart."""
    part, count = problem.matrix[:, weights], opens.shape[1]
    others = np.setdiff1d(np.flatnonzero(np.diff(part.indptr) >= count - 1), rows)
    for values in part[others].toarray():
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(low, position, values)
        np.maximum.at(high, position, values)
        order = np.argsort(low + high, kind="stable")
        is_apart = (high[order][:-1] <= low[order][1:] + 1e-9 * np.abs(values).max()).all()
        if is_apart and (np.diff((low + high)[order]) > 0).all():
            ends = 2 * np.argsort(order)[position] + (values > low[position])
            used, position = np.unique(ends, return_inverse=True)
            return opens[:, order[used // 2]], position
    return opens, position
