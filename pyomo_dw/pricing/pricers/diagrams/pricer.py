"""Pricing integer blocks as shortest paths in decision diagrams. Equal rows share a diagram."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers, sparse_rows
from pyomo_dw.pricing.pricers.diagrams.recognition import Program, recognise
from pyomo_dw.pricing.pricers.packing.conflicts import as_packing
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Pair, Region, ranges

if TYPE_CHECKING:
    from pyomo_dw.pricing.pricers.diagrams.diagram import Diagram
    from pyomo_dw.pricing.pricers.diagrams.paths import Paths

_MOST_FAILURES = 2  # in a row, after which the other blocks are presumed too wide as well
_MOST_ARCS, _ALL_ARCS = 1_000_000, 40_000_000  # of one diagram, and of those of all groups
_MOST_MISSES = 3  # unfinished searches in a row, after which a block is left to its own pricer
_MOST_DENSE = 1_000_000  # entries of points that are spelled out at once
_MANY_ROWS = 6  # knapsack rows from which a packing, if they are sparse, is more of a sequence
# More columns save rounds, but slow the master as much. They pay for few parts or large diagrams.
_COLUMNS_PER_ROUND, _COLUMNS_IF_LARGE, _LARGE = 12, 4, 40_000
_ROUND_WORK, _PART_WORK = 2e-4, 3e-5


class _Case(NamedTuple):
    """One part at given costs, with an entry per layer."""

    group: int
    paths: Paths
    variables: Ints  # of the region
    cost: Floats
    limits: Ints
    base_cost: float
    is_valid: bool  # False if the diagram may miss the part's optimum


class Diagrams:
    name = "decision diagram"
    takes_pairs = True

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self._blocks, self._built = blocks, _diagrams(blocks, wanted, clock)
        self._paths: dict[int, tuple[tuple[tuple[Pair, ...], ...], Paths]] = {}  # and their pairs
        self.covers, self._misses = np.zeros(len(blocks), bool), np.zeros(len(blocks), int)
        # Per compact variable. In `_order`, a group's places hold its variables in the order of
        # the layers, followed by the fixed ones.
        self._base, self._top = np.zeros((2, len(layout.compact)))
        self._is_capped, self._is_continuous = np.zeros((2, len(layout.compact)), dtype=bool)
        self._order, self._unit = np.arange(len(layout.compact)), np.ones(len(layout.compact))
        for group, (program, diagram) in self._built.items():
            span, self.covers[group] = layout.span(group), True
            self._base[span], self._is_capped[span] = program.base, program.is_capped
            self._is_continuous[span] = ~blocks[group].problem.integer
            self._unit[span] = program.unit
            self._top[span.start + program.free[diagram.order]] = diagram.layers.sizes - 1
            fixed = np.flatnonzero(self._top[span] == 0)
            self._order[span] = span.start + np.append(program.free[diagram.order], fixed)
        if self._built:
            from pyomo_dw.pricing.pricers.diagrams.paths import Space

            self._space = Space([diagram for _, diagram in self._built.values()])

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        bounds, settled = np.full(len(parts), -np.inf), np.zeros(len(parts), dtype=bool)
        points, owners, work = list[Floats](), list[int](), _ROUND_WORK + _PART_WORK * len(parts)
        for k, case in enumerate(self._cases(cost, region, parts, clock)):
            if not case.is_valid or self._misses[case.group] == _MOST_MISSES:
                continue
            paths, before = case.paths, case.paths.work
            bound, path, settled[k] = paths.cheapest(case.cost, case.limits, clock)
            bounds[k], work = case.base_cost + bound, work + paths.work - before
            self._misses[case.group] = 0 if settled[k] else self._misses[case.group] + 1
            if path is not None:
                most = max(
                    _COLUMNS_PER_ROUND // len(parts), _COLUMNS_IF_LARGE * (paths.arcs > _LARGE)
                )
                found = paths.around(path, case.cost, case.limits, most, clock)
                points.extend(self._points(case.group, found))
                owners += [k] * len(found)
        offsets = region.layout.start[region.layout.group[parts[owners]]]
        columns = sparse_rows(points, offsets, len(cost))
        return Answers(bounds, settled, columns, parts[owners], work)

    def good_point(
        self, cost: Floats, region: Region, part: int, clock: Clock
    ) -> tuple[Floats | None, float]:
        """For a heuristic: the best point that a short search finds, and the work of that."""
        (case,) = self._cases(cost, region, np.array([part]), clock)
        before = case.paths.work
        path = case.paths.cheapest(case.cost, case.limits, clock, is_hasty=True)[1]
        work = _ROUND_WORK + case.paths.work - before
        return None if path is None else self._points(case.group, path[None])[0], work

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        layout = region.layout
        parts = np.flatnonzero(self.covers[layout.group] & ~region.is_fixed)
        is_plain = (self._base == 0) & ~self._is_continuous & ~self._is_capped
        is_free = (region.lower == 0) & (region.upper == 1) & is_plain[layout.compact]
        for case in self._cases(cost, region, parts, clock):
            if case.is_valid:
                optima = case.paths.conditional_optima(case.cost, case.limits, clock)
                free = is_free[case.variables]
                yield case.variables[free], *(case.base_cost + optima[:, free])

    def points_within(
        self, cost: Floats, region: Region, parts: Ints, limits: Floats, most: int, clock: Clock
    ) -> tuple[csr_array, Ints] | None:
        layout, listed = region.layout, list[tuple[int, Ints]]()
        for case, limit in zip(self._cases(cost, region, parts, clock), limits, strict=True):
            if not (case.is_valid and self._has_all_points(case.group, layout)):
                return None
            limit = float(limit - case.base_cost + 1e-9 * (1.0 + abs(limit)))
            if (paths := case.paths.within(case.cost, case.limits, limit, most, clock)) is None:
                return None
            listed.append((case.group, paths))
            most -= len(paths)
        lots = [lot for entry in listed for lot in self._sparse(*entry, layout, len(cost))]
        return vstack(lots, "csr"), np.repeat(parts, [len(paths) for _, paths in listed])

    def _has_all_points(self, group: int, layout: Layout) -> bool:
        """Whether the paths hold all that the linking rows can tell apart."""
        inexact = (self._is_capped | self._is_continuous & (self._top > 0))[layout.span(group)]
        return not inexact[self._blocks[group].linked].any()

    def _cases(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Iterator[_Case]:
        layout = region.layout
        groups, sizes = layout.group[parts], np.diff(layout.start)[parts]
        compact = self._order[ranges(layout.start[groups], sizes)]
        variables = compact + np.repeat(layout.shift[parts], sizes)
        base, unit = self._base[compact], self._unit[compact]
        own_cost = cost[compact] * unit
        lower = np.maximum(region.lower[variables] - base, 0.0) / unit
        upper = np.minimum((region.upper[variables] - base) / unit, self._top[compact])
        least, most = np.ceil(lower - TOLERANCE), np.floor(upper + TOLERANCE)
        is_odd: Bools = self._is_continuous[compact] & ((least != lower) | (most != upper))
        is_odd |= self._is_capped[compact] & ((own_cost < 0) | (lower > 0))
        limits, first = np.column_stack([least, most]).astype(np.int64), np.cumsum(sizes) - sizes
        limits[first[np.logical_or.reduceat(least > most, first)]] = 1, 0  # leaves no path
        base_costs = np.add.reduceat(cost[compact] * base, first).tolist()
        are_valid = (~np.logical_or.reduceat(is_odd, first)).tolist()
        for k, (group, begin) in enumerate(zip(groups.tolist(), first.tolist(), strict=True)):
            clock.check()
            own = slice(begin, begin + len(self._built[group][0].free))
            arrays = variables[own], own_cost[own], limits[own]
            paths = self._under_pairs(group, region, clock)
            yield _Case(group, paths, *arrays, base_costs[k], are_valid[k])

    def _under_pairs(self, group: int, region: Region, clock: Clock) -> Paths:
        pairs = region.together.get(group, ()), region.apart.get(group, ())
        if group not in self._paths or self._paths[group][0] != pairs:
            from pyomo_dw.pricing.pricers.diagrams.paths import Paths

            diagram = _with_pairs(*self._built[group], *pairs)
            self._paths[group] = pairs, Paths(diagram, self._space, clock)
        return self._paths[group][1]

    def _points(self, group: int, paths: Ints) -> Floats:
        program, diagram = self._built[group]
        steps = np.zeros((len(paths), len(program.base)))
        steps[:, program.free[diagram.order]] = paths
        return program.base + program.unit * steps

    def _sparse(self, group: int, paths: Ints, layout: Layout, width: int) -> Iterator[csr_array]:
        for lot in np.array_split(paths, 1 + paths.size // _MOST_DENSE):
            own = csr_array(self._points(group, lot))
            arrays = own.data, own.indices + layout.start[group], own.indptr
            yield csr_array(arrays, shape=(len(lot), width))


def _with_pairs(
    program: Program, diagram: Diagram, together: tuple[Pair, ...], apart: tuple[Pair, ...]
) -> Diagram:
    """Ryan-Foster pairs as further resources."""
    rows = [(i, j, -1, 0) for pair in together for i, j in (pair, pair[::-1])]
    rows += [(i, j, 1, 1) for i, j in apart]
    if not rows:
        return diagram
    first, second, sign, side = np.array(rows).T
    use = np.zeros((len(program.base), len(rows)), dtype=np.int64)
    use[first, np.arange(len(rows))], use[second, np.arange(len(rows))] = 1, sign
    return replace(
        diagram,
        use=np.ascontiguousarray(np.hstack([diagram.use, use[program.free[diagram.order]]])),
        capacity=np.append(diagram.capacity, side - (program.base @ use).astype(np.int64)),
        has_twin=np.append(diagram.has_twin, sign < 0),
    )


def _diagrams(
    blocks: list[Block], wanted: Ints, clock: Clock
) -> dict[int, tuple[Program, Diagram]]:
    sharing: dict[tuple[bytes, ...], list[int]] = {}
    for group in wanted.tolist():
        if blocks[group].problem.integer.any():
            sharing.setdefault(_fingerprint(blocks[group].problem), []).append(group)
    built, failures, too_wide = {}, 0, set()
    for groups in sharing.values():
        clock.check()
        problem = blocks[groups[0]].problem
        shape = problem.n_rows, problem.n_cols, problem.matrix.nnz
        if failures == _MOST_FAILURES or shape in too_wide or _is_for_the_packing_search(problem):
            continue
        if (program := recognise(problem)) is not None:
            from pyomo_dw.pricing.pricers.diagrams.diagram import build

            diagram = build(program, min(_MOST_ARCS, _ALL_ARCS // len(wanted)), clock)
            failures = failures + 1 if diagram is None else 0
            if diagram is not None:
                built.update(dict.fromkeys(groups, (program, diagram)))
            elif not built:
                too_wide.add(shape)
    return built


def _is_for_the_packing_search(block: Problem) -> bool:
    packing = as_packing(block)
    if packing is None:
        return False
    return len(packing.weights) < _MANY_ROWS or (packing.weights != 0).mean() > 0.5


def _fingerprint(block: Problem) -> tuple[bytes, ...]:
    matrix = block.matrix
    arrays = matrix.indptr, matrix.indices, matrix.data, block.row_lower, block.row_upper
    return tuple(array.tobytes() for array in (*arrays, block.lower, block.upper, block.integer))
