"""Rewrite the models of a piecewise-linear function that have no plain weights so that they do.

Afterwards binaries do nothing but shut weights off, which `encodings.py` understands. The models
are those of Vielma, Ahmed and Nemhauser, "Mixed-integer models for nonseparable piecewise-linear
optimization: unifying framework and extensions". Every rewriting keeps all points of the block.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Floats, Problem

Terms = dict[int, float]  # by column

_LEAST_SEGMENTS = 3  # with fewer, branching on a binary does as well
_CANCELLED = 1e-13  # relative to the terms of a sum


@dataclass(frozen=True, eq=False)
class Rewritten:
    """The block's columns keep their numbers, and new weights follow them."""

    problem: Problem
    expand: csr_array  # the block's columns from these
    reduce: csr_array  # these from the block's columns, and a one after them
    replaced: list[int]  # columns that are no longer in use


def with_weights(block: Problem) -> Rewritten | None:
    """None if the block has nothing to rewrite."""
    draft = _Draft(block)
    _increments(draft)
    _segments(draft)
    _tails(draft)
    return draft.finish() if draft.dropped else None


def with_bounds_from_rows(block: Problem) -> Problem:
    """Rows with a single entry become bounds."""
    matrix, is_single = block.matrix, np.diff(block.matrix.indptr) == 1
    if not is_single.any():
        return block
    at = matrix.indptr[:-1][is_single]
    sides = np.array([block.row_lower, block.row_upper])[:, is_single] / matrix.data[at]
    lower, upper = block.lower.copy(), block.upper.copy()
    np.maximum.at(lower, matrix.indices[at], sides.min(axis=0))
    np.minimum.at(upper, matrix.indices[at], sides.max(axis=0))
    others = block.restrict(np.flatnonzero(~is_single), np.arange(block.n_cols))
    return replace(others, lower=lower, upper=upper)


def product(rows: csr_array, substitution: csr_array) -> csr_array:
    """The rows after a substitution, without the entries that only rounding kept from zero."""
    result = csr_array(rows @ substitution)
    if result.nnz < np.diff(substitution.indptr)[rows.indices].sum():
        is_real = abs(result) > _CANCELLED * (abs(rows) @ abs(substitution))
        result = csr_array(result.multiply(is_real))
    result.eliminate_zeros()
    result.sort_indices()
    return result


class _Draft:
    """The block's rows that hold binaries, and the changes made so far."""

    def __init__(self, block: Problem) -> None:
        self.block, matrix = block, block.matrix
        is_binary = block.integer & (block.lower >= 0) & (block.upper <= 1)
        self.binaries = set(np.flatnonzero(is_binary).tolist())
        self.rows_of: dict[int, list[int]] = defaultdict(list)  # per binary
        self.rows: dict[int, Terms] = {}
        owner = np.repeat(np.arange(block.n_rows), np.diff(matrix.indptr))
        for row in np.unique(owner[is_binary[matrix.indices]]).tolist():
            self.rows[row] = self.terms(row)
            for z in self.rows[row].keys() & self.binaries:
                self.rows_of[z].append(row)
        self.dropped: set[int] = set()
        self.added: list[tuple[Terms, float, float]] = []
        self.defined: dict[int, Terms] = {}  # what stands for a column in the block's own rows
        self.weights: list[Terms] = []  # each from the block's columns, and a one after them

    def terms(self, row: int) -> Terms:
        matrix = self.block.matrix
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        return dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))

    def new_weight(self, value: Terms) -> int:
        self.weights.append(value)
        return self.block.n_cols + len(self.weights) - 1

    def is_homogeneous(self, row: int) -> bool:
        lower, upper = self.block.row_lower[row], self.block.row_upper[row]
        return (lower == 0 or lower == -math.inf) and (upper == 0 or upper == math.inf)

    def multiple(self, row: int, z: int) -> tuple[Terms, float, float] | None:
        """If the row bounds continuous terms by z alone: them over z's factor, and its sense.

        The row is then `least * z <= terms <= most * z`, each being 1 or infinite.
        """
        if row in self.dropped or not self.is_homogeneous(row):
            return None
        factor, sides = -self.rows[row][z], (self.block.row_lower[row], self.block.row_upper[row])
        terms = {j: a / factor for j, a in self.rows[row].items() if j != z}
        if any(self.block.integer[j] or j in self.defined for j in terms):
            return None
        least, most = sorted(1.0 + side / factor for side in sides)
        return terms, least, most

    def variable_bounds(self, z: int) -> dict[int, tuple[float, float, list[int]]]:
        """Per column x with rows `low * z <= x <= high * z`: low, high and those rows."""
        found: dict[int, tuple[float, float, list[int]]] = {}
        for row in self.rows_of[z]:
            if len(self.rows[row]) == 2 and (multiple := self.multiple(row, z)):
                ((x, a),) = multiple[0].items()
                low, high, rows = found.get(x, (-math.inf, math.inf, []))
                least, most = sorted((multiple[1] / a, multiple[2] / a))
                found[x] = max(low, least), min(high, most), [*rows, row]
        return found

    def finish(self) -> Rewritten:
        block, extra = self.block, len(self.weights)
        n, width = block.n_cols, block.n_cols + extra
        expand = _matrix([self.defined.get(j) or {j: 1.0} for j in range(n)], width)
        reduce = _matrix([*({j: 1.0} for j in range(n)), *self.weights], n + 1)
        kept = np.setdiff1d(np.arange(block.n_rows), list(self.dropped))
        terms, lower, upper = zip(*self.added, strict=True)
        problem = Problem(
            block.cost @ expand,
            csr_array(vstack([product(block.matrix[kept], expand), _matrix(terms, width)], "csr")),
            np.append(block.row_lower[kept], lower),
            np.append(block.row_upper[kept], upper),
            np.append(block.lower, np.zeros(extra)),
            np.append(block.upper, np.ones(extra)),
            np.append(block.integer, np.zeros(extra, dtype=bool)),
        )
        return Rewritten(problem, expand, reduce, sorted(self.defined.keys() - self.binaries))


def _matrix(rows: list[Terms] | tuple[Terms, ...], width: int) -> csr_array:
    values: Floats = np.array([a for row in rows for a in row.values()])
    cols = np.array([j for row in rows for j in row], dtype=int)
    matrix = csr_array((values, cols, np.cumsum([0, *map(len, rows)])), (len(rows), width))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _increments(draft: _Draft) -> None:
    """The incremental model: a binary says that one increment is full, and the next may begin."""
    # Per increment: the binary after it, its size, the next increment, and the size of that
    links: dict[int, tuple[int, float, int, float]] = {}
    for z, rows in draft.rows_of.items():
        if len(rows) != 2:
            continue
        bounds = draft.variable_bounds(z)
        full = [(x, low) for x, (low, high, _) in bounds.items() if low > 0 and high == math.inf]
        later = [(x, high) for x, (low, high, _) in bounds.items() if high > 0 and low == -math.inf]
        if len(full) == len(later) == 1:
            links[full[0][0]] = z, full[0][1], *later[0]
    for first in sorted(links.keys() - {link[2] for link in links.values()}):
        chain, bits = {first: links[first][1]}, []
        while (x := next(reversed(chain))) in links and links[x][2] not in chain:
            z, size, following, its_size = links[x]
            if not math.isclose(size, chain[x], rel_tol=1e-12):
                break
            chain[following] = its_size
            bits.append(z)
        is_bounded = draft.block.upper[first] <= chain[first] * (1 + 1e-12)
        is_bounded &= draft.block.lower[next(reversed(chain))] >= 0
        if is_bounded and len(chain) >= _LEAST_SEGMENTS and not chain.keys() & draft.defined.keys():
            _weigh_increments(draft, chain, bits)


def _weigh_increments(draft: _Draft, sizes: Terms, bits: list[int]) -> None:
    """The weight of a breakpoint is the filled share of the increment before it, less the next."""
    shares = [{draft.block.n_cols: 1.0}, *({x: 1.0 / size} for x, size in sizes.items()), {}]
    weights = [
        draft.new_weight(before | {x: -a for x, a in after.items()})
        for before, after in zip(shares, shares[1:], strict=False)
    ]
    for k, (x, size) in enumerate(sizes.items()):
        draft.defined[x] = dict.fromkeys(weights[k + 1 :], size)
    draft.added.append((dict.fromkeys(weights, 1.0), 1.0, 1.0))
    for k, z in enumerate(bits, 1):
        draft.dropped.update(draft.rows_of[z])
        draft.added.append((dict.fromkeys(weights[k + 1 :], 1.0) | {z: -1.0}, -math.inf, 0.0))
        draft.added.append((dict.fromkeys(weights[:k], 1.0) | {z: 1.0}, -math.inf, 1.0))


def _segments(draft: _Draft) -> None:
    """The disaggregated and multiple-choice models: each segment has variables of its own.

    Its binary is then the sum of its weights, so it may have a cost and stand in other rows.
    """
    for row in draft.rows:
        choices = _choices(draft, row)
        shapes = [_shape(draft, z) for z in choices]
        own = [j for shape in shapes if shape for j in shape[0]]
        if not choices or not all(shapes) or len(own) > len(set(own)):
            continue
        for z, (terms, ends, rows) in zip(choices, filter(None, shapes), strict=True):
            if ends:
                ((x,), (low, high)) = terms, ends
                left = draft.new_weight({z: high / (high - low), x: -1.0 / (high - low)})
                right = draft.new_weight({z: -low / (high - low), x: 1.0 / (high - low)})
                draft.defined[x], terms = {left: low, right: high}, {left: 1.0, right: 1.0}
            draft.defined[z] = terms
            draft.dropped.update(rows)
            draft.added.append((terms | {z: -1.0}, -math.inf, 0.0))
        draft.added.append((dict.fromkeys(choices, 1.0), -math.inf, 1.0))


def _choices(draft: _Draft, row: int) -> list[int]:
    """The binaries of a row that makes their sum one, or equal to another binary."""
    terms, side = draft.rows[row], draft.block.row_lower[row]
    if side != draft.block.row_upper[row] or not terms.keys() <= draft.binaries:
        return []
    unit = sorted(terms.values())[len(terms) // 2]
    choices = [z for z, a in terms.items() if a == unit]
    rest = [a for a in terms.values() if a != unit]
    fits = (rest, side) in (([], unit), ([-unit], 0.0)) and len(choices) >= _LEAST_SEGMENTS
    return choices if fits and not terms.keys() & draft.defined.keys() else []


def _shape(draft: _Draft, z: int) -> tuple[Terms, tuple[float, ...], list[int]] | None:
    """The weights that sum to z, or the one column that z confines and its ends; and the rows."""
    block = draft.block
    for row in draft.rows_of[z]:
        is_equation = block.row_lower[row] == block.row_upper[row]
        multiple = draft.multiple(row, z) if is_equation and len(draft.rows[row]) == 3 else None
        if multiple and all(a > 0 and block.lower[j] == 0 for j, a in multiple[0].items()):
            return multiple[0], (), [row]
    confined = list(draft.variable_bounds(z).items())
    if len(confined) != 1:
        return None
    x, (low, high, rows) = confined[0]
    low = 0.0 if low == -math.inf and block.lower[x] == 0 else low
    high = 0.0 if high == math.inf and block.upper[x] == 0 else high
    # Tighter bounds would be lost with the column.
    fits = block.lower[x] <= min(low, 0.0) and block.upper[x] >= max(high, 0.0)
    return ({x: 1.0}, (low, high), rows) if fits and 0 < high - low < math.inf else None


def _tails(draft: _Draft) -> None:
    """A binary that makes some weights sum to one thereby shuts off the rest of their set."""
    totals: list[set[int]] | None = None
    for z, rows in draft.rows_of.items():
        if len(rows) != 2 or draft.block.cost[z] or not all(map(draft.is_homogeneous, rows)):
            continue
        found = [draft.multiple(row, z) for row in rows]
        if not all(found):
            continue
        for row, (terms, least, most) in zip(rows, filter(None, found), strict=True):
            if (least, most) == (1.0, math.inf) and set(terms.values()) == {1.0}:
                totals = _convex_sets(draft) if totals is None else totals
                whole = next((cols for cols in totals if terms.keys() < cols), None)
                if whole is not None and not whole & draft.defined.keys():
                    rest = dict.fromkeys(sorted(whole - terms.keys()), 1.0)
                    draft.dropped.add(row)
                    draft.added.append((rest | {z: 1.0}, -math.inf, 1.0))


def _convex_sets(draft: _Draft) -> list[set[int]]:
    """The weights that sum to one, or to a binary."""
    block, found = draft.block, []
    for row in np.flatnonzero(block.row_lower == block.row_upper).tolist():
        terms = draft.terms(row)
        switches = [terms.pop(z) for z in terms.keys() & draft.binaries]
        units, cols = set(terms.values()), list(terms)
        if len(units) == 1 and not (block.integer[cols].any() or block.lower[cols].any()):
            unit = units.pop()
            if (switches, block.row_lower[row]) in (([], unit), ([-unit], 0.0)):
                found.append(set(cols))
    return found
