"""The coupling graph in networkx, contracted until its algorithms are quick on it.

Twins, which have the same neighbours, merge first. Then each node joins the neighbour it is most
tightly knit with, round after round. Random values, averaged over the graph again and again, even
out soonest between such neighbours (Chen and Safro, 2011).
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import connected_components

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.structure.coupling import Coupling
from pyomo_dw.structure.hashing import mix, multisets
from pyomo_dw.structure.rows import entry_rows, per_row

if TYPE_CHECKING:
    import networkx

_MOST_NODES, _MOST_EDGES = 1_500, 5_000  # Louvain's method then takes about 0.1 s
_SAMPLES, _STEPS = 4, 10
_RESOLUTIONS = 0.3 ** np.arange(1, 10)
_VOTES = 2  # rounds in which each node moves to the community of most of its neighbours


class Graph:
    """Built on first use: the cheap detectors settle most models, and networkx is slow to load."""

    def __init__(self, coupling: Coupling, clock: Clock) -> None:
        self._coupling, self._clock = coupling, clock

    @cached_property
    def node_of(self) -> Ints:
        """Per row and column: the node of `contracted` that holds it."""
        coupling, graph = self._coupling, self._coupling.graph
        if _is_small(graph):
            return np.arange(coupling.n_nodes)
        neighbours = multisets(mix(np.arange(coupling.n_nodes))[graph.indices], graph.indptr)
        node_of = np.unique(neighbours, return_inverse=True)[1]
        weights = _closeness(_merged(graph, node_of), self._clock)
        while not _is_small(weights):
            self._clock.check()
            joined = _tight_groups(weights, np.bincount(node_of).astype(float))
            node_of, weights = joined[node_of], _merged(weights, joined)
        # Of the parts that have shrunk to a point, two show as well as all that there are several.
        apart = np.diff(weights.indptr) == 0
        return np.where(apart, np.cumsum(apart) % 2, 1 + np.cumsum(~apart))[node_of]

    @cached_property
    def contracted(self) -> networkx.Graph:
        return self.quotient(self.node_of)

    def quotient(self, group: Ints) -> networkx.Graph:
        """A node per group of rows and columns. An edge's `weight` counts its nonzeros."""
        import networkx

        edges = triu(_merged(self._coupling.graph, group, loops=True)).tocoo()
        weights = np.where(edges.row == edges.col, edges.data / 2, edges.data)
        graph = networkx.Graph()
        ends = edges.row.tolist(), edges.col.tolist()
        graph.add_weighted_edges_from(zip(*ends, weights.tolist(), strict=True))
        return graph

    @cached_property
    def communities(self) -> list[Ints]:
        """Ever coarser labels for the rows and columns, by Louvain's method (Blondel et al., 2008).

        A block may hold several communities. Lowering the resolution merges the closest first.
        """
        import networkx

        finest = self._finest_communities()
        graph, levels = self.quotient(finest), [finest]
        graph.remove_nodes_from([node for node in graph if set(graph[node]) <= {node}])
        size = len(graph)
        for resolution in _RESOLUTIONS if size else ():
            self._clock.check()
            parts = networkx.community.louvain_communities(graph, resolution=resolution, seed=0)
            if len(parts) == 1:
                break
            if len(parts) < size:
                levels.append(_numbered(parts, finest.max() + 1)[finest])
                size = len(parts)
        return levels

    def _finest_communities(self) -> Ints:
        import networkx

        found = networkx.community.louvain_communities(self.contracted, threshold=1e-3, seed=0)
        label = _numbered(found, self.node_of.max() + 1)[self.node_of]
        # Contraction has put some nodes near the borders on the wrong side.
        graph, is_row, n = self._coupling.graph, self._coupling.is_row, len(label)
        for side in (is_row, ~is_row) * _VOTES:
            self._clock.check()
            votes = graph[np.flatnonzero(side)] @ csr_array((np.ones(n), label, np.arange(n + 1)))
            votes.data += 0.5 * (votes.indices == label[side][entry_rows(votes)])
            label[side] = _heaviest(votes, label[side])
        return label


def _is_small(graph: csr_array) -> bool:
    nodes = int(np.count_nonzero(np.diff(graph.indptr)))
    return graph.nnz <= 2 * _MOST_EDGES and nodes <= _MOST_NODES


def _numbered(parts: list[set[int]], count: int) -> Ints:
    """Per node below `count`: its part. Nodes in none share a last one."""
    label = np.full(count, len(parts))
    for k, part in enumerate(parts):
        label[list(part)] = k
    return label


def _merged(graph: csr_array, group: Ints, loops: bool = False) -> csr_array:
    member = csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    merged = csr_array(member.T.tocsr() @ (graph @ member))
    if not loops:
        merged.data[merged.indices == entry_rows(merged)] = 0.0
        merged.eliminate_zeros()
    return merged


def _closeness(graph: csr_array, clock: Clock) -> csr_array:
    """The graph with each weight divided by the algebraic distance between the edge's ends."""
    row, mean = entry_rows(graph), graph.astype(np.float32)
    mean.data /= per_row(np.add, mean.data, mean)[row]
    shape = graph.shape[0], _SAMPLES
    values = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    for _ in range(_STEPS):
        clock.check()
        values = 0.3 * values + 0.7 * (mean @ values)  # a bipartite graph would swing for ever
    distance = sum(np.abs(sample[row] - sample[graph.indices]) for sample in values.T.copy())
    closeness = graph.data / (distance + 0.1 * np.mean(distance) + 1e-12)
    return csr_array((closeness, graph.indices, graph.indptr), shape=graph.shape)


def _tight_groups(weights: csr_array, sizes: Floats) -> Ints:
    """Each node joins its closest neighbour. Small ones are preferred, so that all grow alike."""
    n, appeal = len(sizes), weights.data / sizes[weights.indices]
    chosen = _heaviest(csr_array((appeal, weights.indices, weights.indptr), (n, n)), np.arange(n))
    joins = csr_array((np.ones(n), chosen, np.arange(n + 1)), shape=(n, n))
    return connected_components(joins, directed=False)[1]


def _heaviest(matrix: csr_array, default: Ints) -> Ints:
    """Per row: the column of its largest entry."""
    is_largest = matrix.data == per_row(np.maximum, matrix.data, matrix)[entry_rows(matrix)]
    found = per_row(np.maximum, np.where(is_largest, matrix.indices, 0), matrix)
    return np.where(np.diff(matrix.indptr) > 0, found, default)
