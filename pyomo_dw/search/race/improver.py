"""A neighbourhood search that needs no split, for the time that the decomposition cannot use.

It frees the integers nearest to a few random ones in the graph of rows and columns. Each shape
of neighbourhood gets time by its success (Hendel, 2022).
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver, SolverFailure
from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.search.heuristics.fix_and_optimise import FixAndOptimise
from pyomo_dw.search.methods.monolithic import METHOD
from pyomo_dw.search.progress import Progress

_CENTRES = (1, 4, 30)
_STEP_SECONDS, _STEP_SHARE = 0.25, 0.1  # for one MIP: at least that, or this of the time so far
_TRIAL, _PATIENCE = 0.5, 0.5  # seconds without success, and more by the time until the last one
_MEMORY = 0.9  # what is left of a shape's successes after each of its steps
_WORTHWHILE = 0.01  # of the gap: what a solution must close to count as a success


@dataclass
class _Shape:
    centres: int
    frees_zeros: bool  # then only the integers in use count, and all others may take their place
    search: FixAndOptimise
    seconds: float = 0.0
    successes: float = 0.0


class Improver:
    def __init__(self, progress: Progress, clock: Clock) -> None:
        self._progress, self.clock = progress, clock
        self._random = np.random.default_rng(0)
        self._seconds = self._succeeded_at = 0.0
        self._shapes = [
            _Shape(centres, frees_zeros, FixAndOptimise(progress, METHOD, self._solve))
            for centres in _CENTRES
            for frees_zeros in (False, True)
        ]

    @property
    def is_paying(self) -> bool:
        return self._seconds < _TRIAL + (1.0 + _PATIENCE) * self._succeeded_at

    def run(self) -> None:
        """Needs an incumbent. Runs until the clock stops."""
        progress = self._progress
        while self.clock.go_on():
            shape = min(self._shapes, key=lambda s: s.seconds / (1 + s.successes) ** 2)
            x, before, began = progress.x, progress.objective, time.perf_counter()
            assert x is not None
            with suppress(SolverFailure):
                shape.search.improve(x, self._near(x, shape))
            seconds = time.perf_counter() - began
            shape.seconds, shape.successes = shape.seconds + seconds, _MEMORY * shape.successes
            self._seconds += seconds
            gap = min(before - progress.bound, 1.0 + abs(before))
            if before - progress.objective > _WORTHWHILE * gap:
                shape.successes, self._succeeded_at = shape.successes + 1, self._seconds

    def _solve(self, solver: Solver) -> Outcome:
        seconds = max(_STEP_SECONDS, _STEP_SHARE * self._seconds)
        step = Clock(min(seconds, self.clock.remaining()))
        with self.clock.interrupting(step.stop):
            return solver.run(step)

    def _near(self, x: Floats, shape: _Shape) -> Bools:
        """Per column: whether it is free."""
        from scipy.sparse.csgraph import dijkstra  # slow to import

        integer, graph = self._progress.problem.integer, self._graph
        in_use = np.flatnonzero(integer & (x != 0))
        counted = in_use if shape.frees_zeros else np.flatnonzero(integer)
        centres = self._random.choice(in_use if len(in_use) else len(x), shape.centres)
        # Random lengths by node let some rows in whole and keep others out.
        lengths = graph.data * self._random.exponential(size=graph.shape[0])[graph.indices]
        roads = csr_array((lengths, graph.indices, graph.indptr), graph.shape)
        distance = dijkstra(roads, indices=centres, min_only=True)
        free = np.ones(len(x), dtype=bool)
        free[counted[np.argsort(distance[counted])[shape.search.size(len(counted)) :]]] = False
        return free

    @cached_property
    def _graph(self) -> csr_array:
        """The columns, then the rows. A long row is hard to enter, since it relates little."""
        matrix = self._progress.problem.matrix
        sizes = np.diff(matrix.indptr)
        entering, leaving = (
            csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
            for data in (np.repeat(sizes, sizes).astype(float), np.ones(matrix.nnz))
        )
        return block_array([[None, entering.T], [leaving, None]], format="csr")
