"""Rows and columns entering and leaving the dense LP, and building it from a packed basis."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.dense_tree.simplex import add_multiple, pivot, refresh, settle
from pyomo_dw.search.dense_tree.state import (
    COST,
    FIELDS,
    HIGH,
    IS_ELASTIC,
    LOW,
    NAME,
    REDUCED,
    SIDE,
    VALUE,
    Dense,
)

_SINGULAR = 1e-9


@routine
def coefficient(m: Dense, row: int, group: int, x: Floats) -> float:
    """Of a point of the group, in a row of the table."""
    total = 1.0 if row - m.now.first_convexity == group - m.now.first_block >= 0 else 0.0
    for e in range(m.first[row, group], m.first[row, group + 1]):
        total += m.entries[e] * x[m.index[e] - m.start[group]]
    return total


@routine
def price_of(m: Dense, row: int) -> float:
    place = m.place[row]
    if place >= 0:
        return m.nonbasic[place, REDUCED]
    return -m.basic[-1 - place, SIDE] * m.now.penalty


@routine
def weigh(m: Dense, group: int, x: Floats) -> float:
    """Write a point into the first free nonbasic variable. Returns its reduced cost."""
    cost, own = 0.0, m.cost[m.start[group] : m.start[group + 1]]
    for j in range(len(own)):
        cost += own[j] * x[j]
    variable, reduced = m.nonbasic[m.now.columns], cost
    for k in range(m.now.rows):
        m.scratch[0, k] = coefficient(m, m.active[k], group, x)
        reduced -= m.scratch[0, k] * price_of(m, m.active[k])
    variable[COST], variable[REDUCED] = cost, reduced
    m.now.steps += 40 * m.now.rows + 2 * len(own)
    return reduced


@routine
def add_column(m: Dense, name: int) -> None:
    """Add the point that was weighed last, at zero."""
    rows, group = m.now.rows, m.owner[name]
    column, variable = m.tableau[m.now.columns], m.nonbasic[m.now.columns]
    for i in range(rows + 8):
        column[i] = 0.0
    for k in range(rows):
        entry, place = m.scratch[0, k], m.place[m.active[k]]
        if place < 0:
            column[-1 - place] += entry
        elif entry != 0:
            add_multiple(column, -entry, m.tableau[place], rows)
    variable[NAME], variable[VALUE], variable[IS_ELASTIC], variable[SIDE] = name, 0.0, 0.0, 0.0
    variable[LOW], variable[HIGH] = 0.0, np.inf
    if group < m.now.first_block:
        variable[LOW], variable[HIGH] = (
            m.table[0, group] / m.points[name, 0],
            m.table[1, group] / m.points[name, 0],
        )
    m.now.columns += 1
    m.now.steps += rows * (rows + 30)


@routine
def drop_column(m: Dense, j: int) -> None:
    m.now.columns -= 1
    last = m.now.columns
    for i in range(m.now.rows):
        m.tableau[j, i] = m.tableau[last, i]
    for field in range(FIELDS):
        m.nonbasic[j, field] = m.nonbasic[last, field]
    settle(m, m.nonbasic[j], j)


@routine
def _in_row(m: Dense, row: int, variable: Floats) -> float:
    name = int(variable[NAME])
    return coefficient(m, row, m.owner[name], m.points[name]) if name >= 0 else 0.0


@routine
def add_row(m: Dense, row: int) -> None:
    """Add a row of the table, as a basic variable with the value in `activity`."""
    rows, of_basic, variable = m.now.rows, m.scratch[0], m.basic[m.now.rows]
    for i in range(rows if m.now.columns else 0):
        of_basic[i] = _in_row(m, row, m.basic[i])
    for j in range(m.now.columns):
        total, column = _in_row(m, row, m.nonbasic[j]), m.tableau[j]
        for i in range(rows):
            total += of_basic[i] * column[i]
        column[rows] = total
    variable[NAME], variable[VALUE], variable[COST], variable[SIDE] = (
        -1 - row,
        m.activity[row],
        0.0,
        0.0,
    )
    variable[LOW], variable[HIGH] = m.low[row], m.high[row]
    variable[IS_ELASTIC] = not m.now.first_convexity <= row < m.now.first_count
    m.active[rows], m.place[row], m.is_active[row] = row, -1 - rows, True
    m.trial[row], m.centre[row] = 0.0, 0.0
    m.now.rows += 1
    m.now.steps += m.now.columns * (2 * rows + 100)


@routine
def drop_row(m: Dense, k: int) -> None:
    """Remove the kth active row, which is basic."""
    m.now.rows -= 1
    row, last = m.active[k], m.now.rows
    i, m.active[k], m.is_active[row] = -1 - m.place[row], m.active[last], False
    for j in range(m.now.columns):
        m.tableau[j, i] = m.tableau[j, last]
    for field in range(FIELDS):
        m.basic[i, field] = m.basic[last, field]
    settle(m, m.basic[i], -1 - i)


@routine
def pack(m: Dense) -> None:
    for k in range(m.now.rows + m.now.columns):
        variable = m.basic[k] if k < m.now.rows else m.nonbasic[k - m.now.rows]
        name = int(variable[NAME])
        m.packed[k, 0], m.packed[k, 1] = name, variable[VALUE]
        m.packed[k, 2] = m.centre[-1 - name] if name < 0 else variable[HIGH]


@routine
def unpack(m: Dense, rows: int, size: int) -> None:
    """Build the tableau of the basis in `packed`, or of as much of it as is regular."""
    for k in range(m.now.rows):
        m.is_active[m.active[k]] = False
    m.now.rows, m.now.columns = 0, 0
    for k in range(size):
        row = -1 - int(m.packed[k, 0])
        if row >= 0:
            add_row(m, row)
            m.centre[row] = m.packed[k, 2]
            variable = m.basic[m.now.rows - 1]
            variable[VALUE], variable[REDUCED] = m.packed[k, 1], k >= rows  # whether it is to leave
    for k in range(size):
        name = int(m.packed[k, 0])
        if name < 0:
            continue
        weigh(m, m.owner[name], m.points[name])
        add_column(m, name)
        q, r, largest = m.now.columns - 1, -1, _SINGULAR
        m.nonbasic[q, HIGH] = m.packed[k, 2]
        for i in range(rows if k < rows else 0):
            if m.basic[i, NAME] < 0 and m.basic[i, REDUCED] and abs(m.tableau[q, i]) > largest:
                r, largest = i, abs(m.tableau[q, i])
        if r >= 0:
            pivot(m, r, q)
        elif name < m.now.first_block:
            m.nonbasic[q, VALUE] = m.packed[k, 1]
    for j in range(m.now.columns):
        variable = m.nonbasic[j]
        variable[VALUE] = min(max(variable[VALUE], variable[LOW]), variable[HIGH])
    refresh(m)
    m.now.pivots = 0
