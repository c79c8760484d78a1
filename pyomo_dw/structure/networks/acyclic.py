"""Networks whose flows are a whole number of paths through an acyclic graph.

Some variables count the units that are *not* on an arc: the busy machines rather than the idle
ones, the rolls in use rather than the spare ones. Such an arc is turned around.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.structure.networks.incidence import Network, read_network

_RETURN_ARCS = 3  # candidates tried; the true one joins the two busiest nodes, or nearly


class PathFlow(NamedTuple):
    """Arcs are those of the `Network`. Nodes are renumbered so that each arc leads upwards."""

    tail: Ints
    head: Ints
    turned: Bools  # the arc's flow is `units` less its variable
    lower: Floats  # of the arc's variable
    upper: Floats
    source: int
    sink: int
    units: float  # whole; infinite if nothing in the block limits them
    n_nodes: int
    has_hub: bool = False  # source and sink are one node of the rows, which no row limits


def read_path_flow(problem: Problem, linked: Bools) -> PathFlow | None:
    """`linked` marks the columns in linking rows, which is only a hint at what to turn."""
    network = read_network(problem)
    if network is None:
        return None
    for turned in _arcs_to_turn(network, linked):
        if (flow := _as_paths(network, turned)) is not None:
            return flow
    return None if network.supply.any() else _through_hub(network, problem.n_cols)


def _through_hub(network: Network, n_cols: int) -> PathFlow | None:
    """A circulation whose cycles all pass one node. A last arc carries the units left unused."""
    n, tail, head = len(network.supply), network.tail, network.head
    hub = int((np.bincount(tail, minlength=n) * np.bincount(head, minlength=n)).argmax())
    hub = n - 1 if (tail == n - 1).any() else hub  # the node without a row, if it is in use
    if (tail[n_cols:] == hub).any():
        return None
    supply = np.zeros(n + 1)
    supply[[hub, n]] = 1.0, -1.0
    ends = np.append(tail, hub), np.append(np.where(head == hub, n, head), n)
    opened = Network(*ends, np.append(network.lower, 0.0), np.append(network.upper, np.inf), supply)
    flow = _as_paths(opened, np.zeros(len(tail) + 1, dtype=bool))
    return None if flow is None else flow._replace(units=math.inf, has_hub=True)


def is_whole(flow: PathFlow, integer: Bools) -> bool:
    """Whether whole integer variables make all flows whole: the other arcs close no cycle."""
    free = np.append(~integer, np.ones(len(flow.tail) - len(integer), dtype=bool))
    n = flow.n_nodes
    graph = csr_array((np.ones(free.sum()), (flow.tail[free], flow.head[free])), shape=(n, n))
    return bool(integer.any() and connected_components(graph, directed=False)[0] == n - free.sum())


def _arcs_to_turn(network: Network, linked: Bools) -> Iterator[Bools]:
    """None; those that count occupied units; or the one that returns from sink to source."""
    arcs, n = np.arange(len(network.tail)), len(linked)
    yield arcs < 0
    if network.supply.any():
        return
    unlinked = np.append(~linked, np.zeros(len(arcs) - n, dtype=bool))
    counters = unlinked & np.isfinite(network.upper)
    if counters.sum() < len(network.supply):  # they lie along one path
        yield counters
    tail, head = network.tail[:n], network.head[:n]
    out, into = (np.bincount(end, minlength=len(network.supply)) for end in network[:2])
    lone = np.flatnonzero((out[tail] == 1) & (into[head] == 1))
    for arc in lone[np.argsort(-into[tail[lone]] * out[head[lone]], kind="stable")][:_RETURN_ARCS]:
        yield arcs == arc


def _as_paths(network: Network, turned: Bools) -> PathFlow | None:
    tail = np.where(turned, network.head, network.tail)
    head = np.where(turned, network.tail, network.head)
    supply, n = network.supply, len(network.supply)
    if turned.any():
        supply = np.zeros(n) + np.bincount(tail, turned, n) - np.bincount(head, turned, n)
        units = float(network.upper[turned].max())
    else:
        units = float(supply.max())
    if np.count_nonzero(supply) != 2 or (turned.any() and supply.max() != 1):
        return None
    if units < 1 or (math.isfinite(units) and units != round(units)):
        return None
    if (rank := _topological_ranks(tail, head, n)) is None:
        return None
    ends = int(rank[supply.argmax()]), int(rank[supply.argmin()])
    return PathFlow(rank[tail], rank[head], turned, network.lower, network.upper, *ends, units, n)


def _topological_ranks(tail: Ints, head: Ints, n: int) -> Ints | None:
    """Kahn's algorithm; None if there is a cycle."""
    waiting = np.bincount(head, minlength=n).tolist()
    order = [node for node in range(n) if not waiting[node]]
    heads = head[np.argsort(tail, kind="stable")].tolist()
    first = [0, *np.cumsum(np.bincount(tail, minlength=n)).tolist()]
    for node in order:
        for successor in heads[first[node] : first[node + 1]]:
            waiting[successor] -= 1
            if not waiting[successor]:
                order.append(successor)
    return np.argsort(order) if len(order) == n else None
