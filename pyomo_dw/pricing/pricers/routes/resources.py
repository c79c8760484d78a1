"""The time, load and order limits that a block's rows imply along a route."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.routes.network import Resource

_LEAST_STEP = 1e-4  # a smaller rise along an arc could hide in the rows' tolerance


class Rows:
    """The block as rows `binaries @ x + level[before] - level[after] <= limit`.

    Levels are the variables that are not binary; index -1 stands for none, and has value zero.
    Rows of any other shape are left out, which relaxes the block.
    """

    def __init__(self, block: Problem, binary: Bools) -> None:
        self.cols = np.flatnonzero(~binary)
        matrix = vstack([block.matrix, -block.matrix], format="csr")
        limit = np.r_[block.row_upper, -block.row_lower]
        levels = matrix[:, self.cols].tocoo()
        usable = np.isfinite(limit)
        index, size = np.full((2, len(limit)), -1), np.zeros((2, len(limit)))
        for k, chosen in enumerate((levels.data > 0, levels.data < 0)):
            rows = levels.row[chosen]
            usable &= np.bincount(rows, minlength=len(limit)) <= 1
            index[k, rows], size[k, rows] = levels.col[chosen], np.abs(levels.data[chosen])
        usable &= (size[0] == size[1]) | (size.min(axis=0) == 0)
        keep = np.flatnonzero(usable)
        scale = np.where(size.any(axis=0), size.max(axis=0), 1.0)[keep]
        self.binaries = csr_array(matrix[keep].multiply(binary).multiply(1 / scale[:, None]))
        self.binaries.eliminate_zeros()
        self.limit, (self.before, self.after) = limit[keep] / scale, index[:, keep]
        self.lower, self.upper = (np.append(b[self.cols], 0.0) for b in (block.lower, block.upper))
        plain = np.diff(self.binaries.indptr) == 0
        caps, floors = plain & (self.after < 0), plain & (self.before < 0)
        np.minimum.at(self.upper, self.before[caps], self.limit[caps])
        np.maximum.at(self.lower, self.after[floors], -self.limit[floors])
        self.lower[-1] = self.upper[-1] = 0.0


class Potentials:
    """Finds the families of Miller-Tucker-Zemlin variables: one level for each node."""

    def __init__(self, rows: Rows, on_arcs: csr_array) -> None:
        self._rows, self._on_arcs = rows, on_arcs
        # The arc with the largest coefficient switches a row on; the others do their worst.
        linked = np.flatnonzero((rows.before >= 0) & (rows.after >= 0))
        entries = on_arcs[linked].tocoo()
        largest = np.zeros(len(linked))
        np.maximum.at(largest, entries.row, entries.data)
        worst = np.bincount(entries.row, np.minimum(entries.data, 0.0), len(linked))
        switch = (entries.data == largest[entries.row]) & (entries.data > 0)
        row, self.arc = linked[entries.row[switch]], entries.col[switch]
        self._rise = (largest + worst)[entries.row[switch]] - rows.limit[row]
        self._before, self._after = rows.before[row], rows.after[row]

    def resources(self, tail: Ints, head: Ints) -> Iterator[Resource]:
        """One for each family. Node 0 is the depot."""
        self._tail, self._head = tail, head
        family = components(self._before, self._after, len(self._rows.lower), "weak")[self._before]
        for label in np.unique(family):
            readings = [self._read(family == label, sign) for sign in (1, -1)]
            yield max(readings, key=lambda r: int((r.step[self.arc] > 0).sum()))

    def _read(self, member: Bools, sign: int) -> Resource:
        """With `sign` -1 the levels fall along the arcs, so their negatives are the resource."""
        rows, arc, rise = self._rows, self.arc[member], self._rise[member]
        source, target = (self._before[member], self._after[member])[::sign]
        lower, upper = (sign * bound for bound in (rows.lower, rows.upper)[::sign])
        tail, head = self._tail[arc], self._head[arc]
        # Any choice of levels is sound, as only the rows that agree with it are used.
        votes = np.zeros((max(self._tail.max(), self._head.max()) + 1, len(lower)), dtype=int)
        np.add.at(votes, (np.r_[tail, head], np.r_[source, target]), 1)
        level = np.where(votes.any(axis=1), votes.argmax(axis=1), -1)
        level[0] = -1
        leaves, enters = level[tail] == source, level[head] == target
        latest, earliest = upper[level[self._tail]], lower[level[self._head]]
        ceiling = upper[level[self._head]]
        # Windows that lie far apart imply a rise without any row.
        levelled = (level[self._tail] >= 0) & (level[self._head] >= 0)
        step = np.where(levelled, earliest - latest, -np.inf)
        np.maximum.at(step, arc[leaves & enters], rise[leaves & enters])
        np.maximum.at(earliest, arc[enters], (lower[source] + rise)[enters])
        np.minimum.at(latest, arc[leaves], (upper[target] - rise)[leaves])
        for node in np.flatnonzero(level >= 0):
            into, out = self._head == node, self._tail == node
            caps, floors = (rows.before, rows.after)[::sign]
            for room in self._rooms((caps == level[node]) & (floors < 0), into, out):
                ceiling[into] = np.minimum(ceiling[into], room[into])
                latest[out] = np.minimum(latest[out], room[out])
            for room in self._rooms((floors == level[node]) & (caps < 0), into, out):
                earliest[into] = np.maximum(earliest[into], -room[into])
        linked = np.isfinite(step)
        latest[linked] = np.minimum(latest[linked], ceiling[linked] - step[linked])
        latest[earliest > ceiling + TOLERANCE] = -np.inf
        return Resource(latest, step, np.maximum(earliest, -1e30))

    def _rooms(self, chosen: Bools, into: Bools, out: Bools) -> Iterator[Floats]:
        """What rows on one node's level leave of their limit, given an arc at that node."""
        if chosen.any() and into.any() and out.any():
            dense = self._on_arcs[np.flatnonzero(chosen)].toarray()
            for row, limit in zip(dense, self._rows.limit[chosen], strict=True):
                elsewhere = np.minimum(row[~(into | out)], 0.0).sum()
                yield limit - elsewhere - row - np.where(into, row[out].min(), row[into].min())


def forbids_subtours(resource: Resource, tail: Ints, head: Ints) -> bool:
    """Whether the level would have to rise around every cycle that avoids the depot."""
    inner = (tail > 0) & (head > 0)
    cyclic = on_cycles(tail, head, inner)
    flat = cyclic & (resource.step < _LEAST_STEP)
    return bool((resource.step[cyclic] >= 0).all() and not on_cycles(tail, head, flat).any())


def on_cycles(tail: Ints, head: Ints, among: Bools) -> Bools:
    label = components(tail[among], head[among], max(tail.max(), head.max()) + 1, "strong")
    return among & (label[tail] == label[head])


def components(tail: Ints, head: Ints, size: int, connection: str) -> Ints:
    graph = csr_array((np.ones(len(tail)), (tail, head)), shape=(size, size))
    return connected_components(graph, connection=connection)[1]
