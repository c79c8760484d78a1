"""A few rows or columns, however short, through which all paths between the blocks must pass.

They are sought where communities meet. The inside of each community is one node, which cannot be
cut, and each row and column on a border is a node of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyomo_dw.model.problem import Bools, Ints
from pyomo_dw.structure.coupling import Coupling, Cut
from pyomo_dw.structure.detectors.evidence import Evidence

if TYPE_CHECKING:
    import networkx

_MOST_BORDER_NODES = 400  # those on the shortest borders are taken
_BORDER_SHARE = 0.3  # of all nodes
_SINKS = 3  # communities that are cut off from the largest, one after another
_SMALL = 12  # nodes; each costs the flow algorithm a pass


def small_node_cuts(evidence: Evidence) -> Iterator[Cut]:
    """The articulation points, and then minimum cuts between communities that lie far apart."""
    import networkx

    coupling = evidence.coupling
    for community in evidence.graph.communities:  # the finest that have an inside to speak of
        if coupling.between(community).mean() <= _BORDER_SHARE:
            break
    border, first = _border(coupling, community), community.max() + 1
    group = community.copy()
    group[border] = first + np.arange(len(border))
    graph = evidence.graph.quotient(group)
    points = [node for node in networkx.articulation_points(graph) if node >= first]
    sizes = np.bincount(group, coupling.size, first)[:first]
    for among in (coupling.is_row, ~coupling.is_row):
        cuttable = set((first + np.flatnonzero(among[border])).tolist())
        for nodes in [cuttable.intersection(points), *_cuts(evidence, graph, cuttable, sizes)]:
            if nodes and coupling.separates(cut := coupling.cut(np.isin(group, list(nodes)))):
                yield coupling.cut(_with_lookalikes(evidence, cut.removed & coupling.free))
                yield cut


def _border(coupling: Coupling, community: Ints) -> Ints:
    border = np.flatnonzero(coupling.between(community) & coupling.free)
    tails, heads = coupling.edges(border)
    pairs = np.sort([community[tails], community[heads]], axis=0)
    _, pair, length = np.unique(
        pairs[0] * 2**32 + pairs[1], return_inverse=True, return_counts=True
    )
    shortest = np.full(coupling.n_nodes, np.inf)
    np.minimum.at(shortest, tails, np.where(pairs[0] < pairs[1], length[pair], np.inf))
    return border[np.argsort(shortest[border], kind="stable")[:_MOST_BORDER_NODES]]


def _cuts(
    evidence: Evidence, graph: networkx.Graph, cuttable: set[int], sizes: np.ndarray
) -> Iterator[set[int]]:
    """Growing sets of nodes. Each node is an arc from 2v to 2v + 1 (Even and Tarjan, 1975)."""
    import networkx

    source, removed = int(sizes.argmax()), set[int]()
    if not (cuttable and sizes.any()):
        return
    network = networkx.DiGraph()
    network.add_edges_from((2 * u + 1, 2 * v) for u in graph for v in graph[u] if u != v)
    for node in graph:
        network.add_edge(2 * node, 2 * node + 1, capacity=1 if node in cuttable else _SMALL + 1)
    for _ in range(_SINKS):
        evidence.clock.check()
        distance = networkx.shortest_path_length(
            networkx.restricted_view(graph, removed, []), source
        )
        large = [v for v in distance if v < len(sizes) and sizes[v] >= sizes[sizes > 0].mean() / 2]
        sink = max(large, key=lambda v: (distance[v], sizes[v]))
        if sink == source:
            return
        try:
            flow = networkx.flow.edmonds_karp(network, 2 * source + 1, 2 * sink, cutoff=_SMALL + 1)
        except networkx.NetworkXUnbounded:  # their insides touch
            return
        if flow.graph["flow_value"] > _SMALL:
            return
        flow.remove_edges_from(
            [(u, v) for u, v, a in flow.edges.data() if a["flow"] == a["capacity"]]
        )
        near = networkx.descendants(flow, 2 * source + 1) | {2 * source + 1}
        removed = removed | {v for v in cuttable if 2 * v in near and 2 * v + 1 not in near}
        network.remove_edges_from((2 * v, 2 * v + 1) for v in removed)
        yield removed


def _with_lookalikes(evidence: Evidence, nodes: Bools) -> Bools:
    """A cut around one block is likely to repeat around the others."""
    classes = evidence.kinds.fine
    return np.isin(classes, classes[nodes])
