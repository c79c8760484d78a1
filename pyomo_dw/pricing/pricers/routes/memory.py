"""Which customers and subset rows a label remembers at each node, as bits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.routes.network import BUCKETS, LATEST, Network

_NEIGHBOURS = 8  # in a node's first memory; the usual choice for ng-routes


def packed(flags: Bools) -> Ints:
    """Each row as 64-bit words, lowest bit first."""
    padded = np.zeros((len(flags), -(-flags.shape[1] // 64) * 8), dtype=np.uint8)
    padded[:, : -(-flags.shape[1] // 8)] = np.packbits(flags, axis=1, bitorder="little")
    return padded.view("<i8").astype(np.int64, copy=False)


def _unpacked(words: Ints) -> Bools:
    return np.unpackbits(words.astype("<i8").view(np.uint8), axis=1, bitorder="little").view(bool)


@dataclass(eq=False)
class Cut:
    """A subset row on the arcs: a route pays for every second one that it takes of `flips`."""

    flips: Bools
    nodes: Bools  # where a label remembers it; this grows
    deadlines: list[float]  # per direction: the level after which no arc of it can be taken


class Memory:
    def __init__(self, network: Network, own_cost: Floats) -> None:
        self._network, size = network, network.size
        itself = np.diag(np.arange(size) > 0)
        self.own = packed(itself)  # per node: its bit
        self.words = self.own.shape[1]
        self._base = packed(itself | _neighbours(network, own_cost))
        self._learnt = self._base.copy()
        self._levels, self._alive = [], []
        for star in network.stars:
            levels = star.spans[0, 0] + np.arange(BUCKETS)[:, None] * star.spans[0, 1] / BUCKETS
            levels[0 if network.is_monotone else slice(None)] = -np.inf
            deadlines, inner = np.full(size, -np.inf), star.tail > 0
            np.maximum.at(deadlines, star.head[inner], star.limits[inner, 0, LATEST])
            self._levels.append(levels - 1e-9 * np.abs(levels))
            self._alive.append(packed(self._levels[-1] <= deadlines))

    def cut(self, flips: Bools) -> Cut:
        """At first it is remembered only at the customers that it is about."""
        network, deadlines = self._network, []
        nodes = np.zeros(network.size, dtype=bool)
        for star in network.stars:
            mine = flips[star.arcs]
            nodes |= np.bincount(star.tail[~mine], minlength=network.size) == 0
            deadlines.append(star.limits[mine & (star.tail > 0), 0, LATEST].max(initial=-np.inf))
        return Cut(flips, nodes, deadlines)

    def recall(self, cuts: list[Cut]) -> tuple[Ints, Ints]:
        """Per node, the bits of customers and then of cuts: with first, and with learnt memory."""
        of_cuts = packed(np.array([cut.nodes for cut in cuts], bool).reshape(-1, len(self.own)).T)
        return np.hstack([self._base, of_cuts]), np.hstack([self._learnt, of_cuts])

    def learn(self, cuts: list[Cut], learnt: Ints) -> None:
        self._learnt = learnt[:, : self.words]
        for cut, nodes in zip(cuts, _unpacked(learnt[:, self.words :]).T, strict=False):
            cut.nodes = nodes

    def sharpen(self, first: Ints) -> None:
        """Have the first passes remember these customers from now on."""
        self._base = first[:, : self.words]
        self._learnt = self._learnt | self._base

    def alive(self, direction: int, cuts: list[Cut]) -> Ints:
        """Per bucket: the bits of customers and cuts that a label there can still meet."""
        deadlines = np.array([cut.deadlines[direction] for cut in cuts])
        return np.hstack([self._alive[direction], packed(self._levels[direction] <= deadlines)])


def _neighbours(network: Network, own_cost: Floats) -> Bools:
    """Per node: those with which it forms the cheapest cycles of two arcs, or else the shortest."""
    cost, step = np.full((2, network.size, network.size), np.inf)
    ends = network.tail[network.inner], network.head[network.inner]
    cost[ends], step[ends] = own_cost[network.inner], network.resources[0].step[network.inner]
    nearest = np.lexsort((step + step.T, cost + cost.T))[:, : _NEIGHBOURS - 1]
    chosen = np.zeros(cost.shape, dtype=bool)
    np.put_along_axis(chosen, nearest, True, axis=1)
    return chosen & np.isfinite(cost + cost.T)
