"""A few rows or columns, however short, through which all paths between the blocks must pass.

This is Girvan and Newman's removal by betweenness, estimated on breadth-first trees.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.structure.coupling import LARGEST_SHARE, Coupling, Cut
from pyomo_dw.structure.detectors.evidence import Evidence

_ROUNDS = 10
_TREES = 2
_NEAR_TIE = 0.6  # nodes with this share of the highest traffic are cut with it
_CUTS = 2


def bottleneck_rows(evidence: Evidence) -> Iterator[Cut]:
    return _bottlenecks(evidence, evidence.coupling.is_row)


def bottleneck_columns(evidence: Evidence) -> Iterator[Cut]:
    return _bottlenecks(evidence, ~evidence.coupling.is_row)


def _bottlenecks(evidence: Evidence, among: Bools) -> Iterator[Cut]:
    coupling = evidence.coupling
    graph = coupling.graph.copy()
    random = np.random.default_rng(0)
    removed = np.zeros(coupling.n_nodes, dtype=bool)
    size, found = _largest(coupling, coupling.cut(removed)), 0
    for _ in range(_ROUNDS):
        evidence.clock.check()
        roots = random.choice(coupling.n_nodes, _TREES, p=size / size.sum())
        traffic = np.sum([_traffic(graph, root, size) for root in roots], axis=0)
        traffic[removed | ~(among & coupling.free)] = 0.0
        if not traffic.any():
            return
        batch = min(1 + removed.sum() // 3, np.count_nonzero(traffic))
        removed |= traffic >= min(_NEAR_TIE * traffic.max(), np.partition(traffic, -batch)[-batch])
        # A cut node's edges now lead back to itself, so no path continues through it.
        graph.indices[np.repeat(removed, coupling.degree)] = coupling.edges(
            np.flatnonzero(removed)
        )[0]
        reached = breadth_first_order(graph, roots[0], return_predecessors=False)
        if coupling.size[reached].sum() > LARGEST_SHARE * coupling.size.sum():
            continue
        cut = coupling.cut(removed)
        size = _largest(coupling, cut)
        if coupling.separates(cut):
            yield cut
            found += 1
            if found == _CUTS:
                return


def _largest(coupling: Coupling, cut: Cut) -> Floats:
    """The sizes of the nodes in the largest component, and zero elsewhere."""
    largest = np.bincount(cut.component, coupling.size).argmax()
    return np.where(cut.component == largest, coupling.size, 0.0)


def _traffic(graph: csr_array, root: int, size: Floats) -> Floats:
    """Per node, the weight of the pairs whose path in a breadth-first tree runs through it."""
    n = len(size)
    parent = breadth_first_order(graph, root)[1]
    parent = np.r_[np.where(parent < 0, n, parent), n]  # node n stands above the root
    below, ancestor = np.r_[size, 0.0], parent
    while (ancestor < n).any():  # subtree sums, doubling the depth covered each time
        below += np.bincount(ancestor, below, n + 1)
        ancestor = ancestor[ancestor]
    total, below = below[root], below[:n]
    children = np.bincount(parent[:n], below**2, n + 1)[:n]
    return np.maximum(total**2 - (total - below) ** 2 - children, 0.0)
