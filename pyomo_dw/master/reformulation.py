"""The Dantzig-Wolfe form of a problem: linking rows over groups of identical blocks."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.master.covering import DemandRows
from pyomo_dw.master.ordering import without_ordering_rows
from pyomo_dw.master.propagation import Propagator
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.recourse.pricer import first_stage
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.copies import copy_linking_variables
from pyomo_dw.structure.identical import Group, identical_groups
from pyomo_dw.structure.region import Layout, Region
from pyomo_dw.structure.split import MASTER, Split
from pyomo_dw.structure.unfolding.blocks import unfold
from pyomo_dw.structure.unfolding.copies import Copies
from pyomo_dw.structure.unfolding.levels import copy_shared_levels

_GATED = 5  # integers that hang on a binary, from which deciding it settles much


class Reformulation:
    """Arrays over the compact variables (see `pricing.region`), and the way back from them.

    `problem` is the given one plus copies of its linking variables, with propagated bounds. The
    members of an unfolded group share its columns, which hold their sum: see `structure.unfolding`.
    """

    def __init__(
        self,
        problem: Problem,
        split: Split,
        clock: Clock,
        aggregate: bool,
        cost_scale: float,
        unfolds: bool = False,
    ) -> None:
        untied = copy_shared_levels(problem, split) if unfolds else None
        self._level_copies = np.arange(problem.n_cols, untied[0].n_cols if untied else 0)
        problem, split, self.source = untied or copy_linking_variables(problem, split)
        copies: dict[int, Copies] = {}
        if unfolds:
            unfolded = unfold(problem, split, clock)
            problem, split, copies = unfolded.problem, unfolded.split, unfolded.copies
        self.linking_rows = split.linking_rows
        problem, self._orderings = (
            without_ordering_rows(problem, split) if aggregate and not copies else (problem, [])
        )
        self.demand = DemandRows(problem, self.linking_rows)
        self.problem = problem = problem if copies else self._propagated(problem)
        clock.check()
        self.groups = _groups(problem, split, aggregate, copies)
        self.unfolded = {
            g: copies[block]
            for g, group in enumerate(self.groups)
            if (block := group.blocks[0]) in copies
        }
        clock.check()

        self.master_only = np.flatnonzero(split.col_block == MASTER)
        self.original = np.concatenate([self.master_only, *(g.cols[0] for g in self.groups)])
        self.cost, self.integer = problem.cost[self.original], problem.integer[self.original]
        self.integer_hash = self.integer * np.random.default_rng(0).integers(
            1, 2**30, len(self.cost)
        )
        self.linking: csr_array = problem.matrix[self.linking_rows][:, self.original]
        self.row_lower, self.row_upper = self.demand.loose
        layout = Layout(
            np.arange(len(self.groups)),
            np.array([len(g.blocks) for g in self.groups]),
            np.cumsum([len(self.master_only), *(g.cols.shape[1] for g in self.groups)]),
            np.arange(len(self.original)),
        )
        self.root = Region(layout, problem.lower[self.original], problem.upper[self.original])
        self.n_blocks, self.is_aggregated = split.n_blocks, len(self.groups) < split.n_blocks
        self.is_unfolded = np.isin(layout.part, list(self.unfolded))  # per compact variable
        self.blocks = self._blocks(split, clock, cost_scale)
        self.priority: Floats | None = None  # per compact variable, if the user gave any
        self._propagator = Propagator(self.linking, *self.demand.tight, self.integer)

    def _propagated(self, problem: Problem) -> Problem:
        if not problem.integer.any():
            return problem
        lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
        lower[self.linking_rows], upper[self.linking_rows] = self.demand.tight
        propagator = Propagator(problem.matrix, lower, upper, problem.integer)
        # A contradiction is left for column generation to find, as its proof names a cause.
        bounds = propagator.tighten(problem.lower, problem.upper)
        return problem if bounds is None else replace(problem, lower=bounds[0], upper=bounds[1])

    def _blocks(self, split: Split, clock: Clock, cost_scale: float) -> list[Block]:
        """Cut the blocks from one reordered matrix: slicing each from the whole is quadratic."""
        by_block = split.block_rows()
        rows = [by_block[g.blocks[0]] for g in self.groups]
        self.block_rows = np.concatenate(rows)
        whole = self.problem.restrict(self.block_rows, self.original)
        edges, matrix, blocks = np.cumsum([0, *map(len, rows)]), whole.matrix, []
        by_variable = self.linking.T.tocsr()
        for g, group in enumerate(self.groups):
            clock.check()
            r, c = slice(edges[g], edges[g + 1]), self.root.layout.span(g)
            indptr = matrix.indptr[r.start : r.stop + 1]
            entries = slice(indptr[0], indptr[-1])
            local = (matrix.data[entries], matrix.indices[entries] - c.start, indptr - indptr[0])
            problem = Problem(
                whole.cost[c],
                csr_array(local, shape=(len(rows[g]), c.stop - c.start)),
                whole.row_lower[r],
                whole.row_upper[r],
                whole.lower[c],
                whole.upper[c],
                whole.integer[c],
            )
            cols = self.source[group.cols[0]]
            linked = np.flatnonzero(self.is_linked[c])
            index, linking = int(group.blocks[0]), by_variable[c]
            links = linked, linking, self.is_single_use[c]
            blocks.append(Block(index, problem, rows[g], cols, cost_scale, *links))
        return blocks

    @cached_property
    def places(self) -> dict[int, tuple[int, Ints]]:
        """Per block: its group, and its columns of the given problem in the group's order."""
        return {
            int(block): (g, self.source[cols])
            for g, group in enumerate(self.groups)
            for block, cols in zip(group.blocks, group.cols, strict=True)
        }

    @cached_property
    def is_linked(self) -> Bools:
        """Per compact variable: whether a linking row holds it."""
        return np.bincount(self.linking.indices, minlength=len(self.cost)) > 0

    @cached_property
    def is_second_stage(self) -> Bools:
        """Per compact variable: whether it is recourse to a few linked binaries."""
        staged = np.array([first_stage(block) is not None for block in self.blocks] + [False])
        return staged[self.root.layout.part] & ~self.is_linked

    @cached_property
    def is_setup(self) -> Bools:
        """Per compact variable: whether it is a binary that many integers need, as a site is."""
        problem, entries = self.problem, self.problem.matrix.tocoo()
        side = (problem.row_upper == 0).astype(int) - (problem.row_lower == 0)
        sign, rows = side[entries.row] * entries.data, problem.n_rows
        gates = (sign < 0) & (np.bincount(entries.row[sign < 0], minlength=rows)[entries.row] == 1)
        gated = np.bincount(entries.row[(sign > 0) & problem.integer[entries.col]], minlength=rows)
        needed = np.bincount(entries.col[gates], gated[entries.row[gates]], problem.n_cols)
        return (needed[self.original] >= _GATED) & self.integer & (self.root.upper <= 1)

    @cached_property
    def is_single_use(self) -> Bools:
        """Per compact variable: whether it is binary, and one for one member at most."""
        held = self.linking[self.demand.at_most_one].indices
        return (np.bincount(held, minlength=len(self.cost)) > 0) & (self.root.upper <= 1)

    @cached_property
    def kinds(self) -> list[int]:
        """Per compact variable: a number shared by those that play a similar part in the model."""
        matrix, width = self.problem.matrix, self.problem.n_cols
        entries = np.frexp(np.bincount(matrix.indices, minlength=width))[1]
        negative = np.bincount(matrix.indices[matrix.data < 0], minlength=width) > 0
        return (8 * entries + 4 * negative + 2 * (self.problem.cost != 0))[self.original].tolist()

    def relaxation(self) -> Problem:
        """The LP relaxation, with the members of a group alike. Linking rows come first."""
        rows = np.concatenate([self.linking_rows, self.block_rows])
        lp, times = self.problem.restrict(rows, self.original), self.root.layout.multiplicity
        linking = slice(0, lp.matrix.indptr[len(self.linking_rows)])
        lp.matrix.data[linking] *= times[lp.matrix.indices[linking]]
        lp.row_lower[: len(self.row_lower)] = self.row_lower
        lp.row_upper[: len(self.row_upper)] = self.row_upper
        return replace(
            lp, cost=lp.cost * times, integer=np.zeros_like(lp.integer), offset=self.problem.offset
        )

    def propagate(self, region: Region) -> Region | None:
        """The region with what the linking rows imply, or None if that leaves nothing."""
        bounds = self._propagator.tighten(region.lower, region.upper, region.layout)
        return None if bounds is None else replace(region, lower=bounds[0], upper=bounds[1])

    def repair(self, x: Floats) -> None:
        """Make an integral `x` meet the linking rows that the master loosened or left out."""
        self.demand.trim(x)
        self.put_in_order(x)
        np.maximum.at(x, self.source[self._level_copies], x[self._level_copies])

    def put_in_order(self, x: Floats) -> None:
        for ordering in self._orderings:
            ordering.apply(x)

    def prioritise(self, priorities: Floats) -> None:
        """Take the given columns' priorities; in a group, the highest of the members'."""
        full = priorities[self.source]
        own = (full[group.cols].max(axis=0) for group in self.groups)
        self.priority = np.concatenate([full[self.master_only], *own])

    def on_columns(self, at_zero: Floats, at_one: Floats) -> tuple[Floats, Floats]:
        """Bounds that hold with a compact variable at zero, or above, for the given columns."""
        spread = np.full((2, self.problem.n_cols), -np.inf)
        n, span = len(self.master_only), self.root.layout.span
        spread[:, self.master_only] = at_zero[:n], at_one[:n]
        for g, group in enumerate(self.groups):
            spread[0, group.cols], spread[1, group.cols] = at_zero[span(g)], at_one[span(g)]
        spread[0, self.original[self.is_unfolded]] = -np.inf
        given = np.full((2, self.source.max() + 1), -np.inf)
        for side in range(2):
            np.maximum.at(given[side], self.source, spread[side])
        return given[0], given[1]

    def compact_points(self, x: Floats) -> tuple[list[Floats], Ints]:
        """A solution of the given problem cut into one point per block, and their groups."""
        full = x[self.source]
        points = [
            self.unfolded[g].divide(full[group.cols[0]]) if g in self.unfolded else full[group.cols]
            for g, group in enumerate(self.groups)
        ]
        groups = np.repeat(self.root.layout.group, [len(own) for own in points])
        return [point for own in points for point in own], groups


def _groups(
    problem: Problem, split: Split, aggregate: bool, copies: dict[int, Copies]
) -> list[Group]:
    if copies:
        counts = [copies[k].count if k in copies else 1 for k in range(split.n_blocks)]
        return [
            Group(np.full(count, k), np.broadcast_to(cols, (count, len(cols))))
            for k, (count, cols) in enumerate(zip(counts, split.block_cols(), strict=True))
        ]
    if not aggregate:
        return [Group(np.array([k]), cols[None]) for k, cols in enumerate(split.block_cols())]
    # A ray in integer variables cannot be disaggregated among the members of a group.
    endless = problem.integer & ~(np.isfinite(problem.lower) & np.isfinite(problem.upper))
    groups = []
    for group in identical_groups(problem, split):
        if endless[group.cols[0]].any():
            groups += [Group(group.blocks[[k]], group.cols[[k]]) for k in range(len(group.blocks))]
        else:
            groups.append(group)
    return groups
