"""Single passes of labelling: their memory, their tables of bounds, and the routes they find."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call, stop_flag
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.routes import label_kernels as kernels
from pyomo_dw.pricing.pricers.routes.label_kernels import LISTING
from pyomo_dw.pricing.pricers.routes.memory import Cut, Memory, packed
from pyomo_dw.pricing.pricers.routes.network import BUCKETS, FAR, Bundle, Network

FORWARD, BACKWARD = range(2)
_STEP, _LABEL, _PASS = 2.5e-8, 2e-7, 2e-4  # seconds: per extension or comparison, label and pass
_CELL = 2e-9  # and per entry of a table
FIRST_LABELS, _MOST_LABELS = 1 << 15, 1 << 21  # the last take about 200 MB
# Bins of the main resource by layers of the second. Whole loads up to 100 lose nothing in 256.
_PLAIN, _LAYERED = (256, 1), (64, 24)
_STRAINS = 2  # dear searches that the second resource must cause, beyond those that it does not


class Terms(NamedTuple):
    """What one request asks of a route."""

    cost: Floats  # per arc; infinite for a forbidden one
    marks: Bools  # arcs by the variables that branching has made a rule about
    rules: Ints  # a row each: two marks, and the sum that they may not have
    cuts: list[Cut]
    penalties: Floats


@dataclass(eq=False)
class Pass:
    direction: int
    is_complete: bool
    links: Ints
    finished: Ints  # the labels that are back at the depot, cheapest first
    cheapest: float
    completion: Floats  # for a pass in the other direction: by node and cell, the least cost home
    through: Floats  # per arc of the direction: a bound on its routes, less the threshold


class Labeller:
    """What the searches of one block share: memories, the middle, and room for labels."""

    def __init__(self, network: Network, own_cost: Floats) -> None:
        self.network, self.memory = network, Memory(network, own_cost)
        self.middle = BUCKETS // 2  # the buckets of the first backward pass
        self._strains = 0
        self.greedy_direction = FORWARD
        self.capacity = FIRST_LABELS  # it grows with need
        self._buffers: dict[Any, np.ndarray] = {}

    @property
    def is_layered(self) -> bool:
        """Whether the first passes heed the second resource, and tables are by both."""
        return self._strains >= _STRAINS and len(self.network.resources) > 1

    def strain(self, breaks_second_resource: bool) -> None:
        """Note a dear search, and what the cheapest route of its first passes did."""
        if not self.is_layered:
            self._strains = max(self._strains + (1 if breaks_second_resource else -1), 0)

    def room(self, labels: int, resources: int, words: int) -> tuple[Floats, Ints, Ints]:
        """Arrays for labels, with the one at the depot filled in."""
        shapes = (np.float64, 1 + resources), (np.int64, words), (np.int32, kernels.LINKS)
        arrays = []
        for dtype, width in shapes:
            if len(self._buffers.get(dtype, ())) < labels * width:
                self._buffers[dtype] = np.empty(labels * width, dtype)
            arrays.append(self._buffers[dtype][: labels * width].reshape(-1, width))
        values, bits, links = arrays
        values[0], bits[0], links[0] = -FAR, 0, 0
        values[0, 0], links[0, kernels.NEXT_IN_QUEUE] = 0.0, -1
        return values, bits, links


class Passes:
    """Runs passes under the terms of one request, and counts their work."""

    def __init__(self, labeller: Labeller, terms: Terms, clock: Clock) -> None:
        self._labeller, self._terms, self._clock = labeller, terms, clock
        self._network = labeller.network
        self._grid = _LAYERED if labeller.is_layered else _PLAIN
        self.work = 0.0
        self._base, self._learnt = labeller.memory.recall(terms.cuts)
        self._cut_word, self._rule_word = labeller.memory.words, self._learnt.shape[1]
        self._penalty = np.zeros(64 * self._rule_word)
        self._penalty[64 * self._cut_word :][: len(terms.cuts)] = terms.penalties
        self._rules = terms.rules + np.array([64, 64, 0]) * self._rule_word
        flips = np.array([cut.flips for cut in terms.cuts], bool).reshape(-1, len(terms.cost))
        self._sets = np.hstack([packed(flips.T), packed(terms.marks)])
        self._directions: dict[int, tuple[Ints, Bundle, Ints]] = {}

    def _run(
        self,
        direction: int,
        mode: int,
        memory: Ints,
        threshold: float,
        budget: float = math.inf,
        guide: Pass | None = None,
        buckets: int = BUCKETS,
        arcs: Bundle | None = None,
        room: int = 0,
    ) -> Pass:
        labeller, size = self._labeller, self._network.size
        _, plain, alive = self._direction(direction)
        arcs = arcs or plain
        alive = np.full_like(alive, -1) if mode == LISTING else alive
        resources = min(self._grid[1], 2) if memory is self._base else arcs[3].shape[1]
        words, bins = arcs[4].shape[1], buckets * self._grid[0] // BUCKETS
        while True:
            values, bits, links = labeller.room(room or labeller.capacity, resources, words)
            width = 1 << (room // size).bit_length() if room else BUCKETS
            labels = values, bits, links, np.full(size * width, -1, dtype=np.int32)
            least, through = np.full((size, *self._grid), np.inf), np.full(len(arcs[1]), np.inf)
            bounds = self._ceiling(threshold, guide, bins), least, through
            options = mode, float((budget - self.work) / _STEP)
            state, stop = self._state(memory, alive), stop_flag(self._clock)
            status, count, steps = call(
                self._clock, kernels.extend_labels, arcs, state, labels, bounds, options, stop
            )
            self.work += _PASS + _CELL * least.size + _LABEL * count + _STEP * steps
            if status == kernels.CIRCLING:  # no level rises fast enough to end this cycle
                walk = Pass(direction, False, links, np.array([count - 1]), 0.0, least, through)
                self._trace(walk, walk.finished, 1, -math.inf, 1, 0, memory)
                self._learnt |= memory
            elif status == kernels.FULL and not room and labeller.capacity < _MOST_LABELS:
                labeller.capacity *= 8
            else:
                break
        finished = 1 + np.flatnonzero(links[1:count, kernels.NODE] == 0)
        finished = finished[np.argsort(values[finished, 0], kind="stable")]
        cheapest = float(values[finished[0], 0]) if len(finished) else math.inf
        least[:, bins:] = -np.inf
        completion, is_complete = least[:, ::-1, ::-1], status == kernels.COMPLETE
        return Pass(direction, is_complete, links, finished, cheapest, completion, through)

    def _ceiling(self, threshold: float, guide: Pass | None, bins: int) -> Floats:
        """By node and cell: the cost from which a label cannot end below the threshold."""
        if guide is None:
            ceiling = np.full((self._network.size, *self._grid), np.inf)
        else:
            ceiling = min(threshold, FAR) - guide.completion
        ceiling[:, bins:], ceiling[0] = -np.inf, threshold
        return ceiling

    def _breaks_second_resource(self, done: Pass) -> bool:
        """Whether the cheapest route of a pass does."""
        limits, path = self._direction(done.direction)[1][3], []
        label = done.finished[0] if len(done.finished) and limits.shape[1] > 1 else 0
        while label:
            path.append(done.links[label, kernels.ARC])
            label = done.links[label, kernels.PARENT]
        level = -FAR
        for arc in reversed(path):
            latest, step, earliest = limits[arc, 1]
            if level > latest:
                return True
            level = max(level + step, earliest)
        return False

    def _trace(
        self,
        done: Pass,
        labels: Ints,
        most: int,
        cutoff: float,
        lessons: int,
        crowding: int,
        memory: Ints | None = None,
    ) -> tuple[list[Ints], Floats]:
        if not len(labels):
            return [], np.zeros(0)
        numbers, arcs, alive = self._direction(done.direction)
        longest = done.links[labels, kernels.STOPS].max()
        paths, costs = np.empty((most, longest), dtype=np.int64), np.empty(most)
        state = self._state(self._learnt if memory is None else memory, alive)
        options, uses = (float(cutoff), lessons, crowding), np.zeros(self._network.size, np.int64)
        count = call(
            self._clock, kernels.read_routes, labels, done.links, arcs, state, options, uses, paths,
            costs,
        )  # fmt: skip
        lengths, paths = (paths[:count] >= 0).sum(axis=1).tolist(), numbers[paths[:count]]
        order = 1 if done.direction == FORWARD else -1
        return [path[:n][::order] for path, n in zip(paths, lengths, strict=True)], costs[:count]

    def _state(self, memory: Ints, alive: Ints) -> Bundle:
        return memory, alive, self._penalty, self._rules, self._cut_word, self._rule_word

    def _direction(self, direction: int) -> tuple[Ints, Bundle, Ints]:
        """The open arcs' numbers, their data for the kernels, and the bits worth keeping."""
        if direction not in self._directions:
            network, memory = self._network, self._labeller.memory
            star = network.stars[direction]
            kept = np.flatnonzero(np.isfinite(self._terms.cost[star.arcs]))
            numbers, head = star.arcs[kept], star.head[kept]
            first = np.searchsorted(star.tail[kept], np.arange(network.size + 1))
            sets = np.hstack([memory.own[head], self._sets[numbers]])
            cost, limits = self._terms.cost[numbers], star.limits.take(kept, axis=0)
            arcs = first, head, cost, limits, sets, star.spans
            self._directions[direction] = numbers, arcs, memory.alive(direction, self._terms.cuts)
        return self._directions[direction]
