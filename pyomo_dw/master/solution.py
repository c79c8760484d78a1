"""A solution of the restricted master, and what it means for the original variables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.master.columns import weighted_sum
from pyomo_dw.master.pool import Pool
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.structure.region import Columns, Region


@dataclass(eq=False)
class MasterSolution:
    """Master-only values, and weights on some of the pool's columns."""

    form: Reformulation
    pool: Pool
    region: Region
    master_only: Floats
    ids: Ints
    parts: Ints
    weights: Floats

    @cached_property
    def columns(self) -> csr_array:
        return self.pool.columns(self.ids)

    @cached_property
    def totals(self) -> Floats:
        """Per variable of the region: its value, summed over the members of its part."""
        columns, layout = self.pool.view(self.ids), self.region.layout
        totals = weighted_sum(columns, self.weights, layout.shift[self.parts], len(layout.compact))
        totals[: len(self.master_only)] = self.master_only
        return totals

    @cached_property
    def compact_totals(self) -> Floats:
        """Per compact variable: its value, summed over the members of its group."""
        return np.bincount(self.region.layout.compact, self.totals).astype(float)

    @cached_property
    def is_integral(self) -> bool:
        """Whether the integer variables' totals are whole: necessary for a solution."""
        totals = self.totals[self.form.integer[self.region.layout.compact]]
        return bool((np.abs(totals - np.round(totals)) <= TOLERANCE).all())

    @property
    def may_be_feasible(self) -> bool:
        """A quick look, for every round: among identical blocks, whole totals say little."""
        form, layout = self.form, self.region.layout
        if form.is_aggregated and form.integer[len(self.master_only) :].all():
            grouped = self.weights[layout.count[self.parts] > 1]
            if (np.abs(grouped - np.round(grouped)) > 10 * TOLERANCE).any():
                return False
        return self.is_integral

    def lies_in(self, region: Region) -> bool:
        own, n = self.master_only, len(self.master_only)
        inside = (own >= region.lower[:n] - TOLERANCE) & (own <= region.upper[:n] + TOLERANCE)
        admitted = region.admits(self.pool.view(self.ids), self.parts, self.pool.is_ray[self.ids])
        if region.listed is not None:
            admitted &= np.isin(self.ids, region.listed)
        return bool(inside.all() and admitted.all())

    def dense(self, part: int) -> tuple[Floats, Floats, Bools]:
        """The part's columns as dense rows, their weights, and which of them are rays."""
        chosen, layout = np.flatnonzero(self.parts == part), self.region.layout
        points = dense_rows(self.columns, chosen, layout.span(layout.group[part]))
        return points, self.weights[chosen], self.pool.is_ray[self.ids[chosen]]

    def assignments(self, part: int) -> list[tuple[Floats, float]]:
        """The part's distinct integer assignments, heaviest first: a mean point and its weight."""
        points, weights, is_ray = self.dense(part)
        integer = self.form.integer[self.region.layout.compact[self.region.layout.span(part)]]
        drift = weights[is_ray] @ points[is_ray] / self.region.layout.count[part]
        alike: dict[bytes, list[int]] = {}
        for k in np.flatnonzero(~is_ray).tolist():
            alike.setdefault(points[k, integer].tobytes(), []).append(k)
        found = [(weights[ks] @ points[ks], float(weights[ks].sum())) for ks in alike.values()]
        return sorted(((total / w + drift, w) for total, w in found), key=lambda item: -item[1])

    def disaggregate(self, rounding: bool = False) -> Floats:
        """Values for all columns of the reformulation's problem.

        A lone block gets its weighted columns. A group's members get one assignment for each whole
        unit of weight, and share the mean of what is left. With `rounding`, every block gets an
        assignment, the heaviest first. An unfolded group gets the sum of its members.
        """
        form, layout = self.form, self.region.layout
        x = np.empty(form.problem.n_cols)
        compact = slice(0, len(form.original))
        x[form.original] = (self.totals / layout.multiplicity)[compact]
        taken = np.zeros(len(form.groups), dtype=int)
        is_grouped = form.root.layout.count[layout.group] > 1
        for group, copies in form.unfolded.items():
            x[form.groups[group].cols[0]] = copies.merge(*self._copies(group, rounding))
        is_unfolded = np.isin(layout.group, list(form.unfolded))
        for part in np.flatnonzero((is_grouped | rounding) & ~is_unfolded).tolist():
            group, count = layout.group[part], layout.count[part]
            members = form.groups[group].cols[taken[group] : taken[group] + count]
            x[members] = self._member_points(part, rounding)
            taken[group] += count
        return x

    def _copies(self, group: int, rounding: bool) -> tuple[Floats, Floats]:
        """An unfolded group's points and their weights. Whole totals need no rounding."""
        layout, totals = self.region.layout, self.compact_totals[self.form.integer]
        chosen = np.flatnonzero(layout.group[self.parts] == group)
        weights = self.weights[chosen]
        if rounding and np.abs(totals - np.round(totals)).max() > TOLERANCE:
            whole = np.floor(weights + 10 * TOLERANCE)
            missing = round(weights.sum() - whole.sum())
            whole[np.argsort(whole - weights, kind="stable")[:missing]] += 1
            weights = whole
        return dense_rows(self.columns, chosen, layout.span(group)), weights

    def _member_points(self, part: int, rounding: bool) -> Floats:
        points, weights = map(np.array, zip(*self.assignments(part), strict=True))
        whole = np.floor(weights + 10 * TOLERANCE).astype(int)
        rest = np.maximum(weights - whole, 0.0)
        missing = self.region.layout.count[part] - whole.sum()
        if rounding or not missing:
            whole[np.argsort(-rest, kind="stable")[:missing]] += 1
            return np.repeat(points, whole, axis=0)
        return np.repeat([*points, rest @ points / rest.sum()], [*whole, missing], axis=0)


@dataclass(eq=False)
class Optimum:
    """The restricted master's optimum. Its value bounds nothing until pricing agrees."""

    value: float
    primal: MasterSolution
    prices: Floats  # per linking row, then per `MasterRow` of the region
    convexity: Floats  # per part
    violation: float  # the artificial variables' sum


def assignment_classes(form: Reformulation, columns: csr_array, parts: Ints) -> tuple[Ints, Ints]:
    """Sort points by part and integer values: a member of each class, and each point's class.

    Values are told apart by a hash, which is good enough for the heuristics that use this.
    """
    keys = np.c_[parts, columns @ form.integer_hash]
    _, first, classes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, classes.ravel()


def dense_rows(columns: csr_array | Columns, chosen: Ints, span: slice) -> Floats:
    points = np.zeros((len(chosen), span.stop - span.start))
    for point, k in zip(points, chosen.tolist(), strict=True):
        entries = slice(columns.indptr[k], columns.indptr[k + 1])
        point[columns.indices[entries] - span.start] = columns.data[entries]
    return points
