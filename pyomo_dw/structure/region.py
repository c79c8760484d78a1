"""The subproblems as one node of the tree sees them.

Identical blocks form a *group* and share one set of variables. The *compact* variables are the
master-only ones, then those of each group. Branching may give some members of a group bounds of
their own; members with the same bounds form a *part*, which is priced once.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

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
    def _excludes_zero(self) -> Bools:
        return (self.lower > TOLERANCE) | (self.upper < -TOLERANCE)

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

    def admits(self, columns: csr_array, parts: Ints, is_ray: Bools) -> Bools:
        """Which of the columns, given over the compact variables, their part can use."""
        owner = np.repeat(np.arange(len(parts)), np.diff(columns.indptr))
        variable = columns.indices + self.layout.shift[parts][owner]
        values = columns.data
        if is_ray.any():
            values = np.where(is_ray[owner], np.copysign(np.inf, values), values)
        outside = values < self.lower[variable] - TOLERANCE
        outside |= values > self.upper[variable] + TOLERANCE
        # A column lists only its nonzeros, so count those that have to be there.
        present = np.bincount(owner[self._excludes_zero[variable]], minlength=len(parts))
        admitted = is_ray | (present == self.layout.total(self._excludes_zero)[parts])
        admitted[owner[outside]] = False
        if self.together or self.apart:
            admitted &= self._keeps_pairs(columns)
        return admitted

    def _keeps_pairs(self, columns: csr_array) -> Bools:
        keeps = np.ones(columns.shape[0], dtype=bool)
        for pairs, forbidden_sum in ((self.together, 1.0), (self.apart, 2.0)):
            for group, local in pairs.items():
                values = columns[:, np.ravel(local) + self.layout.start[group]].toarray()
                keeps &= (values[:, ::2] + values[:, 1::2] != forbidden_sum).all(axis=1)
        return keeps


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The runs `start, start + 1, ...` of the given lengths, one after another."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + lengths, lengths)
