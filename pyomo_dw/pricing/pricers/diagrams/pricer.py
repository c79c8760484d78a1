"""Pricing integer blocks as shortest paths in decision diagrams. Equal rows share a diagram."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers, sparse_rows
from pyomo_dw.pricing.pricers.diagrams.recognition import Program, recognise
from pyomo_dw.pricing.pricers.packing.conflicts import as_packing
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region, ranges

if TYPE_CHECKING:
    from pyomo_dw.pricing.pricers.diagrams.diagram import Diagram
    from pyomo_dw.pricing.pricers.diagrams.paths import Paths

_MOST_FAILURES = 2  # in a row, after which the other blocks are presumed too wide as well
_MOST_ARCS, _ALL_ARCS = 1_000_000, 40_000_000  # of one diagram, and of those of all groups
_MOST_MISSES = 3  # unfinished searches in a row, after which a block is left to its own pricer
_MOST_DENSE = 1_000_000  # entries of points that are spelled out at once
_ROUND_WORK = 2e-4


class _Case(NamedTuple):
    """One part at given costs, with an entry per layer."""

    group: int
    variables: Ints  # of the region
    cost: Floats
    limits: Ints
    base_cost: float
    is_valid: bool  # False if the diagram may miss the part's optimum


class Diagrams:
    name = "decision diagram"

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self._blocks, self._paths = blocks, dict[int, "Paths"]()
        self.covers, self._misses = np.zeros(len(blocks), bool), np.zeros(len(blocks), int)
        # Per compact variable. A group's places hold its variables in the order of the layers,
        # followed by the fixed ones.
        self._base, self._top = np.zeros((2, len(layout.compact)))
        self._is_capped, self._is_continuous = np.zeros((2, len(layout.compact)), dtype=bool)
        self._order, self._depth = np.arange(len(layout.compact)), np.zeros(len(blocks), int)
        built = _diagrams(blocks, wanted, clock)
        if built:
            from pyomo_dw.pricing.pricers.diagrams.paths import Paths, Space

            space = Space([diagram for _, diagram in built.values()])
            for group, (program, diagram) in built.items():
                self._paths[group] = Paths(diagram, space, clock)
                self._register(group, layout.span(group), program, program.free[diagram.order])

    def _register(self, group: int, span: slice, program: Program, layered: Ints) -> None:
        self.covers[group], self._depth[group] = True, len(layered)
        self._base[span], self._is_capped[span] = program.base, program.is_capped
        self._is_continuous[span] = ~self._blocks[group].problem.integer
        self._top[span.start + program.free] = program.sizes - 1
        fixed = np.flatnonzero(self._top[span] == 0)
        self._order[span] = span.start + np.append(layered, fixed)

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        bounds, settled = np.full(len(parts), -np.inf), np.zeros(len(parts), dtype=bool)
        points, owners, work = list[Floats](), list[int](), _ROUND_WORK
        for k, case in enumerate(self._cases(cost, region, parts)):
            if not case.is_valid or self._misses[case.group] == _MOST_MISSES:
                continue
            clock.check()
            paths = self._paths[case.group]
            work -= paths.work
            bound, path, settled[k] = paths.cheapest(case.cost, case.limits, clock)
            bounds[k], work = case.base_cost + bound, work + paths.work
            self._misses[case.group] = 0 if settled[k] else self._misses[case.group] + 1
            if path is not None:
                points.extend(self._points(case.group, region.layout, path[None]))
                owners.append(k)
        offsets = region.layout.start[region.layout.group[parts[owners]]]
        return Answers(
            bounds, settled, sparse_rows(points, offsets, len(cost)), parts[owners], work
        )

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        layout = region.layout
        parts = np.flatnonzero(self.covers[layout.group] & ~region.is_fixed)
        is_plain = (self._base == 0) & ~self._is_continuous & ~self._is_capped
        is_free = (region.lower == 0) & (region.upper == 1) & is_plain[layout.compact]
        for case in self._cases(cost, region, parts):
            if case.is_valid:
                clock.check()
                optima = self._paths[case.group].conditional_optima(case.cost, case.limits, clock)
                free = is_free[case.variables]
                yield case.variables[free], *(case.base_cost + optima[:, free])

    def points_within(
        self, cost: Floats, region: Region, parts: Ints, limits: Floats, most: int, clock: Clock
    ) -> tuple[csr_array, Ints] | None:
        layout, listed = region.layout, list[tuple[int, Ints]]()
        for case, limit in zip(self._cases(cost, region, parts), limits, strict=True):
            clock.check()
            if not (case.is_valid and self._has_all_points(case.group, layout)):
                return None
            limit = float(limit - case.base_cost + 1e-9 * (1.0 + abs(limit)))
            paths = self._paths[case.group].within(case.cost, case.limits, limit, most, clock)
            if paths is None:
                return None
            listed.append((case.group, paths))
            most -= len(paths)
        lots = [lot for entry in listed for lot in self._sparse(*entry, layout, len(cost))]
        return vstack(lots, "csr"), np.repeat(parts, [len(paths) for _, paths in listed])

    def _has_all_points(self, group: int, layout: Layout) -> bool:
        """Whether the paths hold all that the linking rows can tell apart."""
        inexact = (self._is_capped | self._is_continuous & (self._top > 0))[layout.span(group)]
        return not inexact[self._blocks[group].linked].any()

    def _cases(self, cost: Floats, region: Region, parts: Ints) -> Iterator[_Case]:
        layout = region.layout
        groups, sizes = layout.group[parts], np.diff(layout.start)[parts]
        compact = self._order[ranges(layout.start[groups], sizes)]
        variables = compact + np.repeat(layout.shift[parts], sizes)
        base, top, own_cost = self._base[compact], self._top[compact], cost[compact]
        lower = np.maximum(region.lower[variables] - base, 0.0)
        upper = np.minimum(region.upper[variables] - base, top)
        least, most = np.ceil(lower - TOLERANCE), np.floor(upper + TOLERANCE)
        is_odd: Bools = self._is_continuous[compact] & ((least != lower) | (most != upper))
        is_odd |= self._is_capped[compact] & ((own_cost < 0) | (lower > 0))
        limits, first = np.column_stack([least, most]).astype(np.int64), np.cumsum(sizes) - sizes
        limits[first[np.logical_or.reduceat(least > most, first)]] = 1, 0  # leaves no path
        base_costs = np.add.reduceat(own_cost * base, first).tolist()
        are_valid = (~np.logical_or.reduceat(is_odd, first)).tolist()
        for k, (group, begin) in enumerate(zip(groups.tolist(), first.tolist(), strict=True)):
            own = slice(begin, begin + self._depth[group])
            yield _Case(
                group, variables[own], own_cost[own], limits[own], base_costs[k], are_valid[k]
            )

    def _points(self, group: int, layout: Layout, paths: Ints) -> Floats:
        span = layout.span(group)
        points = np.empty((len(paths), span.stop - span.start))
        points[:] = self._base[span]
        points[:, self._order[span][: paths.shape[1]] - span.start] += paths
        return points

    def _sparse(self, group: int, paths: Ints, layout: Layout, width: int) -> Iterator[csr_array]:
        for lot in np.array_split(paths, 1 + paths.size // _MOST_DENSE):
            own = csr_array(self._points(group, layout, lot))
            arrays = own.data, own.indices + layout.start[group], own.indptr
            yield csr_array(arrays, shape=(len(lot), width))


def _diagrams(
    blocks: list[Block], wanted: Ints, clock: Clock
) -> dict[int, tuple[Program, Diagram]]:
    sharing: dict[tuple[bytes, ...], list[int]] = {}
    for group in wanted.tolist():
        if blocks[group].problem.integer.any():
            sharing.setdefault(_fingerprint(blocks[group].problem), []).append(group)
    built, failures = {}, 0
    for groups in sharing.values():
        clock.check()
        problem = blocks[groups[0]].problem
        program = None if as_packing(problem) else recognise(problem)  # those have a better pricer
        if program is not None:
            from pyomo_dw.pricing.pricers.diagrams.diagram import build

            diagram = build(program, min(_MOST_ARCS, _ALL_ARCS // len(wanted)), clock)
            if diagram is not None:
                built.update(dict.fromkeys(groups, (program, diagram)))
            failures = failures + 1 if diagram is None else 0
            if failures == _MOST_FAILURES:
                break
    return built


def _fingerprint(block: Problem) -> tuple[bytes, ...]:
    matrix = block.matrix
    arrays = matrix.indptr, matrix.indices, matrix.data, block.row_lower, block.row_upper
    return tuple(array.tobytes() for array in (*arrays, block.lower, block.upper, block.integer))
