"""One block under assignment rows: the paths of a time-indexed or arc-flow model, or routes.

Nothing separates such a model, so no cut of the graph finds it. It is recognised from its rows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_dw.model.problem import Bools, Problem
from pyomo_dw.structure.networks.acyclic import PathFlow, read_path_flow
from pyomo_dw.structure.networks.fleet import read_fleet
from pyomo_dw.structure.rows import UnitRows, per_row
from pyomo_dw.structure.split import MASTER, Split, column_blocks
from pyomo_dw.structure.unfolding.copies import Unfolded
from pyomo_dw.structure.unfolding.paths import unfold_paths

_ARCS_PER_LINK = 3  # with fewer, the master is about as large as the model
_COVERED = 0.8  # of the columns must be arcs, and of the linking rows plain sums


def single_block_split(problem: Problem) -> tuple[Split, str] | None:
    """The split, and what speaks for it."""
    if problem.nonlinear is not None or not problem.integer.any():
        return None
    rows = UnitRows(problem)
    if (fleet := read_fleet(problem, rows)) is not None:
        row_block = fleet.split.row_block[: problem.n_rows]
        split = Split(row_block, column_blocks(problem, row_block))
        return split, f"The block is a fleet of up to {fleet.size:,} routes."
    if problem.integer.mean() < 0.5:
        return None
    for nodes in (*_conservation_rows(problem, rows), *_capacity_rows(problem, rows)):
        if (found := _as_paths(problem, rows, nodes)) is not None:
            split, units = found[0], found[1].units
            paths = "a path" if units == 1 else "a flow of several paths"
            return split, f"The block is {paths} through an acyclic network."
    return None


def _uses(problem: Problem, chosen: Bools) -> np.ndarray:
    cols = problem.matrix.indices[np.repeat(chosen, np.diff(problem.matrix.indptr))]
    return np.bincount(cols, minlength=problem.n_cols)


def _conservation_rows(problem: Problem, rows: UnitRows) -> Iterator[Bools]:
    """The balances, with two, one or none of the sums that may be the source and the sink."""
    nodes = (rows.signed | (rows.plain & (rows.lower == 0) & (rows.upper == 0))) & (rows.length > 1)
    if not _COVERED * problem.n_cols <= rows.length[nodes].sum() <= 2 * problem.n_cols:
        return
    found, matrix = [nodes], problem.matrix
    if (uses := _uses(problem, nodes)).max() > 2:
        return
    for _ in range(2):
        fits = per_row(np.logical_and, uses[matrix.indices] < 2, matrix) & rows.plain & ~found[-1]
        fits &= np.isfinite(rows.upper)
        if fits.any():
            found.append(found[-1] | (np.arange(len(fits)) == np.argmax(rows.length * fits)))
            uses = _uses(problem, found[-1])
    yield from reversed(found)


def _capacity_rows(problem: Problem, rows: UnitRows) -> Iterator[Bools]:
    """The sums with the commonest upper side, which may say how many jobs run at each time."""
    limits = rows.plain & (rows.length > 1) & (rows.lower <= 0) & np.isfinite(rows.upper)
    if limits.sum() > 1 and rows.length[limits].sum() > problem.n_cols >= limits.sum():
        sides, counts = np.unique(rows.upper[limits], return_counts=True)
        yield limits & (rows.upper == sides[counts.argmax()])


def _as_paths(problem: Problem, rows: UnitRows, nodes: Bools) -> tuple[Split, PathFlow] | None:
    arcs, matrix = _uses(problem, nodes) > 0, problem.matrix
    on_arcs = per_row(np.logical_or, arcs[matrix.indices], matrix)
    inside = nodes | (on_arcs & (rows.length == 1) & ~(rows.lower > 0))
    links = on_arcs & ~inside
    if arcs.mean() < _COVERED or not 2 <= links.sum() <= arcs.sum() / _ARCS_PER_LINK:
        return None
    if rows.plain[links].mean() < _COVERED:
        return None
    block = problem.restrict(np.flatnonzero(inside), np.flatnonzero(arcs))
    flow = read_path_flow(block, _uses(problem, links)[arcs] > 0)
    if flow is None or _is_in_series(flow, block.n_cols):
        return None
    row_block = np.where(inside, 0, MASTER)
    split = Split(row_block, column_blocks(problem, row_block))
    whole = Unfolded(problem, split, {}), 0, np.flatnonzero(inside), np.flatnonzero(arcs)
    return (split, flow) if flow.units == 1 or unfold_paths(*whole).copies else None


def _is_in_series(flow: PathFlow, n_cols: int) -> bool:
    """Whether no arc passes over some node in the middle: each side is then a block itself."""
    size = flow.n_nodes
    tail, head = flow.tail[:n_cols], flow.head[:n_cols]
    over = np.cumsum(np.bincount(tail + 1, minlength=size) - np.bincount(head, minlength=size))
    before = np.cumsum(np.bincount(head, minlength=size)) / n_cols
    return bool(((over == 0) & (before > 0.1) & (before < 0.9)).any())
