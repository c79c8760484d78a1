"""Cheapest paths in a decision diagram, within its resources.

Without resources one pass finds the optimum. Otherwise the pass, with the resources priced by
Lagrange multipliers, gives the completion bounds of a best-first labelling (Carlyle, Royset and
Wood, 2008). The multipliers are kept from call to call, and improved when the labelling runs long.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.diagrams import path_kernels as kernels
from pyomo_dw.pricing.pricers.diagrams.diagram import Diagram, extremes

_CALL, _ARC, _STEP = 2e-5, 1e-9, 1.2e-8  # seconds of work
_MOST_LABELS = 1_000_000
_SUBGRADIENT_STEPS = 6, 100  # between two tries of the labelling: as much work as the last took
_WIDER, _NARROWER = 1.5, 0.6  # of the rise that a step aims at, after a success and a failure
_FIRST_TRY = 2.0  # the work of the first try, in passes
_GROWTH, _LAST_TRY = 4.0, 0.1  # of each further try; and the seconds of work of the last
_STEPS_PER_PATH = 8  # and per layer: what a listing may take


class Resources(NamedTuple):
    use: Ints  # layers by resources
    capacity: Ints
    least_use: Ints  # per layer and resource: of the paths from there to the terminal
    most_use: Ints
    multiplier: Floats
    spread: Ints  # labels that differ on a row with two sides are filed apart, by these weights
    node_start: Ints  # per layer
    arc_start: Ints


class Labels(NamedTuple):
    links: Ints
    spent: Floats
    slack: Ints
    latest: Ints  # a hash table by node: the last label that was extended there
    keys: Floats  # of the heap
    heap: Ints


class Space:
    """Scratch arrays, shared by searches that run in turn. Memory is used only once touched."""

    def __init__(self, diagrams: list[Diagram]) -> None:
        nodes = max(int(diagram.layers.widths.sum()) for diagram in diagrams)
        self.to_go, self.so_far = np.empty(nodes), np.empty(nodes)
        self._labels: Labels | None = None

    def labels(self, resources: int) -> Labels:
        if self._labels is None or self._labels.slack.shape[1] < resources:
            size = _MOST_LABELS
            shapes = (size, 5), (size, resources), 2 * size, size
            links, slack, latest, heap = (np.empty(shape, dtype=np.int64) for shape in shapes)
            self._labels = Labels(links, np.empty(size), slack, latest, np.empty(size), heap)
        return self._labels


class Paths:
    """Costs and paths have an entry per layer, and `limits` its least and greatest value."""

    def __init__(self, diagram: Diagram, space: Space, clock: Clock) -> None:
        self._layers = layers = diagram.layers
        self._space, self._to_go = space, space.to_go[: layers.widths.sum()]
        self.arcs = len(layers.children)
        self._pass_work, self.work = _CALL + _ARC * self.arcs, 0.0
        self._path = np.empty_like(layers.sizes)  # of the last pass
        self._best: Ints | None = None  # of the last call
        starts = (
            np.append(0, np.cumsum(n)) for n in (layers.widths, layers.widths[:-1] * layers.sizes)
        )
        node_start, arc_start = starts
        least, most = np.zeros((2, len(layers.widths), len(diagram.capacity)), dtype=np.int64)
        for r, use in enumerate(diagram.use.T):
            rest = extremes(layers, use, clock)
            least[:, r] = np.minimum.reduceat(rest[0], node_start[:-1])
            most[:, r] = np.maximum.reduceat(rest[1], node_start[:-1])
        multiplier = np.zeros(len(diagram.capacity))
        spread = diagram.has_twin * (1_000_003 + 7_919 * np.arange(len(multiplier))) ** 2
        self._rows = Resources(
            diagram.use, diagram.capacity, least, most, multiplier, spread, node_start, arc_start
        )

    def cheapest(
        self, cost: Floats, limits: Ints, clock: Clock, is_hasty: bool = False
    ) -> tuple[float, Ints | None, bool]:
        """A proved bound, the best path found, and whether the bound is the optimum."""
        if not len(self._rows.capacity):
            length = self._pass(cost, limits, clock)
            return length, self._path.copy() if length < math.inf else None, True
        path, best = self._best, math.inf
        if path is not None and ((path >= limits[:, 0]) & (path <= limits[:, 1])).all():
            path, best = path.copy(), float(cost @ path)
        else:
            path = np.empty_like(self._path)
        bound, seconds = self._relaxed(cost, limits, clock), _FIRST_TRY * self._pass_work
        labels = self._space.labels(len(self._rows.capacity))
        while bound < best:
            arguments = labels, cost, limits, self._to_go, best, int(seconds / _STEP)
            proved, best, steps = call(
                clock, kernels.best_first, self._layers, self._rows, *arguments, path
            )
            bound, self.work = max(bound, proved), self.work + _CALL + _STEP * steps
            if bound >= best or seconds > (_FIRST_TRY * self._pass_work if is_hasty else _LAST_TRY):
                break
            clock.check()
            steps = int(np.clip(seconds / self._pass_work, *_SUBGRADIENT_STEPS))
            self._improve_multipliers(cost, limits, best, steps, clock)
            seconds *= _GROWTH
        if best == math.inf:
            return bound, None, bound == math.inf
        self._best = path
        return min(bound, best), path, bound >= best

    def around(self, path: Ints, cost: Floats, limits: Ints, most: int, clock: Clock) -> Ints:
        """The path that `cheapest` has just found, and other good ones: `most` in all at most."""
        if most <= 1:
            return path[None]
        rows, paths = self._rows, np.empty((most, len(path)), dtype=np.int64)
        paths[0] = path
        arguments = cost + rows.use @ rows.multiplier, limits, self._to_go, paths
        return paths[: call(clock, kernels.detours, self._layers, rows, *arguments)]

    def conditional_optima(self, cost: Floats, limits: Ints, clock: Clock) -> Floats:
        """Two rows of bounds: with a layer's variable at its first value, and above that."""
        rows, optima = self._rows, np.empty((2, len(cost)))
        self._relaxed(cost, limits, clock)
        arguments = cost + rows.use @ rows.multiplier, limits, self._to_go, self._space.so_far
        call(clock, kernels.through, self._layers, *arguments, optima)
        return optima - rows.multiplier @ rows.capacity

    def within(
        self, cost: Floats, limits: Ints, limit: float, most: int, clock: Clock
    ) -> Ints | None:
        """All paths that cost at most `limit`; None if they are too many or too hard to list."""
        paths = np.empty((most, len(cost)), dtype=np.int16)
        if self._relaxed(cost, limits, clock) == math.inf:
            return paths[:0]
        steps = _STEPS_PER_PATH * len(cost) * (most + 1000)
        arguments = cost, limits, self._to_go, limit, steps, paths
        count = call(clock, kernels.all_paths, self._layers, self._rows, *arguments)
        return None if count < 0 else paths[:count]

    def _pass(self, cost: Floats, limits: Ints, clock: Clock) -> float:
        self.work += self._pass_work
        return call(
            clock, kernels.shortest_path, self._layers, cost, limits, self._to_go, self._path
        )

    def _relaxed(self, cost: Floats, limits: Ints, clock: Clock) -> float:
        """The Lagrangian bound at the present multipliers."""
        rows = self._rows
        length = self._pass(cost + rows.use @ rows.multiplier, limits, clock)
        return length - float(rows.multiplier @ rows.capacity)

    def _improve_multipliers(
        self, cost: Floats, limits: Ints, best: float, steps: int, clock: Clock
    ) -> None:
        """Subgradient steps from the last pass. It ends with a pass at the best multipliers."""
        rows, multiplier = self._rows, self._rows.multiplier
        units = np.abs(rows.use).max(axis=0, initial=1)
        highest = bound = self._to_go[1] - float(multiplier @ rows.capacity)
        kept = multiplier.copy()
        rise = 0.5 * (best - bound) if best < math.inf else float(np.abs(cost).max()) + 1e-9
        for _ in range(steps):
            excess = (self._path @ rows.use - rows.capacity) / units
            excess[(excess < 0) & (multiplier == 0)] = 0.0
            if not excess.any():
                break
            step = (highest + rise - bound) / (excess @ excess)
            multiplier[:] = np.maximum(multiplier + step * excess / units, 0.0)
            bound = self._relaxed(cost, limits, clock)
            if bound > highest:
                highest, kept = bound, multiplier.copy()
                rise = min(_WIDER * rise, 0.5 * (best - bound))
            else:
                rise *= _NARROWER
        if bound < highest:
            multiplier[:] = kept
            self._relaxed(cost, limits, clock)
