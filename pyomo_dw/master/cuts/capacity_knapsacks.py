"""Rounding cuts on the knapsacks that linking rows hide behind continuous variables.

Output must meet demand, and with reserve it stays below a unit's capacity. So the capacities of
the units that are on cover demand plus reserve. In general: take a linking row, or the sum of two
that a block row ties together, and replace each block's continuous part by what a row of the block
allows it. Only integers are left, and those are rounded (Marchand and Wolsey 2001).
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.master.cuts.cut import Cut, Separator
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Bools, Floats, Ints

_MOST_ROWS, _LONGEST = 500, 3  # linking rows; continuous variables of a block row that is used
_FRACTION = 0.01  # of the side: nearer to a whole number, rounding is weak or unsafe
_EFFICACY = 1e-3  # the violation per length of the cut
_DIVISORS, _PARTS = 12, np.array([1.0, 2.0, 3.0, 4.0])[:, None]
_SHARES = np.array([1e-4, 0.5, 1 - 1e-4])[
    :, None
]  # of its range, from which a count is complemented

_Shape = tuple[tuple[int, float], ...]  # continuous terms, scaled so that the first is 1 or -1


class _Knapsacks(NamedTuple):
    """Sums of pieces `matrix @ totals <= side`. Pieces with the same `choice` are alternatives."""

    matrix: csr_array
    side: Floats
    choice: Ints
    knapsack: Ints  # per choice
    lower: Floats
    upper: Floats


def separator(form: Reformulation) -> Separator | None:
    if len(form.row_lower) > _MOST_ROWS or not (form.is_linked & ~form.integer).any():
        return None
    (low, high), layout = form.demand.tight, form.root.layout
    rows = vstack([form.linking[high < np.inf], -form.linking[low > -np.inf]], format="csr")
    sides = np.r_[high[high < np.inf], -low[low > -np.inf]]
    lower, upper = form.root.lower * layout.multiplicity, form.root.upper * layout.multiplicity
    limits, floors = _block_limits(form)
    sums = _sums(rows, form.integer, floors)
    rows, sides, pieces = (sums @ rows).sorted_indices(), sums @ sides, []
    is_loose = ~form.integer[rows.indices] & (rows.data != 0)
    least = np.where(
        is_loose, rows.data * np.where(rows.data > 0, lower[rows.indices], upper[rows.indices]), 0.0
    )
    for k in range(rows.shape[0]):
        own = slice(rows.indptr[k], rows.indptr[k + 1])
        loose = np.flatnonzero(is_loose[own]) + own.start
        terms = zip(*(v[loose].tolist() for v in (rows.indices, rows.data, least)), strict=True)
        pieces.append(_choices(list(terms), layout.part, floors))
    return _assembled(rows, sides, pieces, limits, form.integer, (lower, upper))


def _block_limits(form: Reformulation) -> tuple[tuple[csr_array, Floats], dict[_Shape, list[int]]]:
    """Block rows over totals as `shape >= integer part - side`, and those of each shape."""
    blocks, layout = form.problem.restrict(form.block_rows, form.original), form.root.layout
    # Continuous variables outside the linking rows are taken at the bound that leaves most room.
    is_aside = ~form.integer & ~form.is_linked
    pattern = blocks.matrix.astype(bool).astype(float)
    count = pattern @ (~form.integer & form.is_linked)
    usable = (count > 0) & (count <= _LONGEST) & (pattern @ form.integer > 0)
    above, below = usable & (blocks.row_upper < np.inf), usable & (blocks.row_lower > -np.inf)
    matrix = vstack([blocks.matrix[above], -blocks.matrix[below]], format="csr")
    side = np.r_[blocks.row_upper[above], -blocks.row_lower[below]]
    aside, cols = is_aside[matrix.indices], matrix.indices
    least = matrix.data * np.where(matrix.data > 0, blocks.lower[cols], blocks.upper[cols])
    row = np.repeat(np.arange(len(side)), np.diff(matrix.indptr))
    side = side - np.bincount(row[aside], least[aside], len(side))
    matrix.data[aside] = 0.0
    matrix.eliminate_zeros()
    matrix, side = matrix[side < np.inf], side[side < np.inf]
    side *= layout.multiplicity[matrix.indices[matrix.indptr[:-1]]]
    row, loose = (
        np.repeat(np.arange(len(side)), np.diff(matrix.indptr)),
        ~form.integer[matrix.indices],
    )
    scale = np.abs(matrix.data[loose][np.diff(row[loose], prepend=-1) > 0])
    matrix.data /= scale[row]
    floors: dict[_Shape, list[int]] = defaultdict(list)
    entries = zip(
        row[loose].tolist(),
        matrix.indices[loose].tolist(),
        matrix.data[loose].tolist(),
        strict=True,
    )
    for r, terms in groupby(entries, key=lambda entry: entry[0]):
        floors[tuple((j, -a) for _, j, a in terms)].append(r)
    matrix.data[loose] = 0.0
    return (matrix, side / scale), floors


def _sums(rows: csr_array, integer: Bools, floors: dict[_Shape, list[int]]) -> csr_array:
    """Weights on the rows: each alone, and pairs that cancel a variable or fit a block row."""
    holders: dict[tuple[int, bool], list[tuple[int, float]]] = defaultdict(list)
    entries = rows.tocoo()
    for r, j, a in zip(
        *(v[~integer[entries.col]].tolist() for v in (entries.row, entries.col, entries.data)),
        strict=True,
    ):
        holders[j, a > 0].append((r, abs(a)))
    ties = [(shape[0], shape[1]) for shape in floors if len(shape) == 2]
    ties += [((j, 1.0), (j, -1.0)) for j, is_positive in holders if is_positive]
    pairs = {
        (r, s): abs(b / d * c / a)
        for (i, a), (j, b) in ties
        for r, c in holders.get((i, a > 0), ())[:2]
        for s, d in holders.get((j, b > 0), ())[:2]
        if r != s
    }
    chosen = list(pairs.items())[: 2 * rows.shape[0]]
    weights = np.vstack([np.eye(rows.shape[0]), np.zeros((len(chosen), rows.shape[0]))])
    for k, ((r, s), weight) in enumerate(chosen, rows.shape[0]):
        weights[k, r], weights[k, s] = 1.0, weight
    return csr_array(weights)


def _choices(
    terms: list[tuple[int, float, float]], part: Ints, floors: dict[_Shape, list[int]]
) -> tuple[float, list[tuple[float, list[int]]]]:
    """A row's continuous terms: the least of those without a block row, and the others' rows."""
    least, choices = 0.0, []
    for _, members in groupby(terms, key=lambda term: part[term[0]]):
        own = list(members)
        scale = abs(own[0][1])
        if found := floors.get(tuple((j, a / scale) for j, a, _ in own)):
            choices.append((scale, found))
            continue
        for j, a, at_bound in own:
            if found := floors.get(((j, a / abs(a)),)):
                choices.append((abs(a), found))
            else:
                least += at_bound
    return least, choices


def _assembled(
    rows: csr_array,
    sides: Floats,
    pieces: list[tuple[float, list[tuple[float, list[int]]]]],
    limits: tuple[csr_array, Floats],
    integer: Bools,
    bounds: tuple[Floats, Floats],
) -> Separator | None:
    # A row in which no block row replaces anything is left to plain rounding.
    kept = [k for k, (least, choices) in enumerate(pieces) if least > -np.inf and choices]
    if not kept or not np.isfinite(bounds[1] - bounds[0])[integer].all():
        return None
    own = rows[kept]
    own.data *= integer[own.indices]
    choices = [(place, *choice) for place, k in enumerate(kept) for choice in pieces[k][1]]
    lengths = [len(found) for _, _, found in choices]
    used = np.concatenate([found for _, _, found in choices])
    scale = np.repeat([scale for _, scale, _ in choices], lengths)
    matrix = vstack([own, limits[0][used].multiply(scale[:, None])], format="csr")
    matrix.eliminate_zeros()
    side = np.r_[[sides[k] - pieces[k][0] for k in kept], limits[1][used] * scale]
    choice = np.repeat(np.arange(len(kept) + len(choices)), [1] * len(kept) + lengths)
    knapsack = np.r_[np.arange(len(kept)), [place for place, _, _ in choices]]
    return partial(_separate, _Knapsacks(matrix, side, choice, knapsack, *bounds))


def _separate(knapsacks: _Knapsacks, totals: Floats) -> list[Cut]:
    """Of each choice the tightest piece is taken."""
    order = np.lexsort((knapsacks.side - knapsacks.matrix @ totals, knapsacks.choice))
    taken = order[np.diff(knapsacks.choice[order], prepend=-1) > 0]
    adding = csr_array(
        (np.ones(len(taken)), (knapsacks.knapsack, taken)),
        shape=(knapsacks.knapsack.max() + 1, len(knapsacks.side)),
    )
    matrix, side, cuts = adding @ knapsacks.matrix, adding @ knapsacks.side, []
    # Rounding cuts off no point that can be rounded within the row.
    rise = abs(matrix) @ (np.abs(totals - np.round(totals)) > 1e-4)
    for k in np.flatnonzero(side - matrix @ totals < rise).tolist():
        own = slice(matrix.indptr[k], matrix.indptr[k + 1])
        cols = matrix.indices[own]
        point = totals[cols], knapsacks.lower[cols], knapsacks.upper[cols]
        if (found := rounded(matrix.data[own], side[k], *point)) is not None:
            efficacy, values, limit = found
            cuts.append((efficacy, Cut(cols[values != 0], -values[values != 0], -limit)))
    return [cut for _, cut in sorted(cuts, key=lambda found: -found[0])]


def rounded(
    a: Floats, side: float, x: Floats, lower: Floats, upper: Floats
) -> tuple[float, Floats, float] | None:
    """The best rounding of `a @ x <= side` in integers: its efficacy, coefficients and side."""
    is_free = lower < upper
    sign = np.where(x - lower > _SHARES * (upper - lower), -1.0, 1.0)  # per way to complement
    origin = np.where(sign < 0, upper, lower)
    steps, g = sign * (x - origin), sign * a * is_free
    rest = side - origin @ a + 1e-9 * (1.0 + abs(side))
    sizes = np.abs(a[is_free])[np.argsort(-steps[1, is_free], kind="stable")]
    distinct = list(dict.fromkeys(sizes[sizes > 1e-6 * (1.0 + abs(side))].tolist()))[:_DIVISORS]
    if not distinct:
        return None
    divisor = (np.array(distinct) / _PARTS).reshape(-1, 1)
    limit, fraction = np.divmod(rest / divisor, 1.0)  # [divisor, way]
    whole, part = np.divmod(g / divisor[..., None], 1.0)
    values = whole + np.maximum(part - fraction[..., None], 0.0) / (
        1.0 + 1e-12 - fraction[..., None]
    )
    efficacy = ((values * steps).sum(axis=2) - limit) / (np.sqrt((values**2).sum(axis=2)) + 1e-9)
    efficacy[np.abs(fraction - 0.5) > 0.5 - _FRACTION] = 0.0
    best = np.unravel_index(np.argmax(efficacy), efficacy.shape)
    if efficacy[best] < _EFFICACY:
        return None
    found = values[best] * sign[best[1]]
    return float(efficacy[best]), found, float(limit[best] + found @ origin[best[1]] + 1e-9)
