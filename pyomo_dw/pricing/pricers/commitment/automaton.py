"""Turn a recognised unit into the flat tables that its dynamic program reads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.bundle import Bundle
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.commitment.dispatch import (
    FIRST,
    HIGH,
    INDEPENDENT,
    LOW,
    SLACK,
    Pattern,
    Row,
    Unsuitable,
    dispatch,
)
from pyomo_dw.pricing.pricers.commitment.recognition import Period, Unit

WIDEST = 400  # states in a layer, before those with the same future are merged
_ARCS_PER_PERIOD = 600
_HEAP, _LABELS = 2_000_000, 200_000  # a unit that needs more goes to the general pricer

# A period's row in `Tables.periods`. The first four are where its share of another table begins.
COLUMNS, MODES, MOVES, ARCS, N_BINARIES, N_PIECES, N_STATES, IS_TIED, ORIGIN = range(9)


class Tables(NamedTuple):
    """A *mode* is a set of sides for a period's rows. A *move* adds the binaries' values."""

    periods: Ints  # with a last row that ends the shares; `IS_TIED` is to the period before
    columns: Ints  # per period: the binaries, the output, the pieces and the satellites
    modes: Ints  # where its dispatch begins
    moves: Ints  # the binaries as bits, and the mode
    arcs: Ints  # tail, head and move; each counts within its period
    dispatches: Floats
    weights: Floats  # per entry of `columns`: a piece's in the output


@dataclass(frozen=True, eq=False)
class Fleet(Bundle):
    """The `Tables` of all units, and room for the program to work on one of them."""

    units: Ints  # per group: its first and last row of `periods`
    periods: Ints
    columns: Ints
    modes: Ints
    moves: Ints
    arcs: Ints
    dispatches: Floats
    weights: Floats
    order: Ints  # [period, step]: the piece that raises the output next; -1 ends them
    slopes: Floats  # the step's cost per output
    rises: Floats  # its output per unit of the piece
    move_costs: Floats  # per move: of its binaries; infinite if their bounds forbid it
    through: Floats  # per move: its least cost; at last, that of a whole plan with it
    functions: Ints  # per mode: its cost in the last output, and in its own
    firsts: Ints  # [way, period, state]: the first label before the period
    onward: Floats  # [period, state]: the least cost from there on, without ramps
    labels: Ints
    amounts: Floats
    heap: Floats


def fleet(units: Ints, whole: Tables) -> Fleet:
    shape = 2, np.diff(units).max() + 1, whole.periods[:, N_STATES].max()
    steps = shape[1], whole.periods[:, N_PIECES].max() + 1
    return Fleet(
        units,
        whole.periods,
        whole.columns.astype(np.uint32),
        whole.modes.astype(np.int64),
        whole.moves.astype(np.uint32),
        whole.arcs.astype(np.uint32),
        whole.dispatches,
        whole.weights,
        np.empty(steps, np.int64),
        np.empty(steps),
        np.empty(steps),
        np.empty(len(whole.moves)),
        np.empty(len(whole.moves)),
        np.empty((len(whole.modes), 2), np.int64),
        np.empty(shape, np.int64),
        np.empty(shape[1:]),
        np.empty((_LABELS, 4), np.int64),
        np.empty((_LABELS, 2)),
        np.empty(_HEAP),
    )


def tables(unit: Unit, clock: Clock) -> Tables | None:
    """None if the automaton is too large, or the continuous part is more than a ramp."""
    from pyomo_dw.pricing.pricers.commitment.unrolling import BITS, HEAD, LAYER, SIDES, TAIL

    rows = [_one_sided(unit, period) for period in unit.periods]
    arcs, sides = _diagram(unit, rows, clock)
    count, layer = len(unit.periods), arcs[:, LAYER]
    if not len(arcs) or layer[-1] < count - 1:
        return None
    places, mode = np.unique(layer * len(sides) + arcs[:, SIDES], return_inverse=True)
    _, first, move = np.unique(mode << 20 | arcs[:, BITS], return_index=True, return_inverse=True)
    periods, every = np.zeros((count + 1, 9), dtype=np.int64), np.arange(count + 1)
    periods[:, MODES] = np.searchsorted(places // len(sides), every)
    periods[:, MOVES] = np.searchsorted(layer[first], every)
    periods[:, ARCS] = np.searchsorted(layer, every)
    periods[:-1, N_STATES] = np.maximum.reduceat(arcs[:, TAIL], periods[:-1, ARCS]) + 1
    periods[-1, N_STATES] = 1
    try:
        patterns = [_pattern(unit, t, own) for t, own in enumerate(rows)]
        modes, dispatches = _dispatches(patterns, periods[:, MODES], places % len(sides), sides)
    except Unsuitable:
        return None
    binaries: list[list[int]] = [[] for _ in range(count)]
    for j in np.flatnonzero(unit.layer >= 0).tolist():
        binaries[unit.layer[j]].append(j)
    columns = [
        [*own, p.output, *p.pieces, *p.satellites]
        for own, p in zip(binaries, unit.periods, strict=True)
    ]
    periods[1:, COLUMNS] = np.cumsum([len(own) for own in columns])
    periods[:-1, N_BINARIES] = [len(own) for own in binaries]
    periods[:-1, N_PIECES] = [len(p.pieces) for p in unit.periods]
    periods[:-1, IS_TIED] = [any(row.last for row in pattern.rows) for pattern in patterns]
    periods[:-1, ORIGIN] = [pattern.origin for pattern in patterns]
    weights = np.zeros(periods[-1, COLUMNS])
    for first_piece, pattern in zip(
        periods[:-1, COLUMNS] + periods[:-1, N_BINARIES] + 1, patterns, strict=True
    ):
        weights[first_piece : first_piece + len(pattern.weights)] = pattern.weights
    moves = np.column_stack([arcs[first, BITS], mode[first] - periods[layer[first], MODES]])
    arcs = np.column_stack([arcs[:, TAIL], arcs[:, HEAD], move - periods[layer, MOVES]])
    return Tables(periods, np.concatenate(columns), modes, moves, arcs, dispatches, weights)


def _one_sided(unit: Unit, period: Period) -> list[tuple[int, float]]:
    """The period's rows, each with a factor that makes it `<=`. Those of the pieces come last."""
    lower, upper = unit.problem.row_lower, unit.problem.row_upper
    rows = [(r, 1.0) for r in period.rows if upper[r] < math.inf]
    rows += [(r, -1.0) for r in period.rows if lower[r] > -math.inf]
    if period.total >= 0:
        rows.append((period.total, 1.0 / unit.terms[period.total][period.pieces[-1]]))
    if period.pieces:
        rows.append((period.equation, 1.0 / unit.terms[period.equation][period.output]))
    return rows


def _diagram(unit: Unit, own: list[list[tuple[int, float]]], clock: Clock) -> tuple[Ints, Floats]:
    """The arcs and sides of `unroll`."""
    from pyomo_dw.kernels.calls import call
    from pyomo_dw.pricing.pricers.commitment.unrolling import LEAST, MOST, unroll

    problem, (lower, upper), count = unit.problem, unit.bounds, len(own)
    is_pure = np.diff(problem.matrix.indptr) > 1
    is_pure[[*unit.terms, *unit.left_out]] = False
    above, below = (
        np.flatnonzero(is_pure & np.isfinite(s)) for s in (problem.row_upper, problem.row_lower)
    )
    mixed = np.array([row for rows in own for row in rows]).reshape(-1, 2)
    chosen = np.concatenate([mixed[:, 0].astype(int), above, below])
    factor = np.concatenate([mixed[:, 1], np.ones(len(above)), -np.ones(len(below))])
    matrix: csr_array = problem.matrix[chosen]
    row, column = np.repeat(np.arange(len(chosen)), np.diff(matrix.indptr)), matrix.indices
    value, is_binary = matrix.data * factor[row], problem.integer[column]

    rows = np.empty((len(chosen), 3))
    rows[:, 0] = factor * np.where(factor > 0, problem.row_upper[chosen], problem.row_lower[chosen])
    rows[:, 0] -= np.bincount(row, np.minimum(value, 0.0) * is_binary, len(chosen))
    ends = np.where(is_binary, 0.0, value * np.array([lower[column], upper[column]]))
    rows[:, LEAST] = np.bincount(row, ends.min(axis=0), len(chosen))
    rows[:, MOST] = np.bincount(row, ends.max(axis=0), len(chosen))
    layers = np.zeros((count + 1, 2), dtype=np.int64)
    layers[1:, 1] = np.cumsum([len(rows) for rows in own])
    is_exact = np.isin(chosen, [r for p in unit.periods for r in (p.total, p.equation)])
    rows[is_exact, LEAST], rows[is_exact, MOST] = -np.inf, np.inf  # these sides may not be capped

    row, column, value = row[is_binary], column[is_binary], value[is_binary]
    spans = np.tile(np.array([count, 0], dtype=np.int64), (len(chosen), 1))
    spans[: len(mixed), 1] = np.repeat(np.arange(count), np.diff(layers[:, 1]))
    np.minimum.at(spans[:, 0], row, unit.layer[column])
    np.maximum.at(spans[:, 1], row, unit.layer[column])
    order = np.argsort(unit.layer, kind="stable")[(unit.layer < 0).sum() :]
    position = np.zeros(problem.n_cols, dtype=int)
    position[order] = np.arange(len(order))
    by_binary = np.argsort(position[column], kind="stable")
    binaries = np.zeros((len(order) + 1, 3), dtype=np.int64)
    binaries[1:, 0] = np.cumsum(np.bincount(position[column], minlength=len(order)))
    binaries[:-1, 1], binaries[:-1, 2] = lower[order], upper[order]
    layers[:, 0] = np.searchsorted(unit.layer[order], np.arange(count + 1))

    arcs, sides = np.empty((_ARCS_PER_PERIOD * count, 5), np.int64), np.empty(64 * len(mixed) + 1)
    entries = row[by_binary].astype(np.int64), value[by_binary]
    found = call(clock, unroll, layers, binaries, *entries, rows, spans, WIDEST, arcs, sides)
    return arcs[: max(found, 0)], sides


def _pattern(unit: Unit, t: int, own: list[tuple[int, float]]) -> Pattern:
    period, (lower, upper) = unit.periods[t], unit.bounds
    members, last = period.pieces + period.satellites, unit.periods[t - 1].output if t else -1
    rows, weights = list[Row](), tuple[float, ...]()
    for r, factor in own:
        terms = unit.terms[r]
        if r == period.equation:
            weights = tuple(-factor * terms.get(j, 0.0) for j in period.pieces)
        if r in (period.equation, period.total):
            continue
        held = [j for j in terms if j != period.output and j != last]
        if len(held) > 1 or (held and held[0] not in members):
            raise Unsuitable
        member = (members.index(held[0]), factor * terms[held[0]]) if held else (-1, 0.0)
        rows.append(
            Row(*member, factor * terms.get(period.output, 0.0), factor * terms.get(last, 0.0))
        )
    bounds = tuple((lower.item(j), upper.item(j)) for j in (*members, period.output))
    is_sum = unit.problem.row_lower[period.total] == unit.problem.row_upper[period.total]
    origin = INDEPENDENT if period.total < 0 else FIRST if is_sum else SLACK
    if origin == SLACK and weights[0] <= 0:
        raise Unsuitable
    return Pattern(tuple(rows), weights, origin, bounds)


def _dispatches(
    patterns: list[Pattern], first: Ints, places: Ints, sides: Floats
) -> tuple[Ints, Floats]:
    """Per mode: where its dispatch begins. Equal ones are worked out and stored once."""
    known: dict[tuple[object, ...], int] = {}
    modes, flat, last = list[int](), list[float](), (0.0, 0.0)
    for t, pattern in enumerate(patterns):
        width = len(pattern.rows) + bool(pattern.weights) + (pattern.origin != INDEPENDENT)
        for place in places[first[t] : first[t + 1]].tolist():
            own = sides[place : place + width].tolist()
            modes.append(known.setdefault((pattern, last, *own), len(flat)))
            if modes[-1] == len(flat):
                flat += dispatch(pattern, own, last)
        usable = [at for at in modes[first[t] :] if flat[at + LOW] < math.inf]
        if not usable:
            raise Unsuitable
        last = min(flat[at + LOW] for at in usable), max(flat[at + HIGH] for at in usable)
    return np.array(modes), np.array(flat, dtype=float)
