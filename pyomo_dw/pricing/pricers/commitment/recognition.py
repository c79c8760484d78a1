"""Read a block as a chain of periods, from its coefficients alone.

Each period has one continuous *output*. Its other continuous variables are *pieces*, which add up
to the output in one equation, and *satellites*, such as a reserve or a cost, whose rows hold
nothing continuous but the outputs of this period and the last. The binaries may do as they like.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.pricers.commitment.spellings import Terms, share_totals, with_implied_binaries
from pyomo_dw.structure.rows import implied_bounds, per_row

_FEWEST_PERIODS = 3
_MOST_BINARIES, _MOST_PIECES = 16, 60  # per period; the binaries are kept as bits
_MOST_PER_ROW = 6  # continuous variables: beyond it a block is made of tables, and slow to refuse
_MOST_NODES = 300  # of the graph whose eigenvector orders the periods; beyond, the columns do
_LEFT_OUT = 0.25  # rows per period that may fit no pattern, such as a limit on energy


@dataclass
class Period:
    output: int
    pieces: list[int] = field(default_factory=list)
    satellites: list[int] = field(default_factory=list)
    equation: int = -1  # the row of the pieces
    total: int = -1  # where they are shares of breakpoints: the row of their sum
    rows: list[int] = field(default_factory=list)  # the others with a continuous part


class Unit(NamedTuple):
    problem: Problem
    bounds: tuple[Floats, Floats]
    periods: list[Period]
    terms: dict[int, Terms]  # per row that has any
    layer: Ints  # per binary: the period in which it is decided; -1 for other columns
    left_out: Ints


def recognise(problem: Problem, way: int) -> Unit | None:
    """Ramps do not say which way time runs: `way` is 1 for that of the columns, or -1."""
    integer, sizes = problem.integer, np.diff(problem.matrix.indptr)
    if (
        problem.nonlinear
        or not sizes.all()
        or min(integer.sum(), (~integer).sum()) < _FEWEST_PERIODS
    ):
        return None
    if (~integer).sum() > _MOST_PER_ROW * len(sizes):
        return None
    is_long = per_row(np.add, 1 * ~integer[problem.matrix.indices], problem.matrix) > _MOST_PIECES
    if is_long.sum() > _LEFT_OUT * integer.sum():
        return None
    lower, upper = implied_bounds(problem)
    if lower[integer].min() < 0 or upper[integer].max() > 1 or (lower > upper).any():
        return None
    problem = with_implied_binaries(replace(problem, lower=lower, upper=upper))
    integer, (lower, upper) = problem.integer, implied_bounds(problem)
    if integer.sum() > _MOST_BINARIES * (~integer).sum():
        return None
    # Long equations are those of flows and assignments, whose automata are huge.
    held = np.add.reduceat(integer[problem.matrix.indices], problem.matrix.indptr[:-1], dtype=int)
    if (held[problem.row_lower == problem.row_upper] > _MOST_BINARIES).sum() > _FEWEST_PERIODS:
        return None
    terms = _parts(problem.matrix, ~integer, sizes > 1)
    is_equation = (problem.row_lower == problem.row_upper).tolist()
    totals = share_totals(problem, terms)
    if (roles := _roles(terms, totals, is_equation, way)) is None:
        return None
    chains, left_out = roles
    binaries = _parts(problem.matrix, integer, sizes > 1)
    for r in left_out:
        del terms[r]
        binaries.pop(r, None)
    placed = {j for chain in chains for p in chain for j in (p.output, *p.pieces, *p.satellites)}
    loners = [j for j in np.flatnonzero(~integer).tolist() if j not in placed]
    if not chains:
        chains, loners = [[Period(j)] for j in loners], []
    count = sum(map(len, chains))
    if count < _FEWEST_PERIODS or len(left_out) > _LEFT_OUT * count:
        return None
    if (periods := _in_order(chains, terms, binaries)) is None:
        return None
    layer = _place(problem, periods, loners, terms, binaries, is_equation)
    if np.bincount(layer[integer]).max() > _MOST_BINARIES:
        return None
    return Unit(problem, (lower, upper), periods, terms, layer, np.array(left_out, dtype=int))


def _parts(matrix: csr_array, columns: np.ndarray, rows: np.ndarray) -> dict[int, Terms]:
    """Per chosen row that has entries in the chosen columns: those entries."""
    row = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
    kept = columns[matrix.indices] & rows[row]
    parts: dict[int, Terms] = {}
    for r, j, a in zip(
        *(v[kept].tolist() for v in (row, matrix.indices, matrix.data)), strict=True
    ):
        if r in parts:
            parts[r][j] = a
        else:
            parts[r] = {j: a}
    return parts


def _roles(
    terms: dict[int, Terms], totals: dict[int, int], is_equation: list[bool], way: int
) -> tuple[list[list[Period]], list[int]] | None:
    """Runs of periods that ramps tie together, and the rows that fit no pattern."""
    sums = set(totals.values())
    joint = {r: row for r, row in terms.items() if len(row) > 1 and r not in sums}
    left_out = [r for r, row in joint.items() if len(row) > 3 and not is_equation[r]]
    uses: dict[int, int] = {}
    for r in joint.keys() - left_out:
        for j in joint[r]:
            uses[j] = uses.get(j, 0) + 1
    periods: dict[int, Period] = {}
    near: dict[int, set[int]] = {}
    for r in sorted(joint.keys() - left_out):
        row = joint[r]
        if r in totals:
            shares = terms[totals[r]]
            (output,) = row.keys() - shares.keys()
            if output in periods or any(uses.get(j, 0) > (j in row) for j in shares):
                return None
            pieces = sorted(shares, key=lambda j: -row.get(j, 0.0) / row[output])
            periods[output] = Period(output, pieces, equation=r, total=totals[r])
            near.setdefault(output, set())
            continue
        if len(row) == 2 or not is_equation[r]:
            for j in row:
                near.setdefault(j, set()).update(row.keys() - {j})
            continue
        is_mostly_positive = 2 * sum(a > 0 for a in row.values()) > len(row)
        output = max(row, key=lambda j: (uses[j], (row[j] > 0) != is_mostly_positive))
        if output in periods or len(row) > _MOST_PIECES or sum(uses[j] > 1 for j in row) > 1:
            left_out.append(r)
        else:
            periods[output] = Period(output, [j for j in row if j != output], equation=r)
            near.setdefault(output, set())
    # A satellite's neighbours are outputs, and next to each other if there are two.
    satellites: dict[int, set[int]] = {}
    for j in sorted(near, key=lambda j: (len(near[j]), uses[j], -j)):
        others = near[j]
        if (
            j not in periods
            and len(others) <= 2
            and max(others) in near[min(others)] | {min(others)}
        ):
            satellites[j] = others
            periods.update({k: Period(k) for k in others if k not in periods})
    links = {j: others - satellites.keys() for j, others in near.items() if j not in satellites}
    chains = _paths(links)
    if chains is None:
        return None
    ordered = [[periods.get(j) or Period(j) for j in chain[::way]] for chain in chains]
    place = {p.output: (t, p) for chain in ordered for t, p in enumerate(chain)}
    for j, others in satellites.items():
        place[max(others, key=lambda k: place[k][0])][1].satellites.append(j)
    return ordered, left_out


def _paths(near: dict[int, set[int]]) -> list[list[int]] | None:
    """The graph as paths, each from its lower-numbered end; None if it is anything else."""
    if any(len(others) > 2 for others in near.values()):
        return None
    paths, seen = [], set[int]()
    for first in sorted(near):
        if first not in seen and len(near[first]) < 2:
            path = [first]
            while following := near[path[-1]] - set(path[-2:]):
                path.append(following.pop())
            paths.append(path)
            seen.update(path)
    return paths if len(seen) == len(near) else None


def _in_order(
    chains: list[list[Period]], terms: dict[int, Terms], binaries: dict[int, Terms]
) -> list[Period] | None:
    """Sort by the Fiedler vector of the rows (Atkins, Boman and Hendrickson 1998).

    Any order is correct, but only that of time keeps the automaton small.
    """
    if len(chains) == 1:
        return chains[0]
    periods = [period for chain in chains for period in chain]
    node = {j: t for t, p in enumerate(periods) for j in (p.output, *p.pieces, *p.satellites)}
    size = len(periods)
    rows = [
        {**terms.get(r, {}), **binaries.get(r, {})} for r in sorted(terms.keys() | binaries.keys())
    ]
    for j in sorted({j for row in rows for j in row} - node.keys()):
        node[j], size = size, size + 1
    if size > _MOST_NODES:
        return periods
    held = [list({node[j] for j in row}) for row in rows]
    # Long rows say little about neighbours. The order of the columns only joins what is apart.
    weights = [len(nodes) ** -2.0 for nodes in held] + [1e-4] * (len(periods) - 1)
    held += map(list, pairwise(range(len(periods))))
    lengths = [len(nodes) for nodes in held]
    entries = np.repeat(weights, lengths), np.concatenate(held), np.cumsum([0, *lengths])
    incidence = csr_array(entries, shape=(len(held), size))
    affinity = (incidence.T @ incidence).toarray()
    time = np.linalg.eigh(np.diag(affinity.sum(axis=0)) - affinity)[1][:, 1]
    time *= 1.0 if time[0] < time[len(periods) - 1] else -1.0
    ordered = sorted(chains, key=lambda chain: time[node[chain[len(chain) // 2].output]])
    return [period for chain in ordered for period in chain]


def _place(
    problem: Problem,
    periods: list[Period],
    loners: list[int],
    terms: dict[int, Terms],
    binaries: dict[int, Terms],
    is_equation: list[bool],
) -> Ints:
    """Hand the periods their rows and the lone variables. Returns the binaries' layers."""
    time = {j: t for t, p in enumerate(periods) for j in (p.output, *p.pieces, *p.satellites)}
    layer: dict[int, int] = {}
    due = {r: max(map(time.__getitem__, row)) for r, row in terms.items() if min(row) in time}
    for r in sorted(due.keys() & binaries.keys(), key=due.__getitem__):
        for j in binaries[r]:
            layer.setdefault(j, due[r])
    # The others join the latest of their neighbours: in an equation, or else in a short row.
    waiting = sorted(
        binaries.keys() - due.keys(), key=lambda r: (not is_equation[r], len(binaries[r]))
    )
    total, only_equations = int(problem.integer.sum()), True
    while len(layer) < total:
        before = len(layer)
        for r in (r for r in waiting if is_equation[r] or not only_equations):
            if 0 < len(known := [layer[j] for j in binaries[r] if j in layer]) < len(binaries[r]):
                layer.update({j: max(known) for j in binaries[r] if j not in layer})
        if len(layer) == before and not only_equations:
            break
        only_equations = len(layer) > before
    layers = np.where(problem.integer, np.arange(problem.n_cols) % len(periods), -1)
    layers[list(layer)] = list(layer.values())

    alone = dict.fromkeys(loners, 0)
    for r in (terms.keys() - due.keys()) & binaries.keys():
        alone[min(terms[r])] = max(alone[min(terms[r])], *layers[list(binaries[r])].tolist())
    for j, t in alone.items():
        periods[t].satellites.append(j)
    for r, row in terms.items():
        period = periods[due[r] if r in due else alone[min(row)]]
        if r not in (period.equation, period.total):
            period.rows.append(r)
    return layers
