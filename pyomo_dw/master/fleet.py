"""A problem whose blocks are all routes, and the customers that its linking rows are about."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.pricing.pricers.routes.recognition import RouteBlock, read_route

_ABSENT, _OTHER = -1, -2  # a row has no entry in a group, or is not about one node of it


@dataclass(frozen=True, eq=False)
class Fleet:
    """A customer is a linking row that counts the visits to one node of each group's graph."""

    routes: list[RouteBlock]  # per group
    nodes: Ints  # by group and customer; negative where the group cannot serve it
    rows: Ints  # per customer
    units: Floats  # per customer: what a visit adds to its row
    is_required: Bools  # per customer: whether every solution visits it

    def customers(self, group: int) -> Ints:
        """Per node of the group: its customer, or -1."""
        found = np.full(self.routes[group].network.size, -1)
        served = np.flatnonzero(self.nodes[group] >= 0)
        found[self.nodes[group, served]] = served
        return found


def read_fleet(form: Reformulation) -> Fleet | None:
    routes = []
    for block in form.blocks:
        if (route := read_route(block)) is None:
            return None
        routes.append(route)
    span = form.root.layout.span
    visits = [_visits(form.linking[:, span(g)], route) for g, route in enumerate(routes)]
    nodes, weights = (np.array(values) for values in zip(*visits, strict=True))
    units = weights[(nodes >= 0).argmax(axis=0), np.arange(nodes.shape[1])]
    agrees = (nodes == _ABSENT) | ((nodes >= 0) & (weights == units))
    rows = np.flatnonzero(agrees.all(axis=0) & (nodes >= 0).any(axis=0))
    sides = np.where(units > 0, form.row_lower, -form.row_upper)[rows]
    is_alone = np.diff(form.linking[rows][:, : len(form.master_only)].indptr) == 0
    is_required = is_alone & (sides > 10 * TOLERANCE)
    # Rows such as "enter once" and "leave once" are about the same node; one of them is kept.
    kept, taken = [], set[tuple[int, int]]()
    for k in np.argsort(~is_required, kind="stable").tolist():
        places = {(g, node) for g, node in enumerate(nodes[:, rows[k]].tolist()) if node >= 0}
        if not places & taken:
            kept.append(k)
            taken |= places
    if len(kept) < 2:
        return None
    return Fleet(routes, nodes[:, rows[kept]], rows[kept], units[rows[kept]], is_required[kept])


def _visits(linking: csr_array, route: RouteBlock) -> tuple[Ints, Floats]:
    """Per row: the node whose arcs in, or out, it counts; and the coefficient."""
    network, shifted = route.network, linking @ route.definitions.shift != 0
    linking = linking @ route.definitions.mapping
    usable = np.flatnonzero(network.usable)
    on_arcs = csr_array(linking @ route.expansion[:, usable])
    nodes, weights = np.full(linking.shape[0], _ABSENT), np.zeros(linking.shape[0])
    rows = np.flatnonzero(np.diff(on_arcs.indptr))
    if len(rows):
        starts, counts = on_arcs.indptr[rows], np.diff(on_arcs.indptr)[rows]

        def is_constant(values: Floats) -> Bools:
            return np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)

        nodes[rows], weights[rows] = _OTHER, on_arcs.data[starts]
        for ends in (network.tail[usable], network.head[usable]):
            node = ends[on_arcs.indices[starts]]
            is_whole = (node > 0) & (np.bincount(ends)[node] == counts)
            counted = is_whole & is_constant(ends[on_arcs.indices]) & is_constant(on_arcs.data)
            nodes[rows[counted]] = node[counted]
    nodes[shifted | (np.diff(linking[:, np.r_[route.levels, route.spare]].indptr) > 0)] = _OTHER
    return nodes, weights
