"""The subproblems as one node of the tree sees them.

Identical blocks form a *group* and share one set of variables. The *compact* variables are the
master-only ones, then those of each group. Branching may give some members of a group bounds of
their own; members with the same bounds form a *part*, which is priced once.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints

Pair = tuple[int, int]  # two variables of a block, for Ryan-Foster branching


@dataclass(frozen=True, eq=False)
class Layout:
    """Numbers a region's variables: the master-only ones, then each part's.

    Part g belongs to group g, so the compact variables keep their numbers. Parts that were split
    off come after them.
    """

    group: Ints  # per part
    count: Ints  # per part: its members
    start: Ints  # per part: its first variable; and one past the last
    compact: Ints  # per variable: the compact variable it is a copy of

    @property
    def n_parts(self) -> int:
        return len(self.group)

    @cached_property
    def part(self) -> Ints:
        """Per variable: its part, or -1 if it is master-only."""
        return np.repeat(np.arange(-1, self.n_parts), np.diff(self.start, prepend=0))

    @cached_property
    def multiplicity(self) -> Floats:
        """Per variable: how many original variables it stands for."""
        return np.append(self.count, 1.0)[self.part]

    @cached_property
    def shift(self) -> Ints:
        """Per part: what to add to a compact variable's number to get the part's own."""
        return self.start[:-1] - self.start[self.group]

    def span(self, part: int) -> slice:
        return slice(self.start[part], self.start[part + 1])

    def total(self, values: Floats | Bools) -> Floats:
        """Per part: the sum of `values` over its variables."""
        return np.add.reduceat(values, self.start[:-1], dtype=float)


class Columns(NamedTuple):
    """Some rows of a sparse matrix, left where they are: a copy costs more than its use."""

    indptr: Ints
    indices: Ints
    data: Floats
    ids: Ints

    @classmethod
    def of(cls, matrix: csr_array) -> Columns:
        indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return cls(indptr, indices, matrix.data.astype(float), np.arange(len(indptr) - 1))


@dataclass(frozen=True, eq=False)
class MasterRow:
    """A row that branching or separation added, on compact variables summed over their groups."""

    variables: Ints
    values: Floats
    lower: float
    upper: float
    is_cut: bool = False  # it holds in every node, and may be dropped again
    is_subset_row: bool = False  # a column's entry is half its activity, rounded down


@dataclass(frozen=True, eq=False)
class Region:
    """Never changed in place: nodes share regions and their arrays."""

    layout: Layout
    lower: Floats
    upper: Floats
    together: dict[int, tuple[Pair, ...]] = field(default_factory=dict)  # by group
    apart: dict[int, tuple[Pair, ...]] = field(default_factory=dict)
    rows: tuple[MasterRow, ...] = ()
    listed: Ints | None = None  # once enumerated: the pool's columns that can still be of use

    @cached_property
    def is_fixed(self) -> Bools:
        """Per part: whether its bounds leave a single point."""
        return self.layout.total(self.lower < self.upper) == 0

    @cached_property
    def _nonzeros_needed(self) -> Ints:
        excludes_zero = (self.lower > TOLERANCE) | (self.upper < -TOLERANCE)
        return self.layout.total(excludes_zero).astype(np.int64)

    def narrowed(self, variables: Ints, lower: Floats | float, upper: Floats | float) -> Region:
        new_lower, new_upper = self.lower.copy(), self.upper.copy()
        new_lower[variables] = np.maximum(new_lower[variables], lower)
        new_upper[variables] = np.minimum(new_upper[variables], upper)
        return replace(self, lower=new_lower, upper=new_upper)

    def with_row(self, variables: Ints, lower: float, upper: float) -> Region:
        """The region in which the total of these compact variables lies within the bounds."""
        row = MasterRow(variables, np.ones(len(variables)), lower, upper)
        return replace(self, rows=(*self.rows, row))

    def split(self, part: int, members: int) -> tuple[Region, int]:
        """A region in which `members` of the part form a part by themselves, and that part."""
        old, span = self.layout, self.layout.span(part)
        if members == old.count[part]:
            return self, part
        count = np.append(old.count, members)
        count[part] -= members
        layout = Layout(
            np.append(old.group, old.group[part]),
            count,
            np.append(old.start, old.start[-1] + span.stop - span.start),
            np.append(old.compact, old.compact[span]),
        )
        lower, upper = (np.append(side, side[span]) for side in (self.lower, self.upper))
        return replace(self, layout=layout, lower=lower, upper=upper), old.n_parts

    def admits(self, columns: csr_array | Columns, parts: Ints, is_ray: Bools) -> Bools:
        """Which of the columns, given over the compact variables, their part can use."""
        from pyomo_dw.structure.region_kernel import admit

        view = columns if isinstance(columns, Columns) else Columns.of(columns)
        shift, needed = self.layout.shift[parts].astype(np.int64), self._nonzeros_needed[parts]
        admitted, rules = np.empty(len(parts), dtype=bool), (self.lower, self.upper, self._pairs)
        admit(*view, is_ray, shift, needed, *rules, TOLERANCE, admitted)
        return admitted

    @cached_property
    def _pairs(self) -> Ints:
        """A row per pair: its two compact variables, and the sum that they must not have."""
        start, kinds = self.layout.start.tolist(), ((self.together, 1), (self.apart, 2))
        rows = [
            (start[group] + i, start[group] + j, forbidden)
            for pairs, forbidden in kinds
            for group, local in pairs.items()
            for i, j in local
        ]
        return np.array(rows, dtype=np.int64).reshape(-1, 3)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The runs `start, start + 1, ...` of the given lengths, one after another."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + lengths, lengths)
