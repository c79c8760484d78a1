"""Kernels: the explicit inverse of a basis.

A block has few rows, so a dense inverse is affordable. It gives the row of a pivot and exact
steepest-edge weights for nothing, and its updates skip the zeros.
"""

from __future__ import annotations

from pyomo_dw.kernels.routines import int64, routine
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.pricers.general.mip.state import Lp

ZERO = 1e-13  # smaller entries of a row or column of the tableau are rounding errors
_SOUND_PIVOT = 1e-7  # a column that offers no more is left out of a basis that is being loaded
_VECTOR_GAIN = 6  # entries of a dense row that cost as much as one of a sparse row


@routine
def express(lp: Lp, j: int) -> None:
    """Put variable j's column of the tableau in `lp.column`."""
    (start, index, value), inverse, column = lp.columns, lp.inverse, lp.column
    for i in range(len(column)):
        column[i] = 0.0
    for k in range(start[j], start[j + 1]):
        row, a = index[k], value[k]
        for i in range(len(column)):
            column[i] += inverse[i, row] * a
    lp.counts.steps += len(column) * (1 + start[j + 1] - start[j])


@routine
def exchange(lp: Lp, r: int, j: int, reduced: float) -> None:
    """Make j, whose column is in `lp.column`, the basic variable of row r. Spoils `pivot_row`."""
    inverse, column, nonzeros, duals = lp.inverse, lp.column, lp.nonzeros, lp.duals
    m, count, norm, factor = len(column), 0, 0.0, 1.0 / column[r]
    # A copy of row r. Read from the inverse itself, it might overlap the rows that it updates for
    # all the compiler knows, and the dense loop would run unvectorised, four times as slow.
    own, source = inverse[r], lp.pivot_row
    for k in range(m):
        a = own[k] * factor if abs(own[k]) > ZERO else 0.0
        own[k] = source[k] = a
        duals[k] += reduced * a
        norm += a * a
        nonzeros[count] = k
        count += a != 0.0
    lp.norms[r], steps = norm, 3 * m
    for i in range(m):
        factor = column[i]
        if i == r or abs(factor) <= ZERO:
            continue
        target, norm = inverse[i], 0.0
        if count * _VECTOR_GAIN > m:
            for k in range(m):
                a = target[k] - factor * source[k]
                target[k] = a
                norm += a * a
            steps += 8 + m // 4
        else:
            for t in range(count):
                old = target[nonzeros[t]]
                a = old - factor * source[nonzeros[t]]
                target[nonzeros[t]] = a
                norm += a * a - old * old
            norm += lp.norms[i]
            steps += 8 + count
        lp.norms[i] = max(norm, 1e-8)
    lp.place[lp.head[r]] = -1
    lp.head[r], lp.place[j] = j, r
    lp.counts.pivots += 1
    lp.counts.steps += steps


@routine
def load_basis(lp: Lp, wanted: Ints) -> None:
    """Pivot the wanted variables in, as far as they are independent."""
    (start, index, value), place, stays = lp.columns, lp.place, lp.ratios
    for i in range(len(wanted)):
        stays[i] = 0.0
    for j in wanted:
        if place[j] >= 0:
            stays[place[j]] = 1.0
    for t in range(len(wanted)):
        j = int64(wanted[t])
        if place[j] >= 0:
            continue
        express(lp, j)
        r, largest = int64(-1), _SOUND_PIVOT
        for i in range(len(wanted)):
            if stays[i] == 0.0 and abs(lp.column[i]) > largest:
                r, largest = i, abs(lp.column[i])
        if r >= 0:
            reduced = lp.cost[j]
            for k in range(start[j], start[j + 1]):
                reduced -= lp.duals[index[k]] * value[k]
            exchange(lp, r, j, reduced)
            stays[r] = 1.0


@routine
def reinvert(lp: Lp) -> None:
    """Compute the inverse afresh, starting from the slack basis."""
    m, wanted = len(lp.head), lp.candidates[: len(lp.head)]
    for i in range(m):
        wanted[i] = lp.head[i]
        lp.place[lp.head[i]] = -1
    for i in range(m):
        row = lp.inverse[i]
        for k in range(m):
            row[k] = 0.0
        row[i], lp.norms[i], lp.duals[i] = 1.0, 1.0, 0.0
        lp.head[i] = len(lp.x) - m + i
        lp.place[lp.head[i]] = i
    load_basis(lp, wanted)
    lp.counts.pivots = 0
    lp.counts.steps += m * m // 4
