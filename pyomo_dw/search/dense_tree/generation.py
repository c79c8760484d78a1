"""Column generation at a node, but for the pricing itself, which the caller runs in between."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import entry, inlined, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.dense_tree.simplex import FEASIBLE, dual, primal, refresh, tolerance
from pyomo_dw.search.dense_tree.state import (
    COST,
    HIGH,
    IDLE_COLUMNS,
    LOW,
    NAME,
    PRICE,
    PRUNED,
    REDUCED,
    SIDE,
    SOLVED,
    STUCK,
    VALUE,
    Dense,
)
from pyomo_dw.search.dense_tree.tableau import (
    add_column,
    add_row,
    drop_column,
    drop_row,
    pack,
    price_of,
    unpack,
    weigh,
)

BEGIN, ROUND, PACK, UNPACK, CENTRE, FIX = range(6)  # the tasks of `step`

_VIOLATED = 1e-7  # of a scaled row that has to hold
_WORTH_A_ROW = 1e-3  # the same for a cut
_ROWS_AT_ONCE = 12
_KEPT_FREE = 60  # rows of the LP that cuts leave to the counts
_REBUILD = 12  # pivots per row after which the tableau is built afresh
_PENALTY_GROWTH = 8.0
_UNKNOWN_GAP = 0.002  # of the objective, taken for the room while the cutoff is further off
_DUAL_TOLERANCE = 2e-7  # on a master-only variable without a bound, as in the general master


@entry
def step(m: Dense, task: int, rows: int, size: int) -> int:
    """One entry for all tasks, so that what they share is compiled once."""
    if task == ROUND:
        return _round(m)
    if task == PACK:
        pack(m)
    elif task == UNPACK:
        unpack(m, rows, size)
    elif task == FIX:
        return _fix(m)
    else:
        if task == BEGIN:
            _begin(m, rows)
        _set_prices(m, 1.0)
    return PRICE


@routine
def _begin(m: Dense, row: int) -> None:
    """Pass the counts' bounds on to pricing, the columns and the rows, and bring `row` in."""
    now, lower, upper = m.now, m.table[0], m.table[1]
    if row >= 0 and not m.is_active[row] and now.rows < len(m.active):
        add_row(m, row)
    for group in range(now.first_block, len(m.members)):
        m.is_short[group] = True
        for k in range(m.first_binary[group], m.first_binary[group + 1]):
            lower[m.binaries[k]] = m.low[now.first_count + k] >= m.members[group]
            upper[m.binaries[k]] = m.high[now.first_count + k] > 0
    for k in range(now.rows + now.columns - 1, -1, -1):
        variable = m.basic[k] if k < now.rows else m.nonbasic[k - now.rows]
        name = int(variable[NAME])
        if name < 0:
            variable[LOW], variable[HIGH] = m.low[-1 - name], m.high[-1 - name]
            if k >= now.rows:
                variable[VALUE] = min(max(variable[VALUE], variable[LOW]), variable[HIGH])
        elif not _is_admitted(m, name):
            variable[HIGH] = 0.0
            if k >= now.rows:
                drop_column(m, k - now.rows)
    for lost in range(2):
        for i in range(now.rows):
            if m.basic[i, NAME] >= 0 and (m.basic[i, HIGH] == 0) == lost:
                m.is_short[m.owner[int(m.basic[i, NAME])]] = lost
    refresh(m)
    now.rounds = 0
    now.steps += 20 * len(m.binaries)


@inlined
def _is_admitted(m: Dense, name: int) -> bool:
    group, fits = m.owner[name], True
    x, start = m.points[name], m.start[group]
    for k in range(m.first_binary[group], m.first_binary[group + 1]):
        j = m.binaries[k]
        fits &= (m.table[0, j] <= x[j - start]) & (x[j - start] <= m.table[1, j])
    m.now.steps += 10 * (m.first_binary[group + 1] - m.first_binary[group])
    return fits


@routine
def _set_prices(m: Dense, weight: float) -> None:
    """Mix the centre with the LP's prices (Wentges 1997), and take them out of the costs."""
    m.now.weight = weight
    for j in range(len(m.cost)):
        m.reduced[j] = m.cost[j]
    for k in range(m.now.rows):
        row = m.active[k]
        price = weight * m.centre[row] + (1.0 - weight) * price_of(m, row)
        is_free = m.low[row] == -np.inf if price > 0 else m.high[row] == np.inf
        if is_free or m.now.first_convexity <= row < m.now.first_count:
            price = 0.0
        m.trial[row] = price
        for e in range(m.first[row, 0], m.first[row, len(m.members)] if price else 0):
            m.reduced[m.index[e]] -= price * m.entries[e]
    m.now.steps += 15 * len(m.cost)


@routine
def _lagrangian_bound(m: Dense) -> float:
    bound = m.now.offset
    for k in range(m.now.rows):
        row = m.active[k]
        if m.trial[row] != 0:
            bound += m.trial[row] * (m.low[row] if m.trial[row] > 0 else m.high[row])
    for j in range(m.now.first_block):
        value = m.table[0, j] if m.reduced[j] > 0 else m.table[1, j]
        if abs(value) < np.inf or abs(m.reduced[j]) > _DUAL_TOLERANCE:
            bound += m.reduced[j] * value
    for group in range(m.now.first_block, len(m.members)):
        if m.optima[group] == np.inf:
            return np.inf
        bound += m.members[group] * m.optima[group]
    return bound


@inlined
def _round(m: Dense) -> int:
    """Take in what pricing found at the trial prices, and set the next."""
    now, bound = m.now, _lagrangian_bound(m)
    if bound > now.bound:
        now.bound = bound
        for k in range(now.rows):
            m.centre[m.active[k]] = m.trial[m.active[k]]
    if now.bound >= now.cutoff:
        return PRUNED
    is_first, now.rounds = now.rounds == 0, now.rounds + 1
    has_moved = _add_columns(m, is_first) or is_first
    is_converged = not has_moved and now.weight == 0
    for _ in range(len(m.low)):
        if not _optimise(m):
            return STUCK
        room = min(now.cutoff - now.value, _UNKNOWN_GAP * abs(now.value))
        slack = max(now.precision * room, 100 * tolerance(m))
        if now.rounds >= now.most_rounds:
            return SOLVED
        if not is_converged and (now.value - now.bound > slack or room <= 0):
            break
        if _violation(m) > FEASIBLE:
            if now.penalty >= now.most_penalty:
                return STUCK
            now.penalty *= _PENALTY_GROWTH
            refresh(m)
        elif not _add_violated_rows(m):
            _drop_slack_rows(m)
            return SOLVED
        is_converged = False
    _set_prices(m, now.smoothing if has_moved and now.bound > -np.inf else 0.0)
    return PRICE


@routine
def _add_columns(m: Dense, is_first: bool) -> bool:
    """Add the plans that improve the LP. In the first round those are all that were asked for."""
    now = m.now
    _purge(m)
    count = now.columns
    for group in range(now.first_block, len(m.members)):
        x = m.table[2, m.start[group] : m.start[group + 1]]
        if m.optima[group] > -np.inf and (weigh(m, group, x) < -2 * tolerance(m) or is_first):
            now.unused -= 1
            name = m.unused[now.unused]
            m.owner[name], point = group, m.points[name]
            for j in range(len(x)):
                point[j] = x[j]
            add_column(m, name)
    return now.columns > count


@routine
def _purge(m: Dense) -> None:
    """While there are more idle columns than rows, drop the dearer ones."""
    while True:
        count, total = 0, 0.0
        for j in range(m.now.columns):
            if m.nonbasic[j, NAME] >= m.now.first_block:
                count, total = count + 1, total + np.sqrt(max(m.nonbasic[j, REDUCED], 0.0))
        if count <= IDLE_COLUMNS * m.now.rows:
            return
        limit = (1 - 1e-9) * (total / count) ** 2
        for j in range(m.now.columns - 1, -1, -1):
            if (
                m.nonbasic[j, NAME] >= m.now.first_block
                and max(m.nonbasic[j, REDUCED], 0.0) >= limit
            ):
                drop_column(m, j)


@inlined
def _optimise(m: Dense) -> bool:
    now = m.now
    for attempt in range(3):
        if attempt or now.pivots > _REBUILD * now.rows:
            pack(m)
            unpack(m, now.rows, now.rows + now.columns)
        if dual(m) and primal(m):
            break
        if attempt == 2:
            return False
    now.value = now.offset + now.penalty * _violation(m)
    for i in range(now.rows):
        now.value += m.basic[i, COST] * m.basic[i, VALUE]
    for j in range(now.columns - 1, -1, -1):
        variable = m.nonbasic[j]
        now.value += variable[COST] * variable[VALUE]
        if variable[NAME] >= now.first_block and variable[HIGH] == 0:
            drop_column(m, j)
    return True


@routine
def _violation(m: Dense) -> float:
    total = 0.0
    for i in range(m.now.rows):
        variable = m.basic[i]
        if variable[SIDE]:
            total += max(variable[VALUE] - variable[HIGH], variable[LOW] - variable[VALUE], 0.0)
    return total


@routine
def _add_violated_rows(m: Dense) -> bool:
    """Work out `totals` and `activity`, and add the rows of the table that they break most."""
    now, count = m.now, m.now.rows
    for j in range(len(m.totals)):
        m.totals[j] = 0.0
    for k in range(now.rows + now.columns):
        variable = m.basic[k] if k < now.rows else m.nonbasic[k - now.rows]
        if variable[NAME] >= 0 and variable[VALUE] != 0:
            _add_point(m, variable)
    for row in range(now.first_count, len(m.low)):
        total = 0.0
        for e in range(m.first[row, 0], m.first[row, len(m.members)]):
            total += m.entries[e] * m.totals[m.index[e]]
        m.activity[row] = total
    now.steps += 10 * len(m.entries) + 5 * len(m.totals)
    now.is_crowded = False
    while now.rows < count + _ROWS_AT_ONCE:
        worst, most = -1, _VIOLATED
        has_room = now.rows + _KEPT_FREE < len(m.active)
        for row in range(now.first_count, len(m.low) if has_room else now.first_cut):
            excess = max(m.low[row] - m.activity[row], m.activity[row] - m.high[row])
            matters = row < now.first_cut or excess > _WORTH_A_ROW
            if excess > most and matters and not m.is_active[row]:
                worst, most = row, excess
        now.is_crowded = worst >= 0 and now.rows == len(m.active)
        if worst < 0 or now.is_crowded:
            break
        add_row(m, worst)
    return now.rows > count


@inlined
def _add_point(m: Dense, variable: Floats) -> None:
    name, weight = int(variable[NAME]), variable[VALUE]
    point, totals = m.points[name], m.totals[m.start[m.owner[name]] : m.start[m.owner[name] + 1]]
    for j in range(len(totals)):
        totals[j] += weight * point[j]


@routine
def _drop_slack_rows(m: Dense) -> None:
    for k in range(m.now.rows - 1, -1, -1):
        row = m.active[k]
        slack = min(m.activity[row] - m.low[row], m.high[row] - m.activity[row])
        if row >= m.now.first_count and m.place[row] < 0 and slack > _WORTH_A_ROW:
            drop_row(m, k)


@routine
def _fix(m: Dense) -> int:
    """Narrow the counts by conditional optima. `PRICE` says that this cut the LP's point off."""
    bound, outcome = _lagrangian_bound(m), SOLVED
    room = m.now.cutoff - bound + 1e-9 * (1.0 + abs(bound))
    if room <= 0:
        return PRUNED
    for group in range(m.now.first_block, len(m.members)):
        members = m.members[group]
        for k in range(m.first_binary[group], m.first_binary[group + 1]):
            row, j = m.now.first_count + k, m.binaries[k]
            at_zero, at_one = m.table[3, j] - m.optima[group], m.table[4, j] - m.optima[group]
            if at_one * m.high[row] > room:
                m.high[row] = np.floor(room / at_one)
            if at_zero * (members - m.low[row]) > room:
                m.low[row] = members - np.floor(room / at_zero)
            if m.low[row] > m.high[row]:
                return PRUNED
            if not m.low[row] - 1e-6 < m.activity[row] < m.high[row] + 1e-6:
                outcome = PRICE
    return outcome
