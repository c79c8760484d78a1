"""Recover the special ordered sets that a block holds in logarithmic encoding.

A *bit* of such an encoding is a binary z with just the rows `sum(A) <= t z` and
`sum(B) <= t (1 - z)`. Two weights may be positive together unless some bit has one in A and the
other in B. Where that relation forms a path, the bits say no more than SOS2 does along it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.protocol import Request


@dataclass(frozen=True, eq=False)
class OrderedSets:
    """A relaxation of the block without the bits, their rows, and weights that are mere sums.

    Its variables y are some of the block's. The positions of all sets are numbered in one run.
    """

    problem: Problem
    kept: Ints  # the block's column for each y
    expand: csr_array  # the block's columns from y, bits aside
    members: csr_array  # the weight at each position, from y
    start: Ints  # per set: its first position; and one past the last
    bits: Ints
    needs_one: csr_array  # per bit: its A, over the block's columns
    needs_zero: csr_array  # and its B

    def can_price(self, cost: Floats) -> bool:
        return not cost[self.bits].any()

    def posed(self, request: Request) -> tuple[Floats, Floats, Floats]:
        """The request's costs and bounds for y."""
        if not len(self.bits):
            return request.cost, request.lower, request.upper
        shut = (request.upper[self.bits] < 1) @ self.needs_one
        shut += (request.lower[self.bits] > 0) @ self.needs_zero
        shut += (request.upper == 0) & (request.lower == 0)
        upper = np.where(shut @ self.expand > 0, 0.0, request.upper[self.kept])
        return request.cost @ self.expand, request.lower[self.kept], upper

    def reduced(self, x: Floats) -> Floats:
        return x[self.kept]

    def point(self, y: Floats, lower: Floats) -> Floats:
        """The block's point for a y that respects the sets, with bits to match."""
        if not len(self.bits):
            return y
        x = self.expand @ y
        ones, zeros = self.needs_one @ x, self.needs_zero @ x
        x[self.bits] = np.maximum(ones > zeros, lower[self.bits])
        return x


def recover(block: Problem) -> OrderedSets:
    """The block's sets. With none, the relaxation is the block itself."""
    if not _may_be_bit(block).any():
        return _without_sets(block)
    bits, rows, needs_one, needs_zero = _bits(block)
    if not len(bits):
        return _without_sets(block)
    touches = needs_one + needs_zero
    count, family = connected_components(touches @ touches.T, directed=False)
    chains = [_chain((needs_one - needs_zero)[family == f]) for f in range(count)]
    is_chain = np.array([chain is not None for chain in chains])[family]
    if not is_chain.any():
        return _without_sets(block)
    found = [chain for chain in chains if chain is not None]
    start = np.cumsum([0, *(positions.max() + 1 for _, positions in found)])
    cols = np.concatenate([cols for cols, _ in found])
    positions = np.concatenate([p + s for (_, p), s in zip(found, start, strict=False)])
    members = csr_array((np.ones(len(cols)), (positions, cols)), shape=(start[-1], block.n_cols))

    bits = bits[is_chain]
    sums, defining, substitution = _sums(block, cols)
    kept = np.setdiff1d(np.arange(block.n_cols), np.append(bits, sums))
    expand = csr_array(substitution[:, kept])
    others = np.setdiff1d(np.arange(block.n_rows), np.append(rows[is_chain], defining))
    problem = _substituted(block, others, kept, expand)
    sides = needs_one[is_chain], needs_zero[is_chain]
    return OrderedSets(problem, kept, expand, members @ expand, start, bits, *sides)


def _without_sets(block: Problem) -> OrderedSets:
    nothing, no_rows = np.zeros(0, dtype=int), csr_array((0, block.n_cols))
    same, start = eye_array(block.n_cols, format="csr"), np.zeros(1, dtype=int)
    return OrderedSets(
        block, np.arange(block.n_cols), same, no_rows, start, nothing, no_rows, no_rows
    )


def _may_be_bit(block: Problem) -> Bools:
    twice = np.bincount(block.matrix.indices, minlength=block.n_cols) == 2
    return twice & block.integer & (block.lower >= 0) & (block.upper <= 1) & (block.cost == 0)


def _bits(block: Problem) -> tuple[Ints, Ints, csr_array, csr_array]:
    """The bits, their two rows, and their sets A and B."""
    flip = np.where(np.isinf(block.row_upper), -1.0, 1.0)
    matrix = csr_array(diags_array(flip) @ block.matrix)
    side = np.where(flip > 0, block.row_upper, -block.row_lower)
    is_weight = ~block.integer & (block.lower == 0)
    weights, others = csr_array(matrix * is_weight), csr_array(matrix * ~is_weight)
    weights.eliminate_zeros()
    others.eliminate_zeros()
    fits = (np.diff(others.indptr) == 1) & ((weights < 0).sum(axis=1) == 0)
    fits &= np.isinf(block.row_lower) != np.isinf(block.row_upper)
    rows = np.flatnonzero(fits)
    z, a = others.indices[others.indptr[rows]], others.data[others.indptr[rows]]

    pair = np.full((block.n_cols, 2), -1)
    for column, holds in enumerate(((a < 0) & (side[rows] == 0), (a > 0) & (side[rows] == a))):
        pair[z[holds], column] = rows[holds]
    bits = np.flatnonzero(_may_be_bit(block) & (pair >= 0).all(axis=1))
    needs_one, needs_zero = (csr_array(weights[pair[bits, k]] > 0).astype(float) for k in (0, 1))
    sound = (needs_one * needs_zero).sum(axis=1) == 0
    return bits[sound], pair[bits[sound]], needs_one[sound], needs_zero[sound]


def _chain(signs: csr_array) -> tuple[Ints, Ints] | None:
    """The weights of one family of bits and their positions, if compatibility forms paths."""
    cols = np.unique(signs.indices)
    if len(cols) * signs.shape[0] > 200_000 or len(cols) < 3:
        return None
    patterns, member = np.unique(signs[:, cols].toarray().T, axis=0, return_inverse=True)
    if len(patterns) > 3000:
        return None
    compatible = np.abs(patterns) @ np.abs(patterns).T == patterns @ patterns.T
    np.fill_diagonal(compatible, False)
    degree, graph = compatible.sum(axis=1), csr_array(compatible)
    position, free = np.full(len(patterns), -1), 0
    for end in np.flatnonzero(degree <= 1):
        if position[end] < 0:
            path = depth_first_order(graph, end, return_predecessors=False)
            position[path] = free + np.arange(len(path))
            free += len(path) + 1  # an empty position keeps two paths apart
    return None if degree.max() > 2 or (position < 0).any() else (cols, position[member.ravel()])


def _sums(block: Problem, weights: Ints) -> tuple[Ints, Ints, csr_array]:
    """The weights that a row defines as a sum of other weights, as a table's marginals are.

    Returns them, their rows, and the matrix that puts each in terms of its summands.
    """
    matrix, found = block.matrix, dict[int, int]()
    is_member = np.isin(np.arange(block.n_cols), weights)
    is_summand = ~is_member & ~block.integer & (block.lower == 0)
    for row in np.flatnonzero((block.row_lower == 0) & (block.row_upper == 0)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        cols, a = matrix.indices[entries], matrix.data[entries]
        total = is_member[cols]
        if total.sum() == 1 and is_summand[cols[~total]].all() and (a[~total] * a[total] < 0).all():
            found.setdefault(int(cols[total][0]), int(row))
    sums, rows = np.array(list(found), dtype=int), np.array(list(found.values()), dtype=int)
    pivots = matrix[rows, sums] if len(sums) else np.zeros(0)
    place = csr_array((1.0 / pivots, (sums, np.arange(len(sums)))), (block.n_cols, len(sums)))
    return sums, rows, csr_array(eye_array(block.n_cols) - place @ matrix[rows])


def _substituted(block: Problem, rows: Ints, kept: Ints, expand: csr_array) -> Problem:
    matrix = csr_array(block.matrix[rows] @ expand)
    matrix.sort_indices()
    # The marginals of a table sum to the same total along every axis, which leaves twin rows.
    probe = np.random.default_rng(0).random(len(kept))
    keys = np.c_[matrix @ probe, block.row_lower[rows], block.row_upper[rows]]
    distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    sides = block.row_lower[rows[distinct]], block.row_upper[rows[distinct]]
    bounds = block.lower[kept], block.upper[kept]
    return Problem(block.cost @ expand, matrix[distinct], *sides, *bounds, block.integer[kept])
