"""Cuts for the dense master. They hold everywhere, so they join its table of rows for good."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.master.cuts.cut import Cut
from pyomo_dw.master.cuts.pool import SEPARATORS
from pyomo_dw.search.dense_tree.master import Master
from pyomo_dw.search.dense_tree.model import Rows

_CUTS = 40  # per round
_MOST_CUTS = 1_500  # each is checked at every node
_VIOLATION = 2e-3  # in units of a cut's largest coefficient
_SHARE = 0.1  # of the work in the tree
_ROW_WORK, _VARIABLE_WORK = 4e-5, 3e-7  # of a round, per linking row and per variable


class Cutting:
    def __init__(self, master: Master) -> None:
        self._master, form = master, master.model.form
        self._separators = [found for make in SEPARATORS if (found := make(form)) is not None]
        self._round_work = _ROW_WORK * len(form.row_lower) + _VARIABLE_WORK * len(form.cost)
        self._due, self._count = 0.0, 0

    def separate_if_due(self) -> bool:
        """In the tree, where separation gets a share of the work, and less while it fails."""
        if (work := self._master.work) < self._due:
            return False
        found = self.separate()
        self._due = work + self._round_work / _SHARE * (1 if found else 3)
        return found

    def separate(self) -> bool:
        """Add cuts that the master's solution violates. Returns whether there were any."""
        master, model = self._master, self._master.model
        if not self._separators or self._count >= _MOST_CUTS:
            return False
        totals = model.compact_totals(master.arrays.totals)
        cuts = [
            cut
            for found in self._separators
            for cut in found(totals)[:_CUTS]
            if self._fits(cut, totals)
        ]
        if not cuts:
            return False
        variables, values, sides = zip(*cuts, strict=True)
        entries = (
            np.concatenate(values),
            np.concatenate(variables),
            np.cumsum([0, *map(len, values)]),
        )
        matrix = csr_array(entries, shape=(len(cuts), len(totals)))
        master.add_rows(model.scaled(Rows(matrix, np.array(sides), np.full(len(cuts), np.inf))))
        self._count += len(cuts)
        return True

    def _fits(self, cut: Cut, totals: np.ndarray) -> bool:
        shortfall = cut.side - cut.values @ totals[cut.variables]
        is_violated = len(cut.values) and shortfall > _VIOLATION * np.abs(cut.values).max()
        return bool(is_violated and not self._master.model.is_merged[cut.variables].any())
