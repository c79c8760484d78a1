"""Complemented mixed-integer rounding on single linking rows (Marchand and Wolsey, 2001).

A continuous variable may be replaced by its variable upper bound, `x <= u * y`, from any row of
the model. So these cuts include the cover and flow-cover inequalities in their lifted form.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.master.cuts.cut import Cut, Separator
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Bools, Floats, Ints

_FRACTION = 0.02  # of the side: nearer to a whole number, rounding is weak or unsafe
_EFFICACY = 1e-3  # the violation per length of the cut
_DIVISORS = 8
_RANGE = 1e6  # the widest ratio of coefficients that a cut may have
_MOST_ROWS = 300  # per round, the tightest


class _Model(NamedTuple):
    """Rows `matrix @ totals <= side`, and per compact variable what is known of its total."""

    matrix: csr_array
    side: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    switch: Ints  # the y of `x <= u * y`, or -1
    capacity: Floats  # its u


def separator(form: Reformulation) -> Separator | None:
    times, (low, high) = form.root.layout.multiplicity, form.demand.tight
    lower, upper = form.root.lower * times, form.root.upper * times
    switch, capacity = _variable_upper_bounds(form)
    matrix = vstack([form.linking[high < np.inf], -form.linking[low > -np.inf]], format="csr")
    side, sizes = np.r_[high[high < np.inf], -low[low > -np.inf]], abs(matrix)
    # Rounding needs a bounded side for each variable, and gains nothing among ones alone.
    uneven = csr_array((sizes.data != 1, sizes.indices, sizes.indptr), sizes.shape) @ form.integer
    useful = (uneven | (sizes @ ((switch >= 0) & (capacity != 1)) > 0)) & (
        sizes @ np.isinf(lower) == 0
    )
    if not useful.any():
        return None
    model = _Model(matrix[useful], side[useful], lower, upper, form.integer, switch, capacity)
    return partial(_separate, model)


def _variable_upper_bounds(form: Reformulation) -> tuple[Ints, Floats]:
    """From the blocks' rows of two entries. They hold for the totals of a group as well."""
    rows = form.block_rows[np.diff(form.problem.matrix.indptr)[form.block_rows] == 2]
    pairs = form.problem.restrict(rows, form.original)
    cols, a = pairs.matrix.indices.reshape(-1, 2), pairs.matrix.data.reshape(-1, 2)
    a = a * ((pairs.row_upper == 0).astype(int) - (pairs.row_lower == 0))[:, None]
    switch, capacity = np.full(len(form.cost), -1), np.zeros(len(form.cost))
    for x, y in ((0, 1), (1, 0)):
        fits = (a[:, x] > 0) & (a[:, y] < 0) & ~form.integer[cols[:, x]] & form.integer[cols[:, y]]
        fits &= form.root.lower[cols[:, y]] > -np.inf
        switch[cols[fits, x]], capacity[cols[fits, x]] = cols[fits, y], -a[fits, y] / a[fits, x]
    return switch, capacity


def _separate(model: _Model, totals: Floats) -> list[Cut]:
    matrix, sizes = model.matrix, abs(model.matrix)
    is_fractional = model.integer & (np.abs(totals - np.round(totals)) > 1e-4)
    is_fractional |= np.append(is_fractional, False)[model.switch]
    slack = (model.side - matrix @ totals) / sizes.max(axis=1).toarray().ravel()
    rows = np.flatnonzero((slack < 1.0) & (sizes @ is_fractional > 0))
    cuts = []
    for row in rows[np.argsort(slack[rows], kind="stable")[:_MOST_ROWS]].tolist():
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        found = _round(model, matrix.indices[entries], matrix.data[entries], row, totals)
        cuts += [found] if found is not None else []
    return [cut for _, cut in sorted(cuts, key=lambda found: -found[0])]


def _round(
    model: _Model, cols: Ints, a: Floats, row: int, totals: Floats
) -> tuple[float, Cut] | None:
    """The row's best cut, with its efficacy."""
    # Each continuous x becomes its nearest bound, `base + per_switch * y`, plus or minus a rest.
    loose = ~model.integer[cols]
    x, c, switch = cols[loose], a[loose], model.switch[cols[loose]]
    switched = np.where(switch >= 0, model.capacity[x] * totals[switch], np.inf)
    room_above = np.minimum(switched, model.upper[x]) - totals[x]
    from_above = room_above < totals[x] - model.lower[x] + 1e-9 * np.sign(c)
    by_switch = from_above & (switched <= model.upper[x] + 1e-9)
    base = np.where(by_switch, 0.0, np.where(from_above, model.upper[x], model.lower[x]))
    per_switch = np.where(by_switch, model.capacity[x], 0.0)
    kept = np.where(from_above, -c, c) < 0  # a rest that only takes up room is dropped
    rest = -c[kept] @ (totals[x] - base - per_switch * totals[switch])[kept]

    y, where = np.unique(np.r_[cols[~loose], switch[by_switch]], return_inverse=True)
    g = np.bincount(where, np.r_[a[~loose], (c * per_switch)[by_switch]], len(y))
    sign = np.where(model.upper[y] - totals[y] < totals[y] - model.lower[y], -1.0, 1.0)
    origin = np.where(sign < 0, model.upper[y], model.lower[y])
    side, g, steps = model.side[row] - c @ base - g @ origin, g * sign, sign * (totals[y] - origin)

    inside = np.unique(np.abs(g[(steps > 1e-4) & (np.abs(g) > 1e-9)]))[-_DIVISORS:]
    divisor = np.r_[inside, inside / 2, inside / 4, np.abs(g).max(initial=0.0) + 1e-9][:, None]
    fraction = (side / divisor) % 1.0
    rounded = np.floor(g / divisor) + np.maximum((g / divisor) % 1.0 - fraction, 0) / (
        1.0 - fraction + 1e-300
    )
    weight = 1.0 / (divisor * (1.0 - fraction) + 1e-9)[:, 0]
    violation = rounded @ steps - weight * rest - np.floor(side / divisor)[:, 0]
    length = np.sqrt((rounded**2).sum(axis=1) + weight**2 * (c[kept] ** 2).sum()) + 1e-9
    is_safe = (np.abs(fraction[:, 0] - 0.5) < 0.5 - _FRACTION) & (abs(side) < 1e6 * divisor[:, 0])
    efficacy = np.where(is_safe, violation / length, 0.0)
    k = int(np.argmax(efficacy))
    if efficacy[k] < _EFFICACY:
        return None

    on_y, on_x = rounded[k] * sign, c[kept] / (divisor[k, 0] * (1.0 - fraction[k, 0]))
    limit = np.floor(side / divisor[k, 0]) + on_y @ origin + on_x @ base[kept]
    tied = by_switch[kept]
    variables, where = np.unique(np.r_[y, x[kept], switch[kept][tied]], return_inverse=True)
    values = np.bincount(where, np.r_[on_y, on_x, -(on_x * per_switch[kept])[tied]])
    return _cleaned(model, variables, values.astype(float), limit, float(efficacy[k]))


def _cleaned(
    model: _Model, variables: Ints, values: Floats, limit: float, efficacy: float
) -> tuple[float, Cut] | None:
    """`values @ totals <= limit` as a cut, with its tiny terms at their least."""
    tiny = (np.abs(values) < np.abs(values).max() / _RANGE) & (values != 0)
    least = np.where(values > 0, model.lower[variables], model.upper[variables])
    limit += 1e-9 * (1.0 + abs(limit)) - values[tiny] @ least[tiny]
    kept = ~tiny & (values != 0)
    return (efficacy, Cut(variables[kept], -values[kept], -limit)) if np.isfinite(limit) else None
