"""Pairs of successive arcs that some optimal solution does without.

Arcs are of one *kind* if the linking rows cannot tell them apart, as a job's start times are. Two
successive arcs are barred if their kinds in the other order join the same nodes for less, or for
the same in the order of the kinds. Such interchanges come to an end, so an optimal solution has no
barred pair. Nor does it have a job twice in a row. Pricing without them gives the bound of the
arc-time-indexed model (Pessoa, Uchoa, Poggi de Aragao and Rodrigues, 2010).

The pairs follow from the model's own costs, never from prices, so they hold throughout the tree.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Ints
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.networks.acyclic import PathFlow, is_whole


def barred_pairs(
    block: Block, flow: PathFlow, most: int, clock: Clock
) -> tuple[Bools, Ints] | None:
    """With the arcs sorted by tail: b may not follow a if `table[offsets[a] + b]`."""
    if block.single_use is None or not is_whole(flow, block.problem.integer):
        return None
    is_demanded = np.where(flow.turned, flow.upper < 1, flow.lower > 0)
    order = np.argsort(flow.tail, kind="stable")
    tail, head = flow.tail[order].astype(np.int64), flow.head[order].astype(np.int64)
    kind = _kinds(block, flow)[order]
    first_out = np.searchsorted(tail, np.arange(flow.n_nodes + 1)).astype(np.int64)
    following, n_kinds = np.diff(first_out)[head], kind.max() + 1
    is_large = following.sum() + 8 * flow.n_nodes * n_kinds > most
    if is_demanded.any() or is_large or not 2 <= n_kinds <= len(kind) / 2:
        return None
    from pyomo_dw.kernels.calls import call
    from pyomo_dw.pricing.pricers.flows.acyclic_kernels import bar_pairs

    slacks = np.zeros(len(tail) - block.problem.n_cols, dtype=bool)
    length = (np.append(block.problem.cost, slacks) * np.where(flow.turned, -1, 1))[order]
    once = (np.append(block.single_use, slacks) & ~flow.turned)[order]
    is_open = np.where(flow.turned, flow.lower <= 0, flow.upper >= 1)[order] & (kind >= 0)
    arc_of = np.full((flow.n_nodes, n_kinds), -1, dtype=np.int64)
    arc_of[tail[is_open], kind[is_open]] = np.flatnonzero(is_open)
    offsets = np.cumsum(following) - following - first_out[head]
    table = np.zeros(following.sum(), dtype=bool)
    call(
        clock,
        bar_pairs,
        tail,
        head,
        kind,
        length,
        once & (kind >= 0),
        arc_of,
        offsets,
        first_out,
        table,
    )
    return table, offsets


def _kinds(block: Block, flow: PathFlow) -> Ints:
    """Per arc: a number for its one entry in the linking rows, or for none; -1 if it has more."""
    assert block.linking is not None
    linking, keys = block.linking, np.zeros(len(flow.tail), dtype=complex)
    entries = np.diff(linking.indptr)
    one = np.flatnonzero(entries == 1)
    sign = np.where(flow.turned[one], -1, 1)
    keys[one] = linking.indices[linking.indptr[one]] + 1j * sign * linking.data[linking.indptr[one]]
    kind = np.unique(keys, return_inverse=True)[1].astype(np.int64)
    kind[np.flatnonzero(entries > 1)] = -1
    return kind
