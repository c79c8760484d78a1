"""Pricing integer blocks as shortest paths in decision diagrams.

Blocks with the same rows share a diagram, and one pass over it prices them all.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers, sparse_rows
from pyomo_dw.pricing.pricers.diagrams.diagram import Diagram, build, is_candidate
from pyomo_dw.pricing.pricers.packing.conflicts import as_packing
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region

_MOST_FAILURES = 2  # in a row, after which the other blocks are presumed too wide as well
_MOST_LAYERS = 6_000  # in all diagrams: each layer costs a few calls to numpy in every round
_MOST_LABELS = 4_000_000  # arcs times parts, in one pass


class Diagrams:
    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        sharing: dict[tuple[bytes, ...], list[int]] = {}
        for group in wanted.tolist():
            if is_candidate(problem := blocks[group].problem):
                sharing.setdefault(_fingerprint(problem), []).append(group)
        self._diagrams, self._diagram_of = list[Diagram](), np.full(len(blocks), -1)
        failures = 0
        if sum(blocks[groups[0]].problem.n_cols for groups in sharing.values()) <= _MOST_LAYERS:
            for groups in sharing.values():
                problem = blocks[groups[0]].problem
                if failures == _MOST_FAILURES or as_packing(problem):  # those have a better pricer
                    continue
                diagram = build(problem, clock)
                failures = failures + 1 if diagram is None else 0
                if diagram is not None:
                    self._diagram_of[groups] = len(self._diagrams)
                    self._diagrams.append(diagram)
        self.covers = self._diagram_of >= 0

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        layout, bounds, work = region.layout, np.empty(len(parts)), 0.0
        kinds, points = self._diagram_of[layout.group[parts]], dict[int, Floats]()
        for kind in np.unique(kinds).tolist():
            diagram, mine = self._diagrams[kind], np.flatnonzero(kinds == kind)
            labels = diagram.n_arcs * len(mine)
            for chunk in np.array_split(mine, min(1 + labels // _MOST_LABELS, len(mine))):
                clock.check()
                own = layout.start[parts[chunk], None] + np.arange(len(diagram.order))
                bounds[chunk], found = diagram.shortest_paths(
                    cost[layout.compact[own]], region.lower[own], region.upper[own]
                )
                points.update(zip(chunk.tolist(), found, strict=True))
            work += 2.5e-5 * len(diagram.order) + 4e-9 * labels
        feasible = np.flatnonzero(bounds < np.inf)
        offsets = layout.start[layout.group[parts[feasible]]]
        columns = sparse_rows([points[k] for k in feasible.tolist()], offsets, len(cost))
        return Answers(bounds, np.ones(len(parts), dtype=bool), columns, parts[feasible], work)


def _fingerprint(block: Problem) -> tuple[bytes, ...]:
    matrix = block.matrix
    arrays = matrix.indptr, matrix.indices, matrix.data, block.row_lower, block.row_upper
    return tuple(array.tobytes() for array in (*arrays, block.lower, block.upper))
