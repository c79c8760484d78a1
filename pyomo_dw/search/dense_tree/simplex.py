"""Primal and dual simplex on a dense condensed tableau whose rows are elastic.

Nothing that is proved depends on its accuracy: bounds come from pricing alone.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import routine
from pyomo_dw.model.problem import Floats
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

FEASIBLE = 1e-8
_PIVOT = 1e-7
_ITERATIONS = 30  # per row, in one call


@routine
def tolerance(m: Dense) -> float:
    """Of reduced costs."""
    return 1e-10 * (1.0 + abs(m.now.value))


@routine
def add_multiple(into: Floats, factor: float, other: Floats, length: int) -> None:
    for i in range(length + 7 & -8):  # whole vectors are quicker; the arrays have the room
        into[i] += factor * other[i]


@routine
def settle(m: Dense, variable: Floats, place: int) -> None:
    """Note where a variable now is."""
    if variable[NAME] < 0:
        m.place[-1 - int(variable[NAME])] = place


@routine
def pivot(m: Dense, r: int, q: int) -> None:
    """Exchange basic variable r and nonbasic variable q. Values stay as they are."""
    rows, column, entering, leaving = m.now.rows, m.tableau[q], m.nonbasic[q], m.basic[r]
    inverse = 1.0 / column[r]
    reduced = entering[REDUCED] + entering[SIDE] * m.now.penalty
    for i in range(rows, rows + 8):
        column[i] = 0.0
    for j in range(m.now.columns):
        factor = m.tableau[j, r] * inverse
        if j != q and abs(factor) > 1e-14:
            add_multiple(m.tableau[j], -factor, column, rows)
            m.tableau[j, r] = -factor
            m.nonbasic[j, REDUCED] -= factor * reduced
    for i in range(rows):
        column[i] *= inverse
    column[r] = inverse
    for field in range(FIELDS):
        entering[field], leaving[field] = leaving[field], entering[field]
    left = m.nonbasic[q]
    left[REDUCED], left[SIDE] = reduced * inverse - left[SIDE] * m.now.penalty, 0.0
    settle(m, left, q)
    settle(m, m.basic[r], -1 - r)
    m.now.pivots += 1
    m.now.steps += (m.now.columns + 20) * (2 * rows + 60)


@routine
def refresh(m: Dense) -> None:
    """Work out the basic values and the reduced costs afresh."""
    rows, values, costs = m.now.rows, m.scratch[0], m.scratch[1]
    for i in range(rows):
        values[i], costs[i] = 0.0, m.basic[i, COST] + m.basic[i, SIDE] * m.now.penalty
    for j in range(m.now.columns):
        column, value, reduced = m.tableau[j], m.nonbasic[j, VALUE], m.nonbasic[j, COST]
        for i in range(rows):
            values[i] += value * column[i]
            reduced += costs[i] * column[i]
        m.nonbasic[j, REDUCED] = reduced
    for i in range(rows):
        m.basic[i, VALUE] = values[i]
    m.now.steps += m.now.columns * (3 * rows + 60)


@routine
def _rate(variable: Floats, way: float, penalty: float) -> float:
    """What a nonbasic variable costs per unit as it moves up (`way` is 1) or down."""
    leaves = variable[VALUE] >= variable[HIGH] if way > 0 else variable[VALUE] <= variable[LOW]
    extra = (penalty if variable[IS_ELASTIC] else np.inf) if leaves else 0.0
    return way * variable[REDUCED] + extra


@routine
def _limit(variable: Floats, way: float) -> float:
    """The value at which a variable that moves this way reaches the end of its side."""
    if variable[SIDE] == 0:
        return variable[HIGH] if way > 0 else variable[LOW]
    if variable[SIDE] == way:
        return way * np.inf
    return variable[LOW] if way > 0 else variable[HIGH]


@routine
def _start_moving(variable: Floats, way: float) -> None:
    leaves = variable[VALUE] >= variable[HIGH] if way > 0 else variable[VALUE] <= variable[LOW]
    variable[SIDE] = way if leaves else 0.0


@routine
def _move(m: Dense, q: int, change: float) -> None:
    m.nonbasic[q, VALUE] += change
    for i in range(m.now.rows):
        m.basic[i, VALUE] += change * m.tableau[q, i]


@routine
def primal(m: Dense) -> bool:
    """From a feasible basis, with steepest edge and Harris's ratio test. False if it failed."""
    rows, penalty, least = m.now.rows, m.now.penalty, tolerance(m)
    for _ in range(_ITERATIONS * rows + 100):
        q, way, steepest = -1, 0.0, 0.0
        for j in range(m.now.columns):
            own = 1.0 if m.nonbasic[j, REDUCED] < 0 else -1.0
            rate = _rate(m.nonbasic[j], own, penalty)
            if rate < -least and rate * rate > steepest:
                length, column = 1.0, m.tableau[j]
                for i in range(rows):
                    length += column[i] * column[i]
                if rate * rate > steepest * length:
                    q, way, steepest = j, own, rate * rate / length
        if q < 0:
            return True
        column, entering = m.tableau[q], m.nonbasic[q]
        _start_moving(entering, way)
        span = reach = abs(_limit(entering, way) - entering[VALUE])
        for i in range(rows):
            if abs(column[i]) > _PIVOT:
                own = way if column[i] > 0 else -way
                room = max(own * (_limit(m.basic[i], own) - m.basic[i, VALUE]), 0.0)
                m.scratch[0, i] = room
                reach = min(reach, (room + 0.1 * FEASIBLE) / abs(column[i]))
        if reach == np.inf:
            entering[SIDE] = 0.0
            return False
        r, largest = -1, _PIVOT
        for i in range(rows if reach < span else 0):
            if abs(column[i]) > largest and m.scratch[0, i] <= reach * abs(column[i]):
                r, largest = i, abs(column[i])
        if r < 0:
            _move(m, q, way * span)
            entering[VALUE] = _limit(entering, way)
        else:
            _move(m, q, way * m.scratch[0, r] / largest)
            m.basic[r, VALUE] = _limit(m.basic[r], way if column[r] > 0 else -way)
            pivot(m, r, q)
    return False


@routine
def _most_infeasible(m: Dense) -> tuple[int, float]:
    """By dual steepest edge: a basic variable that is out of range, and the way back."""
    r, way, worst = -1, 0.0, 0.0
    for i in range(m.now.rows):
        value = m.basic[i, VALUE]
        below, above = _limit(m.basic[i], -1.0) - value, value - _limit(m.basic[i], 1.0)
        excess = max(below, above)
        if excess > FEASIBLE and excess * excess > worst:
            length = 1.0
            for j in range(m.now.columns):
                length += m.tableau[j, i] * m.tableau[j, i]
            if excess * excess > worst * length:
                r, way, worst = i, 1.0 if below > 0 else -1.0, excess * excess / length
    return r, way


@routine
def dual(m: Dense) -> bool:
    """Make the basis feasible. Costs are shifted meanwhile, so `primal` has to follow."""
    penalty, noise = m.now.penalty, tolerance(m)
    for iteration in range(_ITERATIONS * m.now.rows + 100):
        r, back = _most_infeasible(m)
        if r < 0:
            if iteration:
                refresh(m)
            return True
        for j in range(m.now.columns if iteration == 0 else 0):
            way = 1.0 if m.nonbasic[j, REDUCED] < 0 else -1.0
            if m.nonbasic[j, NAME] >= 0 and m.nonbasic[j, VALUE] <= m.nonbasic[j, LOW]:
                way = 1.0
            shortfall = noise * (10 + j * 37 % 101) - _rate(m.nonbasic[j], way, penalty)
            m.nonbasic[j, REDUCED] += way * max(shortfall, 0.0)  # uneven, against cycling
        leaving, reach = m.basic[r], np.inf
        for j in range(m.now.columns):
            entry = m.tableau[j, r]
            if abs(entry) > _PIVOT:
                rate = _rate(m.nonbasic[j], back if entry > 0 else -back, penalty)
                reach = min(reach, (max(rate, 0.0) + noise) / abs(entry))
        if leaving[IS_ELASTIC] and reach > penalty:  # paying is cheaper than going back
            leaving[SIDE] -= back
            for j in range(m.now.columns):
                m.nonbasic[j, REDUCED] -= back * penalty * m.tableau[j, r]
            continue
        if reach == np.inf:
            return False
        q, largest = -1, _PIVOT
        for j in range(m.now.columns):
            entry = m.tableau[j, r]
            if abs(entry) > largest:
                rate = _rate(m.nonbasic[j], back if entry > 0 else -back, penalty)
                if rate <= reach * abs(entry):
                    q, largest = j, abs(entry)
        way, target = back if m.tableau[q, r] > 0 else -back, _limit(leaving, -back)
        m.nonbasic[q, REDUCED] -= way * min(_rate(m.nonbasic[q], way, penalty), 0.0)
        _start_moving(m.nonbasic[q], way)
        _move(m, q, (target - leaving[VALUE]) / m.tableau[q, r])
        leaving[VALUE] = target
        pivot(m, r, q)
    return False
