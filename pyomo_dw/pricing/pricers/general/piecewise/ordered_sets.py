"""A block with special ordered sets in place of the binaries that encode them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.piecewise.encodings import Encoding, encodings
from pyomo_dw.pricing.pricers.general.piecewise.weights import (
    Rewritten,
    product,
    with_bounds_from_rows,
    with_weights,
)

_MARGINAL_ROWS = 5  # of a marginal that is worth replacing: each gets all its summands
_LEAST_SUMMANDS = 3


def recover(block: Problem) -> OrderedSets | None:
    """The block's sets, if it has any."""
    if not _may_have_sets(block):
        return None
    block = with_bounds_from_rows(block)
    rewritten = with_weights(block)
    found = encodings(block if rewritten is None else rewritten.problem)
    if not found:
        return None
    if rewritten is None:
        n = block.n_cols
        rewritten = Rewritten(
            block, eye_array(n, format="csr"), eye_array(n, n + 1, format="csr"), []
        )
    return OrderedSets(rewritten, found)


def _may_have_sets(block: Problem) -> bool:
    """A quick test, for the sake of models with hundreds of blocks."""
    if block.integer.sum() < 2 or (~block.integer).sum() < 3:
        return False
    if (block.integer & (block.cost == 0)).sum() > 1:
        return True
    continuous = np.append(0, np.cumsum(~block.integer[block.matrix.indices]))
    is_pure = np.diff(continuous[block.matrix.indptr]) == 0
    return bool((is_pure & (block.row_lower == block.row_upper)).any())


class OrderedSets:
    """A relaxation of the block without the bits, their rows, and weights that are mere sums.

    It is exact unless a bound or a gate that it leaves out binds, so its points need a check. The
    positions of all sets are numbered in one run.
    """

    def __init__(self, rewritten: Rewritten, found: list[Encoding]) -> None:
        self._rewritten, self._encodings, full = rewritten, found, rewritten.problem
        self.start = np.cumsum([0, *(e.opens.shape[1] for e in found)])  # per set, and the end
        self.bits = np.concatenate([e.bits for e in found])
        weights = np.concatenate([e.weights for e in found])
        positions = np.concatenate(
            [e.position + s for e, s in zip(found, self.start, strict=False)]
        )
        upper = full.upper.copy()
        np.minimum.at(upper, weights, np.concatenate([e.most for e in found]))

        sums, defining, substitution = _nested_sums(replace(full, upper=upper), weights)
        is_row, is_col = np.ones(full.n_rows, dtype=bool), np.ones(full.n_cols, dtype=bool)
        is_row[np.concatenate([defining, *(e.rows for e in found)])] = False
        is_col[[*self.bits, *sums, *rewritten.replaced]] = False
        rows, matrix = _distinct(full, np.flatnonzero(is_row), substitution)
        self._kept = kept = _by_pattern(matrix, np.flatnonzero(is_col))
        self._expand = csr_array(substitution[:, kept])  # the rewritten block's columns from y
        self.problem = Problem(
            full.cost @ self._expand,
            csr_array(matrix[:, kept]).sorted_indices(),
            full.row_lower[rows],
            full.row_upper[rows],
            full.lower[kept],
            upper[kept],
            full.integer[kept],
        )
        shape = self.start[-1], full.n_cols
        at_position = csr_array((np.ones(len(weights)), (positions, weights)), shape)
        self.members = csr_array(at_position @ self._expand)  # the weight at each position, from y
        self._joined = np.concatenate([_joined(e.opens) for e in found])
        # Transposed once, since SciPy would do it anew for each request.
        self._terms, self._uses = self._expand.T, rewritten.expand.T
        switched = [np.append(e.bits, e.switches) for e in found]
        self._binaries = np.concatenate(switched)
        self._set_of = np.repeat(np.arange(len(found)), list(map(len, switched)))

    def can_price(self, cost: Floats) -> bool:
        return not (self._uses @ cost)[self.bits].any()

    def posed(
        self, cost: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats, Floats, Bools]:
        """Costs and bounds for y; and per position, whether it may share weight with the next."""
        full, (lower, upper) = self._rewritten.problem, self._padded(lower, upper)
        is_shut, joined = (upper == 0) & (lower == 0), self._joined.copy()
        is_narrowed = (lower > full.lower) | (upper < full.upper)
        for s in np.unique(self._set_of[is_narrowed[self._binaries]]):
            e = self._encodings[s]
            opens = e.opens[e.allowed(lower, upper)]
            is_shut[e.weights] |= (opens.sum(axis=0) == 0)[e.position]
            joined[self.start[s] : self.start[s + 1]] = _joined(opens)
        most = np.where(self._terms @ is_shut > 0, 0.0, upper[self._kept])
        return self._terms @ (self._uses @ cost), lower[self._kept], most, joined

    def reduced(self, x: Floats) -> Floats:
        """The y of one of the block's points."""
        return (self._rewritten.reduce @ np.append(x, 1.0))[self._kept]

    def point(self, y: Floats, lower: Floats, upper: Floats) -> Floats:
        """The block's point for a y that respects the sets, with bits to match."""
        x, bounds = self._expand @ y, self._padded(lower, upper)
        for encoding in self._encodings:
            encoding.fill(x, *bounds)
        return self._rewritten.expand @ x

    def without_bits(self, y: Floats) -> Floats:
        """The same for any y, where only the continuous columns matter."""
        return self._rewritten.expand @ (self._expand @ y)

    def _padded(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        full, n = self._rewritten.problem, len(lower)
        return np.append(lower, full.lower[n:]), np.append(upper, full.upper[n:])


def _joined(opens: Bools) -> Bools:
    return np.append((opens[:, :-1] & opens[:, 1:]).any(axis=0), False)


def _nested_sums(block: Problem, weights: Ints) -> tuple[Ints, Ints, csr_array]:
    """As `_sums`, and once more for the marginals that are left.

    Those are the ones that the weights were only other names for, and those of axes too short to
    need a set.
    """
    sums, rows, substitution = _sums(block, weights)
    renamed = sums[np.diff(substitution.indptr)[sums] == 1]
    left = np.union1d(substitution[renamed].indices, np.setdiff1d(_marginals(block), weights))
    if not len(left):
        return sums, rows, substitution
    rest = replace(block, matrix=product(block.matrix, substitution))
    more, their_rows, second = _sums(rest, left)
    return np.append(sums, more), np.append(rows, their_rows), csr_array(substitution @ second)


def _marginals(block: Problem) -> Ints:
    """The shares, from 0 to 1 and in few rows, that a row equates with a plain sum."""
    matrix, lengths = block.matrix, np.diff(block.matrix.indptr)
    cols, owner = matrix.indices, np.repeat(np.arange(block.n_rows), lengths)
    is_share = ~block.integer & (block.lower == 0) & np.isclose(block.upper, 1.0)
    is_share &= np.bincount(cols, minlength=block.n_cols) <= _MARGINAL_ROWS
    is_sum = (block.row_lower == 0) & (block.row_upper == 0) & (lengths > _LEAST_SUMMANDS)
    at = np.flatnonzero(is_share[cols] & is_sum[owner])
    total = np.bincount(owner, matrix.data, block.n_rows)[owner[at]]
    return cols[at[np.isclose(total, (2 - lengths[owner[at]]) * matrix.data[at])]]


def _sums(block: Problem, weights: Ints) -> tuple[Ints, Ints, csr_array]:
    """The weights that a row defines as a sum of other weights, as a table's marginals are.

    Returns them, their rows, and the matrix that puts each in terms of its summands.
    """
    matrix = block.matrix
    is_member = np.bincount(weights, minlength=block.n_cols) > 0
    is_summand = ~is_member & ~block.integer & (block.lower == 0)
    # The bound of a sum is lost. One of 1 is nearly always implied by a convexity row.
    can_go = np.isinf(block.upper) | np.isclose(block.upper, 1.0)
    cols, owner = matrix.indices, np.repeat(np.arange(block.n_rows), np.diff(matrix.indptr))
    at = np.flatnonzero((is_member & can_go)[cols])
    signs = np.bincount(owner, np.sign(matrix.data) * is_summand[cols], block.n_rows)[owner[at]]
    is_sum = signs == -np.sign(matrix.data[at]) * (np.diff(matrix.indptr)[owner[at]] - 1)
    at = at[is_sum & ((block.row_lower == 0) & (block.row_upper == 0))[owner[at]]]
    sums, first = np.unique(cols[at], return_index=True)
    rows = owner[at[first]]
    part = matrix[rows].tocoo()
    is_total = is_member[part.col]
    row, col, pivots = part.row[~is_total], part.col[~is_total], part.data[is_total]
    rest = np.flatnonzero(np.bincount(sums, minlength=block.n_cols) == 0)
    values = np.append(-part.data[~is_total] / pivots[row], np.ones(len(rest)))
    places = np.append(sums[row], rest), np.append(col, rest)
    return sums, rows, csr_array((values, places), (block.n_cols, block.n_cols))


def _distinct(block: Problem, rows: Ints, substitution: csr_array) -> tuple[Ints, csr_array]:
    """The rows after the substitution, but for twins: a table has one total along every axis."""
    matrix = product(block.matrix[rows], substitution)
    probe = np.random.default_rng(0).random(block.n_cols)
    size = matrix @ probe
    size = np.where(size == 0, 1.0, size)
    sides = np.sort(np.array([block.row_lower[rows], block.row_upper[rows]]) / size, axis=0)
    keys = np.c_[matrix @ probe**2 / size, sides.T, np.diff(matrix.indptr)]
    mantissa, exponent = np.frexp(keys)
    keys = np.c_[np.round(mantissa, 11), exponent]
    distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    return rows[distinct], matrix[distinct]


def _by_pattern(matrix: csr_array, cols: Ints) -> Ints:
    """The columns with those of one table side by side, which the simplex method gains from."""
    marks = np.random.default_rng(0).integers(2**40, size=matrix.shape[0])
    keys = np.bincount(matrix.indices, np.repeat(marks, np.diff(matrix.indptr)), matrix.shape[1])
    return cols[np.argsort(keys[cols], kind="stable")]
