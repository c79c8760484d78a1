"""Networks with one source or one sink, all of a round in one call.

Shortest paths ignore every arc bound but an upper bound of zero. Their cost is therefore a
bound, and it is the optimum if the flow keeps to the other bounds too.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.flows.arcs import as_columns, stacked
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.networks.incidence import Network, read_network
from pyomo_dw.structure.region import Layout, Region


def recognise(problem: Problem) -> Network | None:
    """The block as a network with one source. One with a single sink is read backwards."""
    if (network := read_network(problem)) is None:
        return None
    if (network.supply > 0).sum() == 1:
        return network
    return network.reversed() if (network.supply < 0).sum() == 1 else None


class Paths:
    name = "shortest paths"
    is_integral = True

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        networks = {}
        for group in wanted.tolist():
            clock.check()
            if (network := recognise(blocks[group].problem)) is not None:
                networks[group] = network
        self.covers = np.isin(np.arange(len(blocks)), list(networks))
        if networks:
            self._arcs, _ = stacked(networks, layout)
            self._supply = np.concatenate([network.supply for network in networks.values()])
            self._nodes = np.zeros(len(blocks), dtype=np.int64)
            self._nodes[self.covers] = [len(network.supply) for network in networks.values()]
            self._first_node = np.append(0, np.cumsum(self._nodes))
            own = np.zeros(layout.start[0], dtype=bool)
            self._integer = np.concatenate([own, *(block.problem.integer for block in blocks)])

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.pricing.pricers.flows.path_kernels import route_supplies

        clock.check()
        groups, shifts = (
            a[parts].astype(np.int64) for a in (region.layout.group, region.layout.shift)
        )
        bounds, indptr = np.empty(len(parts)), np.zeros(len(parts) + 1, dtype=np.int64)
        solved, room = np.zeros(len(parts), dtype=bool), self._nodes[groups].sum()
        indices, values = np.empty(room, dtype=np.int64), np.empty(room)
        networks = *self._arcs, self._first_node, self._supply, self._integer
        request = groups, shifts, cost, region.lower, region.upper
        answer = bounds, solved, indptr, indices, values
        steps = call(clock, route_supplies, *networks, *request, *answer)
        columns = as_columns(np.append(0, indptr[1:][solved]), indices, values, len(cost))
        return Answers(
            bounds, solved | (bounds == np.inf), columns, parts[solved], 1e-4 + 1e-8 * steps
        )
