"""Reading a split as a two-stage program: a first stage, and the scenarios that it separates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.presolve.implied_bounds import implied_bounds
from pyomo_dw.presolve.scaling import whole_bounds
from pyomo_dw.pricing.pricers.packing.recognition import common_step
from pyomo_dw.search.benders.gates import first_stage_gates
from pyomo_dw.search.benders.tenders import with_tenders
from pyomo_dw.structure.gates import Gates
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks

_MOST_FIRST = 1_000  # first-stage variables; cuts are dense in them
_SECOND_PER_FIRST = 2  # with fewer second-stage variables, little is projected out
_MOST_TENDER_ROWS = 100  # of the first stage or a scenario, whose MIPs are solved in every box
_LONE_ROWS = 5  # of a piece that is taken for a part of the first stage
_DRAWN_IN = 2  # per linking variable: the blocks' own variables that linking rows may hold


@dataclass(frozen=True, eq=False)
class Scenario:
    """Its first columns are copies of first-stage variables, continuous and without costs."""

    problem: Problem
    linked: Ints  # per copy: its column of the first stage
    cols: Ints  # per other column: that of the whole problem
    gate: Ints  # per column: the copy whose value its upper bound is multiplied by, or -1
    step: float  # its optimum at a whole first stage is a multiple of this; 0 if unknown


@dataclass(frozen=True, eq=False)
class Stages:
    first: Problem
    rows: Ints  # per row of `first`: that of the whole problem
    place: Ints  # per column of the whole problem: its column of `first`, or -1
    scenarios: list[Scenario]
    linked: Ints  # the columns of `first` that some scenario sees
    has_integer_recourse: bool
    has_tenders: bool  # whether the linked columns are new ones: see `tenders.py`

    def solution(self, x: Floats, points: list[Floats]) -> Floats:
        whole = x[self.place]
        for scenario, point in zip(self.scenarios, points, strict=True):
            whole[scenario.cols] = point[len(scenario.linked) :]
        return whole


def two_stages(problem: Problem, split: Split) -> Stages | None:
    """None unless the first stage is small, and meets integer recourse in binaries or tenders."""
    ties = _ties(problem, split.linking_rows)
    if problem.nonlinear is not None or not (len(ties) or (split.col_block == SHARED).any()):
        return None
    problem, merged = _merged(problem, ties)
    row_block = _absorbed(problem, split.row_block)
    is_first = _first_stage(problem, row_block, np.unique(merged))
    if is_first is None:
        return None
    problem = _with_bounded_integers(problem)
    is_kept, pattern = merged == np.arange(problem.n_cols), abs(problem.matrix)
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    if problem.integer[~is_first].any() and not is_binary[is_first].all():
        is_first |= _lone_pieces(problem, is_first)
    in_scenario = pattern @ ~is_first > 0
    is_linked = is_first & (in_scenario @ pattern > 0)
    has_integer_recourse = bool(problem.integer[is_kept & ~is_first].any())
    if not is_linked.any() or np.isinf(problem.upper - problem.lower)[problem.integer].any():
        return None
    rows = _distinct(problem, np.setdiff1d(np.flatnonzero(~in_scenario), ties))
    row_block = np.where(in_scenario, row_block, MASTER)
    is_settled = is_binary | (problem.lower == problem.upper)
    if has_tenders := has_integer_recourse and not is_settled[is_linked].all():
        extended, (m, n) = with_tenders(problem, is_first, in_scenario), problem.matrix.shape
        if extended is None or len(rows) > _MOST_TENDER_ROWS:
            return None
        problem, is_linked = extended, np.arange(extended.n_cols) >= n
        rows = np.append(rows, np.arange(m, problem.n_rows))
        is_first = np.append(is_first, is_linked[n:])
        row_block = _pieces(problem, is_first)
    gates = first_stage_gates(problem, is_first, row_block >= 0)
    first = replace(problem.restrict(rows, np.flatnonzero(is_first)), offset=problem.offset)
    place = np.where(is_first, np.cumsum(is_first) - 1, -1)
    scenarios = _scenarios(problem, row_block, place, gates)
    is_too_large = has_tenders and any(s.problem.n_rows > _MOST_TENDER_ROWS for s in scenarios)
    if len(scenarios) < 2 or is_too_large:
        return None
    kind = has_integer_recourse, has_tenders
    return Stages(first, rows, place[merged], scenarios, place[is_linked], *kind)


def _with_bounded_integers(problem: Problem) -> Problem:
    """With bounds that some optimum keeps, as far as the rows give any."""
    is_endless = problem.integer & np.isinf(problem.upper - problem.lower)
    if not is_endless.any():
        return problem
    given = problem.lower, problem.upper
    lower, upper = np.where(is_endless, implied_bounds(problem, np.inf, 0.0), given)
    return replace(problem, lower=lower, upper=upper)


def _distinct(problem: Problem, rows: Ints) -> Ints:
    """Tied scenarios each repeat the rows of the first stage."""
    matrix, first = problem.matrix, dict[tuple[object, ...], int]()
    for row in rows.tolist():
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        sides = problem.row_lower[row], problem.row_upper[row]
        first.setdefault((matrix.indices[span].tobytes(), matrix.data[span].tobytes(), *sides), row)
    return np.array(list(first.values()), dtype=int)


def _pieces(problem: Problem, is_first: Bools) -> Ints:
    """Per row: its part of the second stage, which may fall apart further than into scenarios."""
    second = problem.matrix[:, np.flatnonzero(~is_first)]
    labels = connected_components(block_array([[None, second], [second.T, None]]))[1]
    return np.where(np.diff(second.indptr) > 0, labels[: problem.n_rows], MASTER)


def _ties(problem: Problem, rows: Ints) -> Ints:
    """Those of the rows that say `x = y`, as non-anticipativity does."""
    matrix = problem.matrix
    is_zero = (problem.row_lower[rows] == 0) & (problem.row_upper[rows] == 0)
    rows = rows[is_zero & (np.diff(matrix.indptr)[rows] == 2)]
    return rows[matrix.data[matrix.indptr[rows]] == -matrix.data[matrix.indptr[rows] + 1]]


def _merged(problem: Problem, ties: Ints) -> tuple[Problem, Ints]:
    """The problem with one of each set of tied columns standing for all, and which that is."""
    matrix, n = problem.matrix, problem.n_cols
    if not len(ties):
        return problem, np.arange(n)
    ends = matrix.indices[matrix.indptr[ties]], matrix.indices[matrix.indptr[ties] + 1]
    labels = connected_components(csr_array((np.ones(len(ties)), ends), (n, n)), directed=False)[1]
    merged = np.unique(labels, return_index=True)[1][labels]
    matrix = matrix @ csr_array((np.ones(n), (np.arange(n), merged)), (n, n))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, merged, problem.lower)
    np.minimum.at(upper, merged, problem.upper)
    cost = np.bincount(merged, problem.cost, n).astype(float)
    integer = np.bincount(merged, problem.integer, n) > 0
    tied = replace(problem, cost=cost, matrix=matrix, lower=lower, upper=upper, integer=integer)
    lower, upper = whole_bounds(tied)  # a continuous copy may have had a fractional one
    return replace(tied, lower=lower, upper=upper), merged


def _absorbed(problem: Problem, row_block: Ints) -> Ints:
    """A linking row that holds the own variables of a single block is that block's."""
    entries, col_block = problem.matrix.tocoo(), column_blocks(problem, row_block)
    is_own = (row_block[entries.row] == MASTER) & (col_block[entries.col] >= 0)
    rows, blocks = entries.row[is_own], col_block[entries.col[is_own]]
    absorbed = row_block.copy()
    absorbed[rows] = blocks
    absorbed[rows[absorbed[rows] != blocks]] = MASTER
    return absorbed


def _first_stage(problem: Problem, row_block: Ints, cols: Ints) -> Bools | None:
    """The linking variables, and whatever else the linking rows hold."""
    col_block, is_kept = column_blocks(problem, row_block), np.zeros(problem.n_cols, dtype=bool)
    is_kept[cols] = True
    is_shared = col_block == SHARED
    in_linking_row = (row_block == MASTER) @ abs(problem.matrix) > 0
    if (in_linking_row & (col_block >= 0)).sum() > _DRAWN_IN * is_shared.sum():
        return None
    is_first = is_kept & (in_linking_row | (col_block < 0))
    count = is_first.sum()
    is_small = count <= min(_MOST_FIRST, (len(cols) - count) / _SECOND_PER_FIRST)
    return is_first if is_small else None


def _lone_pieces(problem: Problem, is_first: Bools) -> Bools:
    """The columns of small pieces that no scenario repeats, such as a capacity's fixed charge."""
    piece, entries = _pieces(problem, is_first), Entries(problem.matrix)
    rows, count = np.flatnonzero(piece >= 0), piece.max() + 1
    members = csr_array((np.ones(len(rows)), (piece[rows], rows)), (count, problem.n_rows))
    seen = (members @ abs(problem.matrix) > 0).astype(float)
    marks = seen @ (is_first * np.random.default_rng(0).integers(1, 2**40, problem.n_cols))
    _, kind, repeats = np.unique(marks, return_inverse=True, return_counts=True)
    is_lone = (repeats[kind] == 1) & (np.bincount(piece[rows], minlength=count) <= _LONE_ROWS)
    cols = entries.col[entries.spread((piece >= 0) & is_lone[piece])]
    is_few = 2 * is_lone.sum() <= len(np.unique(piece[rows]))
    return (np.bincount(cols, minlength=problem.n_cols) > 0) & is_few


def _scenarios(problem: Problem, row_block: Ints, place: Ints, gates: Gates) -> list[Scenario]:
    """A spare row names its columns, and is then left out."""
    order = np.argsort(row_block, kind="stable")[(row_block < 0).sum() :]
    edges = np.flatnonzero(np.diff(row_block[order], prepend=-1, append=-1))
    matrix, n = problem.matrix[order], problem.n_cols
    keys = np.where(place >= 0, np.arange(n) - n, np.arange(n))  # the first stage sorts first
    steps, scenarios = _cost_steps(problem), []
    for begin, end in zip(edges[:-1], edges[1:], strict=True):
        indptr, rows = matrix.indptr[begin : end + 1], order[begin:end]
        entries = slice(indptr[0], indptr[-1])
        used, local = np.unique(keys[matrix.indices[entries]], return_inverse=True)
        cols, is_own, is_kept = used % n, used >= 0, ~gates.is_spare[rows]
        own = csr_array((matrix.data[entries], local, indptr - indptr[0]), (len(rows), len(cols)))
        if not is_kept.all() and is_kept.any():
            own, rows = own[np.flatnonzero(is_kept)], rows[is_kept]
        gate = np.where(gates.gate[cols] >= 0, np.searchsorted(used, gates.gate[cols] - n), -1)
        block = Problem(
            problem.cost[cols] * is_own,
            own.sorted_indices(),
            problem.row_lower[rows],
            problem.row_upper[rows],
            problem.lower[cols],
            gates.upper[cols],
            problem.integer[cols] & is_own,
        )
        known = steps[cols[is_own]]
        step = None if np.isnan(known).any() else common_step(known)
        scenarios.append(Scenario(block, place[cols[~is_own]], cols[is_own], gate, step or 0.0))
    return scenarios


def _cost_steps(problem: Problem) -> Floats:
    """Per column: what its cost is a multiple of in some optimum, or NaN.

    Beside integers that is so for the only continuous variable of a row of whole numbers, if it
    is in no other row: a penalised overflow, say.
    """
    matrix, n = problem.matrix, problem.n_cols
    steps = np.where(problem.integer | (problem.cost == 0), problem.cost, np.nan)
    rows = np.repeat(np.arange(problem.n_rows), np.diff(matrix.indptr))
    is_loose = ~problem.integer[matrix.indices]
    is_alone = np.bincount(matrix.indices, minlength=n)[matrix.indices] == 1
    slacks = np.flatnonzero(is_loose & is_alone & (np.bincount(rows, is_loose)[rows] == 1))
    row, col, size = rows[slacks], matrix.indices[slacks], np.abs(matrix.data[slacks])
    # Presolve scales rows and columns by powers of two, so the row's unit may be one of those.
    for halvings in range(12, -1, -1):
        unit = np.ones(problem.n_rows)
        unit[row] = size / 2.0**halvings
        misfits = np.bincount(rows, ~_is_whole(matrix.data / unit[rows]), problem.n_rows)
        fits = (misfits == 0) & _is_whole(problem.row_lower / unit)
        fits = (fits & _is_whole(problem.row_upper / unit))[row]
        for bounds in (problem.lower, problem.upper):
            fits &= _is_whole(bounds[col] * 2.0**halvings)
        if not fits.any():
            break
        steps[col[fits]] = problem.cost[col[fits]] / 2.0**halvings
    return steps


def _is_whole(values: Floats) -> Bools:
    return values == np.round(values)
