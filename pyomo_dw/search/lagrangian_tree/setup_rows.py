"""Rows over the set-ups alone: one for the subproblem to obey, and others to branch on."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing.recognition import common_step
from pyomo_dw.search.lagrangian_tree.rows import Rows, in_whole_numbers

_MOST_CLUSTERED = 600  # blocks; the clustering is cubic in them
_ALIKE = 1e-6  # relative, of a job's weights
_GRID = 2**20  # steps in the largest capacity, where sizes are not whole


def kept_row(
    rows: Rows, n_jobs: int, block: Ints, weight: Floats, capacity: Floats, has_setup: Bools
) -> tuple[Rows, int, float]:
    """The rows, perhaps with a cover added; the one to keep, or -1; and which side of it.

    A row of the model that limits the set-ups is preferred, as it is what makes opening dear.
    """
    matrix, n_items = rows.matrix, len(block) - len(capacity)
    over_setups = (abs(matrix[:, :n_items]).sum(axis=1) == 0) & (matrix.minimum(0).sum(axis=1) == 0)
    lengths = np.diff(matrix.indptr) * over_setups
    lengths[2 * lengths <= has_setup.sum()] = 0
    limits = lengths * (np.isinf(rows.excess) & (rows.upper < matrix.sum(axis=1)))
    if (limits * rows.is_exact).any():
        return rows, int(np.argmax(limits * rows.is_exact)), 1.0
    cover = _cover(rows, n_jobs, block, weight, capacity, has_setup)
    if cover is not None:
        return rows.followed_by(cover), len(lengths), -1.0
    if limits.any():
        return rows, int(np.argmax(limits)), 1.0
    demands = lengths * (np.isinf(rows.shortfall) & (rows.lower > 0))
    return rows, int(np.argmax(demands)) if demands.any() else -1, -1.0


def _by_block(rows: Rows, n_jobs: int, block: Ints, values: Floats) -> Floats:
    """A table of the variables' values by block and job, with NaN for those that do not exist."""
    jobs = rows.matrix[:n_jobs].tocoo()
    table = np.full((block.max() + 1, n_jobs), np.nan)
    table[block[jobs.col], jobs.row] = values[jobs.col]
    return table


def _cover(
    rows: Rows, n_jobs: int, block: Ints, weight: Floats, capacity: Floats, has_setup: Bools
) -> Rows | None:
    """The open blocks must have room for the least that the jobs can weigh.

    The master's LP implies this row. With whole set-ups it lifts the bound, often by most of the
    gap (Cornuejols, Sridharan and Thizy 1991).
    """
    needed = (rows.lower[:n_jobs] == 1) & np.isinf(rows.shortfall[:n_jobs])
    if not (needed.any() and has_setup.any()):
        return None
    sizes = _by_block(rows, n_jobs, block, weight)[:, needed]
    is_boundless = ~(sizes > 0).any(axis=1)  # all its jobs fit at once, so they lost their weights
    sizes[is_boundless & has_setup] = np.nan
    factor = _common_unit(sizes)
    demand = np.nan_to_num(np.fmin.reduce(sizes * factor[:, None], axis=0)).sum()
    supply = np.where(is_boundless, demand * has_setup, capacity * factor)
    if not supply.any():
        return None
    unit = common_step(supply[~is_boundless]) if (supply[~is_boundless] > 0).any() else None
    unit = unit or supply.max() / _GRID
    demand, supply = demand / unit, np.ceil(supply / unit * (1 - 1e-12))
    missing = np.ceil(demand * (1 - 1e-9) - supply[~has_setup].sum())
    if missing <= 0:
        return None
    entries = np.append(
        np.zeros(len(block) - len(capacity)), np.minimum(supply, missing) * has_setup
    )
    return Rows.hard(csr_array(entries[None]), missing)


def with_rejections(
    rows: Rows, n_jobs: int, block: Ints, weight: Floats, capacity: Floats
) -> Rows | None:
    """The rows with a new variable per job, for leaving it undone, and last a cover over those.

    Where jobs are optional and weigh the same everywhere, it matters most which are done at all.
    They must fit the capacities together (Martello and Toth 1981).
    """
    if not n_jobs or (rows.lower[:n_jobs] > 0).any():
        return None
    sizes = _by_block(rows, n_jobs, block, weight)
    factor = _common_unit(sizes)
    least, most = (pick.reduce(sizes * factor[:, None], axis=0) for pick in (np.fmin, np.fmax))
    missing = least.sum() * (1 - 1e-9) - capacity @ factor
    if missing <= 0 or not np.allclose(least, most, rtol=_ALIKE, atol=0):
        return None
    rejections = eye_array(len(rows.lower), n_jobs)
    is_job = np.arange(len(rows.lower)) < n_jobs
    rows = rows._replace(
        matrix=hstack([rows.matrix, rejections], format="csr"),
        lower=np.where(is_job, 1.0, rows.lower),
        shortfall=np.where(is_job, np.inf, rows.shortfall),
    )
    cover = Rows.hard(csr_array(np.append(np.zeros(len(block)), least)[None]), missing)
    return rows.followed_by(in_whole_numbers(cover, 0)[0])


def _common_unit(sizes: Floats) -> Floats:
    """Per block: a factor that makes its weights agree with the others', if they were scaled."""
    factor, known = np.ones(len(sizes)), np.full(sizes.shape[1], np.nan)
    sizes, waiting = np.where(sizes > 0, sizes, np.nan), np.ones(len(sizes), dtype=bool)
    shared = np.zeros(len(sizes))
    for _ in sizes:
        b = int(np.argmax(np.where(waiting, shared, -1)))
        ratios = np.sort(known / sizes[b])
        factor[b], waiting[b] = ratios[int(shared[b]) // 2] if shared[b] else 1.0, False
        new = np.flatnonzero(np.isnan(known) & ~np.isnan(sizes[b]))
        known[new] = factor[b] * sizes[b, new]
        shared += (~np.isnan(sizes[:, new])).sum(axis=1)
    return factor


def cluster_rows(rows: Rows, n_jobs: int, block: Ints, cost: Floats, has_setup: Bools) -> Rows:
    """Rows without sides that count the set-ups in each of a hierarchy of similar blocks.

    Closing one block changes little while its neighbour can stand in. Limiting how many open in
    a whole neighbourhood moves the bound on both branches.
    """
    blocks, members = np.flatnonzero(has_setup), []
    if n_jobs and 2 < len(blocks) <= _MOST_CLUSTERED:
        costs = _by_block(rows, n_jobs, block, cost)[blocks]
        costs = np.nan_to_num(costs, nan=np.nanmax(costs, initial=0.0))
        members = _ward(costs)
    table = np.zeros((len(members), len(has_setup)))
    for line, some in zip(table, members, strict=True):
        line[blocks[some]] = 1.0
    sums = csr_array(table)
    arrays = sums.data, sums.indices + (len(block) - len(has_setup)), sums.indptr
    return Rows.hard(csr_array(arrays, shape=(len(members), len(block))))


def _ward(points: Floats) -> list[list[int]]:
    """The clusters that Ward's method (1963) forms on its way from single points to all."""
    products = np.einsum("ik,jk->ij", points, points)  # `@` would wake BLAS's threads
    distance = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    np.fill_diagonal(distance, np.inf)
    size, members, formed = np.ones(len(points)), [[k] for k in range(len(points))], []
    for _ in points[1:]:
        a, b = divmod(int(np.argmin(distance)), len(points))
        joined = (size + size[a]) * distance[a] + (size + size[b]) * distance[b]
        distance[a] = distance[:, a] = (joined - size * distance[a, b]) / (size + size[a] + size[b])
        distance[b] = distance[:, b] = np.inf
        size[a], members[a] = size[a] + size[b], members[a] + members[b]
        formed.append(members[a])
    return formed
