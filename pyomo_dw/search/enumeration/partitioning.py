"""Listed columns of a set-partitioning master, searched without any LP (Pierce, 1968).

Within a small gap each item has few columns, and a choice rules out most others. The reduced
costs of a solution's columns sum to at most the gap, which prunes the rest.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.columns import dot
from pyomo_dw.master.dual_bound import Certificate, MasterRows
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Ints
from pyomo_dw.search.context import Context
from pyomo_dw.search.fixing import certified_bound
from pyomo_dw.search.heuristics.master_mip import offer_weights

_STEP = 3.5e-9  # seconds
_BITS = 62  # per word of a mask


def is_partitioning(form: Reformulation) -> bool:
    """Whether every linking row asks for exactly one of some binaries, and nothing else links."""
    lower, upper = form.demand.tight
    is_plain = form.demand.at_most_one.all() and np.array_equal(lower, upper) and lower.all()
    return bool(len(lower) and is_plain and not len(form.master_only))


def search(
    context: Context, certificate: Certificate, ids: Ints, parts: Ints, room: float, work: float
) -> float:
    """Offer the best solution within `room` of the certificate's bound. Returns a proved bound.

    Rows that branching or cuts added are ignored, but for their prices.
    """
    from pyomo_dw.kernels.calls import call
    from pyomo_dw.search.enumeration.partitioning_kernel import cheapest_cover

    form, master, layout = context.form, context.master, context.master.region.layout
    columns, bound = master.pool.view(ids), certified_bound(context, certificate)
    excess = np.maximum(
        master.rows.values(columns, certificate.prices) - certificate.bounds[parts], 0.0
    )
    cost, sizes = dot(columns, form.cost), np.diff(MasterRows(form).entries(columns).indptr)
    order = np.argsort(excess, kind="stable")
    busy, idle = order[sizes[order] > 0], np.flatnonzero(sizes == 0)
    resting, resting_excess = np.full(layout.n_parts, -1), np.full(layout.n_parts, np.inf)
    idle = idle[np.argsort(-cost[idle], kind="stable")]
    resting[parts[idle]] = idle  # per part: its cheapest column without items
    np.minimum.at(resting_excess, parts[idle], excess[idle])
    indptr, items, values = MasterRows(form).entries(master.pool.view(ids[busy]))
    if (np.abs(values) > 1.5 * np.abs(form.demand.tight[0])[items]).any():
        return -math.inf  # a column that holds an item twice
    masks = np.zeros((len(busy), len(form.row_lower) // _BITS + 1), dtype=np.int64)
    owner = np.repeat(np.arange(len(busy)), np.diff(indptr))
    np.bitwise_or.at(masks, (owner, items // _BITS), 1 << items % _BITS)

    reach, best = bound + room, np.zeros(len(form.row_lower), dtype=np.int64)
    listed = masks, indptr, items, parts[busy].astype(np.int64), excess[busy], cost[busy]
    unused = resting_excess, np.append(cost, np.inf)[resting]
    limits = len(best), room, reach - form.problem.offset, int(work / _STEP)
    members = layout.count.astype(np.int64)
    length, left = call(context.clock, cheapest_cover, *listed, *unused, members, *limits, best)
    context.other_work += work - _STEP * left
    if length >= 0:
        weights = np.bincount(busy[best[:length]], minlength=len(ids)).astype(float)
        rest = layout.count - np.bincount(parts, weights, layout.n_parts)
        weights[resting[rest > 0]] = rest[rest > 0]
        offer_weights(context, ids, parts, weights)
        reach = float(cost @ weights) + form.problem.offset
    return reach if left >= 0 else -math.inf
