"""The reformulation as the dense master sees it: its variables, and its table of rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.programs import Programs


class Rows(NamedTuple):
    matrix: csr_array
    low: Floats
    high: Floats


class Model:
    """Its variables are the compact ones, but master-only ones that do the same job are merged."""

    def __init__(self, form: Reformulation, programs: Programs) -> None:
        self.form, self.programs, layout = form, programs, form.root.layout
        self._n_own = n_own = int(layout.start[0])
        first, self._merged = _alike(form)
        self.first_block, width = len(first), len(form.cost)
        self.compact = np.concatenate([first, np.arange(n_own, width)])
        self.is_merged = np.zeros(width, dtype=bool)  # per compact variable
        self.is_merged[:n_own] = np.bincount(self._merged)[self._merged] > 1
        self.start = np.concatenate([np.arange(len(first)), layout.start + len(first) - n_own])
        self.members = np.concatenate([np.ones(len(first)), layout.count])
        self.cost = form.cost[self.compact]
        bounds = (
            np.maximum(form.root.lower, programs.lower),
            np.minimum(form.root.upper, programs.upper),
        )
        self.lower, self.upper = (
            np.concatenate([np.bincount(self._merged, side[:n_own], len(first)), side[n_own:]])
            for side in bounds
        )
        self.group = np.repeat(np.arange(len(self.members)), np.diff(self.start))
        self.binaries = np.flatnonzero(form.integer[self.compact])
        self.period = programs.period[self.compact]
        self.linking = self.scaled(form.linking, form.row_lower, form.row_upper)
        self.scales = self._scales(form.linking[:, self.compact], form.row_lower, form.row_upper)
        self.counts = self._counts()

    def scaled(self, matrix: csr_array, low: Floats, high: Floats) -> Rows:
        """Rows over the compact variables as rows of the table."""
        matrix = matrix[:, self.compact]
        scales = self._scales(matrix, low, high)
        return Rows(csr_array(diags_array(scales) @ matrix), low * scales, high * scales)

    def _scales(self, matrix: csr_array, low: Floats, high: Floats) -> Floats:
        """Such that a column's entry is about one: a block's share of the side, or a binary's."""
        sides = np.abs(np.nan_to_num([low, high], posinf=0.0, neginf=0.0)).max(axis=0, initial=0.0)
        largest = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
        size = np.maximum(largest, sides / self.form.n_blocks)
        return np.exp2(-np.round(np.log2(np.where(size > 0, size, 1.0))), dtype=np.float64)

    def _counts(self) -> Rows:
        """Each binary, and then per period the sum of the binaries that decide the plans."""
        n, width = len(self.binaries), len(self.cost)
        singles = csr_array((np.ones(n), self.binaries, np.arange(n + 1)), shape=(n, width))
        deciding = np.flatnonzero(self.period >= 0)
        entries = np.ones(len(deciding)), (self.period[deciding], deciding)
        sums = csr_array(entries, shape=(self.period.max() + 1, width))
        matrix = vstack([singles, sums[np.flatnonzero(np.diff(sums.indptr) > 1)]], "csr")
        members = self.members[self.group]
        return Rows(matrix, matrix @ (members * self.lower), matrix @ (members * self.upper))

    def left_out(self) -> Rows:
        """The block rows and bounds that a plan may break, summed over each group's members."""
        matrix, low, high, groups = self.programs.left_out
        layout, own = self.form.root.layout, self.compact
        bounded = np.flatnonzero(self.programs.may_exceed[own] & np.isfinite(self.upper))
        n, members = len(bounded), self.members[self.group[bounded]]
        limits = csr_array((np.ones(n), own[bounded], np.arange(n + 1)), shape=(n, matrix.shape[1]))
        low = np.concatenate([low * layout.count[groups], members * self.lower[bounded]])
        high = np.concatenate([high * layout.count[groups], members * self.upper[bounded]])
        return self.scaled(vstack([matrix, limits], "csr"), low, high)

    def compact_totals(self, totals: Floats) -> Floats:
        """Values of the compact variables. Merged ones are filled one after another."""
        lower, upper = self.form.root.lower[: self._n_own], self.form.root.upper[: self._n_own]
        own = totals[self._merged]
        order = np.argsort(self._merged, kind="stable")
        order = order[self.is_merged[order]]
        widths, merged = (upper - lower)[order], self._merged[order]
        before = np.cumsum(widths) - widths
        before -= before[np.searchsorted(merged, merged)]
        own[order] = lower[order] + np.clip((totals - self.lower)[merged] - before, 0.0, widths)
        return np.concatenate([own, totals[self.first_block :]])


def _alike(form: Reformulation) -> tuple[Ints, Ints]:
    """Sort the master-only variables into classes: a member of each, and each one's class.

    Bounded variables with the same cost and the same single entry share a class.
    """
    n = int(form.root.layout.start[0])
    columns = form.linking[:, :n].tocsc()
    is_single = (np.diff(columns.indptr) == 1) & np.isfinite(form.root.upper - form.root.lower)[:n]
    keys = np.column_stack([-1.0 - np.arange(n), np.zeros(n), form.cost[:n]])
    entries = columns.indptr[:-1][is_single]
    keys[is_single, 0], keys[is_single, 1] = columns.indices[entries], columns.data[entries]
    _, first, classes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, classes.ravel()
