"""The arrays that the kernels work on.

The LP is `A x + s = 0` with bounds on all variables: the columns, then a slack per row. Rows and
continuous columns are scaled by powers of two. Indices are unsigned, which spares compiled code
the test for negative ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pyomo_dw.kernels.bundle import Bundle
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem

RELAX, SOLVE, RESUME = range(3)  # the tasks of `tree.run`
INDEX = np.uint32
POINTS = 6  # the latest improving points that a search keeps

_FEASIBLE = 1e-7  # on bounds and rows, both as given and as scaled
_FINEST = 1e-13  # no tolerance is smaller
_SCALING_PASSES = 2
_LARGEST_SHIFT = 10  # of a column's scale, in powers of two: a loose big M says little about size
_LONG_RUN = 24  # adjacent entries of a row, from which vector instructions pay
_FIRST_NODES = 128

_LP_COUNTS = np.dtype(
    [
        ("steps", np.int64),  # about a nanosecond each
        ("last_step", np.int64),  # after which an LP is left unfinished
        ("pivots", np.int64),  # since the inverse was last computed afresh
        ("reach", float),  # the ratio up to which the next ratio test looks first
        ("dual_tolerance", float),
        ("cost_size", float),
        ("error", float),  # the largest relative correction that the duals last needed
    ]
)
_TREE_COUNTS = np.dtype(
    [
        ("open", np.int64),
        ("latest", np.int64),  # the slot stored last in the present descent, or -1
        ("nodes", np.int64),
        ("found", np.int64),  # improving points
        ("has_start", bool),  # whether local search is yet to begin from the incumbent
        ("improves", bool),  # whether it is to begin from the LP's solution
        ("credit", np.int64),  # steps that local search may still take
        ("is_tightened", bool),
        ("cutoff", float),  # the first value of `best`
        ("best", float),
        ("floor", float),  # the least bound of the nodes that were closed below `best`
        ("gains", float),  # the sum of all pseudocost observations
        ("observations", float),
    ],
    align=True,
)


class Sparse(NamedTuple):
    start: Ints
    indices: Ints
    value: Floats


class Runs(NamedTuple):
    start: Ints  # per row: its first run; and one past the last
    first: Ints  # per run: its first variable
    at: Ints  # per run: its first value; and one past the last
    value: Floats


@dataclass(frozen=True, eq=False)
class Lp(Bundle):
    columns: Sparse
    runs: Runs  # the rows' long runs of adjacent entries
    scattered: Sparse  # and their other entries
    # Per variable. The bounds go on with the first and last position that each set may use.
    cost: Floats
    lower: Floats
    upper: Floats
    tolerance: Floats
    x: Floats
    reduced: Floats
    place: Ints  # its row in the basis, or -1
    # Per row
    head: Ints  # its basic variable
    duals: Floats
    inverse: Floats  # of the basis, dense
    norms: Floats  # the squared length of each row of the inverse
    # Workspace
    pivot_row: Floats
    candidates: Ints
    ratios: Floats
    column: Floats
    nonzeros: Ints
    counts: Any


@dataclass(frozen=True, eq=False)
class Model(Bundle):
    """What propagation, checks and cuts read."""

    rows: Sparse  # with the slacks
    integer: Bools  # per variable
    lean: Floats  # per column: what local search adds to it before rounding down
    scale: Floats  # per column: its value is this times that of its variable
    limits: Floats  # rows: lower and upper bounds that hold for the whole block
    allowance: Floats  # per row but the cuts: how far a point may violate it
    watched: Bools  # per row: whether the tree propagates it
    queue: Ints
    queued: Bools


@dataclass(frozen=True, eq=False)
class Sets(Bundle):
    """Special ordered sets of type 2. The positions of all sets are numbered in one run."""

    start: Ints  # per set: its first position; and one past the last
    members: Sparse  # per position: the columns whose weighted sum it stands for
    positions: Sparse  # the same by column
    joined: Bools  # per position: whether it may share weight with the next
    weights: Floats  # per position: workspace


@dataclass(frozen=True, eq=False)
class Nodes(Bundle):
    """A slot per open node. A *box* holds the bounds of all that can be branched on."""

    heap: Ints  # the slots in use, best bound first; then the spare ones
    bound: Floats
    box: NDArray[np.float32]
    basis: Ints
    previous: Ints  # the slot stored before it in the same descent, or -1
    origin: Floats  # the branch that made it: column of the box or -1, side, distance


@dataclass(frozen=True, eq=False)
class Tree(Bundle):
    branchable: Ints  # per column of a box: its place in `Lp.lower`; sets come first
    root: Floats  # rows: the lower and upper bounds of this search
    root_basis: Ints
    pseudocosts: Floats  # per column of a box and side: the sum of gains, and their number
    choice: Floats  # per side of the chosen branch: the new limit, and how far it moves the point
    segments: Floats  # per set: where local search last confined it
    tried: Ints  # a hash table of the integer assignments that local search began from
    incumbent: Floats
    points: Floats
    counts: Any


@dataclass(frozen=True, eq=False)
class Search(Bundle):
    lp: Lp
    model: Model
    sets: Sets
    tree: Tree
    nodes: Nodes


@dataclass(frozen=True, eq=False)
class Separation(Bundle):
    """Workspace for cuts. The first three are over all variables."""

    base: Floats  # a sum of rows
    row: Floats  # the same with variable bounds substituted
    rounded: Floats
    terms: Floats  # per integer in the row: its entry and its value, measured from a bound
    cuts: Floats  # a row each: the entries, the upper side, the efficacy


def scales(problem: Problem) -> tuple[Floats, Floats]:
    """Factors for rows and for columns that bring their geometric means near one."""
    matrix, (height, width) = problem.matrix, problem.matrix.shape
    rows, cols = np.repeat(np.arange(height), np.diff(matrix.indptr)), matrix.indices
    logs, col_shift = np.log2(np.abs(matrix.data)), np.zeros(width)
    per_row = np.maximum(np.diff(matrix.indptr), 1)
    per_col = np.maximum(np.bincount(cols, minlength=width), 1)
    row_shift = -np.bincount(rows, logs, height) / per_row
    for _ in range(_SCALING_PASSES if logs.any() else 0):
        col_shift = -np.bincount(cols, logs + row_shift[rows], width) / per_col * ~problem.integer
        col_shift = np.minimum(np.maximum(col_shift, -_LARGEST_SHIFT), _LARGEST_SHIFT).round()
        row_shift = -np.bincount(rows, logs + col_shift[cols], height) / per_row
    return np.exp2(row_shift.round()), np.exp2(col_shift)


def linear_program(
    problem: Problem, row_scale: Floats, col_scale: Floats, n_sets: int, n_cuts: int
) -> tuple[Lp, Model]:
    """The scaled LP at its slack basis. The last `n_cuts` rows are implied by the others."""
    matrix, (m, n) = problem.matrix, problem.matrix.shape
    rows, size = np.repeat(np.arange(m), np.diff(matrix.indptr)), n + m
    values = matrix.data * row_scale[rows] * col_scale[matrix.indices]
    entries = (
        np.append(rows, np.arange(m)),
        np.append(matrix.indices, np.arange(n, size)),
        np.append(values, np.ones(m)),
    )
    limits = np.array(
        [
            np.append(problem.lower / col_scale, -problem.row_upper * row_scale),
            np.append(problem.upper / col_scale, -problem.row_lower * row_scale),
        ]
    )
    # A column that is off by its tolerance must not take a row further off than that.
    reach = np.ones(n)
    np.maximum.at(reach, matrix.indices, np.abs(matrix.data))
    units = np.append(1.0 / (col_scale * reach), row_scale)
    by_rows = _compress(*entries, m)
    lp = Lp(
        _compress(entries[1], entries[0], entries[2], size),
        *_split_runs(by_rows),
        np.zeros(size),
        np.zeros(size + n_sets),
        np.zeros(size + n_sets),
        np.maximum(_FEASIBLE * np.minimum(units, 1.0), _FINEST),
        np.zeros(size),
        np.zeros(size),
        np.append(np.full(n, -1), np.arange(m)),
        np.arange(n, size, dtype=INDEX),
        np.zeros(m),
        np.eye(m),
        np.ones(m),
        np.zeros(size),
        np.zeros(size, INDEX),
        np.zeros(size),
        np.zeros(m),
        np.zeros(m, INDEX),
        np.zeros(1, _LP_COUNTS)[0],
    )
    watched = np.bincount(rows, problem.integer[matrix.indices], m) > 0
    watched[m - n_cuts :] = False
    model = Model(
        by_rows,
        np.append(problem.integer, np.zeros(m, dtype=bool)),
        _leanings(problem, rows, m - n_cuts),
        col_scale,
        limits,
        5 * _FEASIBLE * row_scale[: m - n_cuts],
        watched,
        np.zeros(m, INDEX),
        np.zeros(m, dtype=bool),
    )
    return lp, model


def ordered_sets(start: Ints, members: csr_array | None, col_scale: Floats) -> Sets:
    rows, cols, values = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    if members is not None:
        rows, cols = np.repeat(np.arange(start[-1]), np.diff(members.indptr)), members.indices
        values = members.data * col_scale[cols]
    return Sets(
        start.astype(np.int64),
        _compress(rows, cols, values, start[-1]),
        _compress(cols, rows, values, len(col_scale)),
        np.ones(start[-1], dtype=bool),
        np.zeros(start[-1]),
    )


def empty_tree(lp: Lp, model: Model) -> tuple[Tree, Nodes]:
    size, m = len(lp.x), len(lp.head)
    branchable = np.append(np.arange(size, len(lp.lower)), np.flatnonzero(model.integer))
    tree = Tree(
        branchable,
        np.zeros((2, len(lp.lower))),
        lp.head.copy(),
        np.zeros((len(branchable), 2, 2)),
        np.zeros((2, 2)),
        np.zeros(len(lp.lower) - size),
        np.zeros(61, np.int64),
        np.zeros(size - m),
        np.zeros((POINTS, size - m)),
        np.zeros(1, _TREE_COUNTS)[0],
    )
    tree.counts["cutoff"] = np.inf
    return tree, empty_nodes(tree, _FIRST_NODES)


def empty_nodes(tree: Tree, slots: int) -> Nodes:
    return Nodes(
        np.arange(slots, dtype=INDEX),
        np.empty(slots),
        np.empty((slots, len(tree.branchable), 2), np.float32),
        np.empty((slots, len(tree.root_basis)), INDEX),
        np.empty(slots, np.int64),
        np.empty((slots, 3)),
    )


def _leanings(problem: Problem, rows: Ints, height: int) -> Floats:
    """Round each column in the direction in which fewer of the first rows could object."""
    matrix = problem.matrix
    sides = np.isfinite(problem.row_upper) * 1.0 - np.isfinite(problem.row_lower)
    objections = np.sign(matrix.data) * sides[rows] * (rows < height)
    counts = np.bincount(matrix.indices, objections, problem.n_cols)
    return 0.5 - np.sign(counts) * (0.5 - 1e-6)


def _split_runs(rows: Sparse) -> tuple[Runs, Sparse]:
    start, index, value = rows
    if np.diff(start).max(initial=0) < _LONG_RUN:
        return Runs(np.zeros_like(start), index[:0], start[:1], value[:0]), rows
    begins = np.append(True, index[1:] != index[:-1] + 1)[: len(index)]
    begins[start[:-1]] = True
    run = begins.cumsum() - 1
    is_long = np.bincount(run)[run] >= _LONG_RUN
    before, firsts = np.append(0, is_long.cumsum()).astype(INDEX), np.flatnonzero(begins & is_long)
    at = np.append(before[firsts], before[-1])
    runs = Runs(np.searchsorted(firsts, start).astype(INDEX), index[firsts], at, value[is_long])
    return runs, Sparse(start - before[start], index[~is_long], value[~is_long])


def _compress(major: Ints, minor: Ints, values: Floats, count: int) -> Sparse:
    order, start = np.argsort(major, kind="stable"), np.zeros(count + 1, INDEX)
    start[1:] = np.bincount(major, minlength=count).cumsum()
    return Sparse(start, minor[order].astype(INDEX), values[order])
