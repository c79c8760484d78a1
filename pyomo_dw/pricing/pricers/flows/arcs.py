"""The networks of many blocks side by side, as the path kernels read them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.structure.networks.acyclic import PathFlow
from pyomo_dw.structure.networks.incidence import Network
from pyomo_dw.structure.region import Layout


class Arcs(NamedTuple):
    """Each group's arcs are sorted by tail, and its nodes numbered from zero."""

    first: Ints  # per group: its first arc; and one past the last
    tail: Ints
    head: Ints
    variable: Ints  # compact, or -1 for the slack of a row
    lower: Floats  # of the variable, as the block has it
    upper: Floats


def stacked(
    networks: dict[int, Network] | dict[int, PathFlow], layout: Layout
) -> tuple[Arcs, Ints]:
    """The table of these groups, and where each of its arcs stood in the networks end to end."""
    sizes, variables = np.zeros(layout.n_parts, dtype=np.int64), []
    for group, network in networks.items():
        sizes[group], span = len(network.tail), layout.span(group)
        own = span.start + np.arange(len(network.tail))
        variables.append(np.where(own < span.stop, own, -1))
    tail, head, lower, upper = (
        np.concatenate([getattr(network, field) for network in networks.values()])
        for field in ("tail", "head", "lower", "upper")
    )
    order = np.lexsort((tail, np.repeat(np.arange(len(sizes)), sizes)))
    tail, head, own = (a[order].astype(np.int64) for a in (tail, head, np.concatenate(variables)))
    return Arcs(np.append(0, np.cumsum(sizes)), tail, head, own, lower[order], upper[order]), order


def as_columns(indptr: Ints, indices: Ints, values: Floats, width: int) -> csr_array:
    """The points that a kernel wrote to the front of its buffers."""
    entries = slice(0, indptr[-1])
    shape = len(indptr) - 1, width
    columns = csr_array((values[entries].copy(), indices[entries].copy(), indptr), shape=shape)
    columns.sort_indices()
    return columns
