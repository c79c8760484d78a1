"""Elementary shortest routes under resource limits, by passes of labelling in turn from each end.

Greedy passes find good routes. Exact ones search the ng-route relaxation (Baldacci, Mingozzi and
Roberti, 2011), where a label forgets a customer at nodes that do not hold it in memory:

1. backward, up to the middle of the main resource (Righini and Salani, 2006);
2. forward, beyond the middle pruned by what the first pass says that the rest must cost;
3. to and fro, each pruned by the one before, with memories that grow until the cheapest route is
   elementary (Martinelli, Pecin and Poggi, 2014).

Subset rows (Jepsen and others, 2008) are forgotten and learnt in the same way, so each pass proves
a bound, and the last one the optimum.

The first two passes begin with small memories and heed only the main resource, as more would spoil
dominance. Where that makes the later passes dear, they remember more. If the second resource binds,
they heed that too, and what the rest must cost is tabled by both.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.kernels import call, stop_flag
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.routes import label_kernels as kernels
from pyomo_dw.pricing.pricers.routes.label_kernels import BOUNDING, EXACT, GREEDY, LISTING
from pyomo_dw.pricing.pricers.routes.memory import Cut, Memory, packed
from pyomo_dw.pricing.pricers.routes.network import BUCKETS, FAR, Bundle, Network

FORWARD, BACKWARD = range(2)
_STEP, _LABEL, _PASS = 2.5e-8, 2e-7, 2e-4  # seconds: per extension or comparison, label and pass
_CELL = 2e-9  # and per entry of a table
_FIRST_LABELS, _MOST_LABELS = 1 << 15, 1 << 21  # the last take about 200 MB
_LESSONS = 12  # cheapest relaxed routes of a pass that enlarge the memories
_COLUMNS = 80  # routes from one pass
_CROWDING = 8  # routes of one pass that share a customer, on average; diverse ones save rounds
_FEW_COLUMNS = 20  # after fewer from a greedy pass, another starts from the other end
_CORE, _CORE_BUDGET = 6, 20.0  # arcs kept in and out of each node; work, in greedy stages
_SHARPENING = 3.0  # times the work of the first two passes, for fixing and before listing
_TRIAL = 16  # labels grow at least so much from half the gap to all of it, once they are many
_ALIKE = 2  # finished labels allowed per route wanted, as those with other last stops all stay
_TRACED = 3_000  # of the cheapest routes of a pass, in search of diverse ones
_ROUNDING = 1e-9
# Bins of the main resource by layers of the second. Whole loads up to 100 lose nothing in 256.
_PLAIN, _LAYERED = (256, 1), (64, 24)
_STRAINS, _DEAR = 2, 3e-3  # searches that the second resource must make dear, and what work that is


class Terms(NamedTuple):
    """What one request asks of a route."""

    cost: Floats  # per arc; infinite for a forbidden one
    marks: Bools  # arcs by the variables that branching has made a rule about
    rules: Ints  # a row each: two marks, and the sum that they may not have
    cuts: list[Cut]
    penalties: Floats


@dataclass(eq=False)
class _Pass:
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
        self.strains = 0  # dear searches whose relaxed route broke the second resource, less others
        self.greedy_direction = FORWARD
        self.capacity = _FIRST_LABELS  # it grows with need
        self._buffers: dict[Any, np.ndarray] = {}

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


class Search:
    """Collects routes cheaper than `cutoff`. No route is cheaper than `bound`."""

    def __init__(self, labeller: Labeller, terms: Terms, cutoff: float, clock: Clock) -> None:
        self._labeller, self._terms, self._clock = labeller, terms, clock
        self._network = labeller.network
        is_layered = labeller.strains >= _STRAINS and len(self._network.resources) > 1
        self._grid = _LAYERED if is_layered else _PLAIN
        self._cutoff = self.best = cutoff
        self.bound, self.work = -math.inf, 0.0
        self._found: dict[bytes, tuple[float, Ints]] = {}
        self._base, self._learnt = labeller.memory.recall(terms.cuts)
        self._cut_word, self._rule_word = labeller.memory.words, self._learnt.shape[1]
        self._penalty = np.zeros(64 * self._rule_word)
        self._penalty[64 * self._cut_word :][: len(terms.cuts)] = terms.penalties
        self._rules = terms.rules + np.array([64, 64, 0]) * self._rule_word
        flips = np.array([cut.flips for cut in terms.cuts], bool).reshape(-1, len(terms.cost))
        self._sets = np.hstack([packed(flips.T), packed(terms.marks)])
        self._directions: dict[int, tuple[Ints, Bundle, Ints]] = {}

    def routes(self) -> list[Ints]:
        """The arcs of those found, in order, cheapest route first."""
        return [arcs for _, arcs in sorted(self._found.values(), key=lambda found: found[0])]

    def guess(self) -> None:
        """Keep only the cheapest label for each node and level, from each end in turn.

        If that yields no route, search exactly over the most promising arcs.
        """
        labeller, terms = self._labeller, self._terms
        direction = labeller.greedy_direction = 1 - labeller.greedy_direction
        # Greedy labels would shun the arcs that branching requires, so these get a bonus.
        required = terms.marks[:, terms.rules[terms.rules[:, 2] == 0, 0]]
        bonus = 4.0 * np.abs(terms.cost[np.isfinite(terms.cost)]).max(initial=0.0)
        threshold = self._cutoff - bonus * required.shape[1]
        everything = np.full_like(self._learnt, -1)
        for way in (direction, 1 - direction):
            numbers, arcs, _ = self._direction(way)
            arcs = *arcs[:2], arcs[2] - bonus * required[numbers].sum(axis=1), *arcs[3:]
            self._collect(self._run(way, GREEDY, everything, threshold, arcs=arcs), 0)
            if len(self._found) >= _FEW_COLUMNS:
                return
        if not self._found:
            self._search_core()

    def _search_core(self) -> None:
        terms = self._terms
        cost = np.where(self._network.core(terms.cost, _CORE), terms.cost, np.inf)
        if 2 * np.isfinite(cost).sum() < np.isfinite(terms.cost).sum():
            core = Search(self._labeller, terms._replace(cost=cost), self._cutoff, self._clock)
            core.prove(0.0, _CORE_BUDGET * self.work)
            self._found, self.best, self.work = core._found, core.best, self.work + core.work
            self._learnt = core._learnt

    def prove(self, gap: float, budget: float) -> None:
        """Raise `bound` to within `gap` of `best`, unless the work passes the budget first."""
        began, last = self.work, self._from_both_ends(EXACT, self.best - _ROUNDING, budget)
        relaxed, is_strained = self.work, self._breaks_second_resource(last)
        sharper = self._base.copy()
        self._trace(last, last.finished[:_LESSONS], 1, -math.inf, _LESSONS, 0, sharper)
        while last.is_complete:
            self.bound = max(self.bound, min(last.cheapest, self.best))
            self._collect(last, _LESSONS)
            if self.bound + 4 * _ROUNDING * (1.0 + abs(self.bound)) >= self.best - gap:
                break
            last = self._after(last, EXACT, self._learnt, self.best - _ROUNDING, budget)
        if not last.is_complete:
            self._collect(last, 0)
        labeller = self._labeller
        labeller.memory.learn(self._terms.cuts, self._learnt)
        if self.work - relaxed > max(relaxed - began, _DEAR):  # the first passes were too lax
            labeller.memory.sharpen(sharper)
            if labeller.strains < _STRAINS:
                labeller.strains = max(labeller.strains + (1 if is_strained else -1), 0)

    def _breaks_second_resource(self, done: _Pass) -> bool:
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

    def arc_bounds(self, threshold: float, budget: float) -> Floats | None:
        """Per arc: a bound on the routes that take it, of `threshold` at most."""
        bounds = np.full(len(self._terms.cost), -np.inf)
        passes = self._narrowing(BOUNDING, threshold, budget, 2)
        for done in passes:
            through = np.full(len(bounds), threshold)
            through[self._direction(done.direction)[0]] = threshold + np.minimum(done.through, 0.0)
            bounds = np.maximum(bounds, through)
        return bounds if passes else None

    def listing(
        self, threshold: float, kept: Floats, labels: int, most: int, budget: float
    ) -> list[Ints] | None:
        """All routes below `threshold`, but for those that another to the same customers beats.

        That one has to be as low in each column of `kept`, which holds a value per arc.
        """
        passes = self._narrowing(EXACT, threshold, budget, 1)
        if not passes:
            return None
        direction = 1 - passes[-1].direction
        numbers, arcs, _ = self._direction(direction)
        extra = np.stack(np.broadcast_arrays(FAR, kept[numbers], -FAR), axis=2)
        extra[: arcs[0][1], :, 2] = kept[numbers[: arcs[0][1]]]  # levels begin far below zero
        arcs = (*arcs[:3], np.concatenate([arcs[3], extra], axis=1), *arcs[4:])
        memory = np.full_like(self._learnt, -1)
        # Labels multiply with the gap, so a trial on half of it shows cheaply when it is too wide.
        trial = (threshold + min(passes[-1].cheapest, threshold)) / 2, labels // _TRIAL
        for level, room in [trial] * (trial[1] > _FIRST_LABELS // 2) + [(threshold, labels)]:
            last = self._run(
                direction, LISTING, memory, level, budget, passes[-1], arcs=arcs, room=room
            )
            if not last.is_complete or len(last.finished) * labels > _ALIKE * most * room:
                return None
        return self._trace(last, last.finished, len(last.finished), math.inf, 0, len(last.links))[0]

    def _narrowing(self, mode: int, threshold: float, budget: float, further: int) -> list[_Pass]:
        """Complete passes at one threshold, each with sharper completion bounds than the last."""
        passes = [self._from_both_ends(mode, threshold, budget)]
        allowed = min(_SHARPENING * self.work, budget)
        while passes[-1].is_complete and len(passes) <= further:
            last = self._after(passes[-1], mode, self._learnt, threshold, allowed)
            if not last.is_complete and len(passes) == 1:
                last = self._after(passes[-1], mode, self._base, threshold, budget)
            passes.append(last)
        return [done for done in passes if done.is_complete]

    def _from_both_ends(self, mode: int, threshold: float, budget: float) -> _Pass:
        labeller, before = self._labeller, self.work
        middle = labeller.middle if self._network.is_monotone else BUCKETS
        half = self._run(BACKWARD, EXACT, self._base, threshold, budget, buckets=middle)
        backward, last = self.work - before, half
        if half.is_complete:
            last = self._after(half, mode, self._base, threshold, budget)
        forward = self.work - before - backward
        if backward > forward or forward > 2.0 * backward:
            middle += -1 if backward > forward else 1
            labeller.middle = min(max(middle, BUCKETS // 8), BUCKETS - BUCKETS // 8)
        return last

    def _after(
        self, last: _Pass, mode: int, memory: Ints, threshold: float, budget: float
    ) -> _Pass:
        return self._run(1 - last.direction, mode, memory, threshold, budget, last)

    def _run(
        self,
        direction: int,
        mode: int,
        memory: Ints,
        threshold: float,
        budget: float = math.inf,
        guide: _Pass | None = None,
        buckets: int = BUCKETS,
        arcs: Bundle | None = None,
        room: int = 0,
    ) -> _Pass:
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
                walk = _Pass(direction, False, links, np.array([count - 1]), 0.0, least, through)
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
        return _Pass(direction, is_complete, links, finished, cheapest, completion, through)

    def _ceiling(self, threshold: float, guide: _Pass | None, bins: int) -> Floats:
        """By node and cell: the cost from which a label cannot end below the threshold."""
        if guide is None:
            ceiling = np.full((self._network.size, *self._grid), np.inf)
        else:
            ceiling = min(threshold, FAR) - guide.completion
        ceiling[:, bins:], ceiling[0] = -np.inf, threshold
        return ceiling

    def _collect(self, done: _Pass, lessons: int) -> None:
        cutoff = self._cutoff - _ROUNDING
        routes, costs = self._trace(
            done, done.finished[:_TRACED], _COLUMNS, cutoff, lessons, _CROWDING
        )
        for arcs, cost in zip(routes, costs.tolist(), strict=True):
            self._found[arcs.tobytes()], self.best = (cost, arcs), min(self.best, cost)

    def _trace(
        self,
        done: _Pass,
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
