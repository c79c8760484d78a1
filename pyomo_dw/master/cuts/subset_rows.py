"""Subset-row cuts on three rows (Jepsen, Petersen, Spoorendonk and Pisinger, 2008).

Of three items that are each used at most once, at most one column can hold two or more.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.structure.region import MasterRow

_VIOLATION = 0.05  # the least that is worth a row
_PER_ITEM = 3  # cuts of one round that share an item: more would mostly repeat each other
_MOST_ITEMS = 400  # the search is cubic in them at worst


class SubsetRows:
    def __init__(self, form: Reformulation) -> None:
        items = form.linking[form.demand.at_most_one]
        items.data = (items.indices >= len(form.master_only)).astype(float)
        items.eliminate_zeros()
        self._items = items
        # A variable in two of the rows would have to count twice.
        self.applies = items.shape[0] >= 3 and np.bincount(items.indices, minlength=1).max() == 1

    def separate(self, primal: MasterSolution, most: int) -> list[MasterRow]:
        fractional = np.flatnonzero(primal.weights < 1.0 - 1e-6)
        holds = (primal.columns[fractional] @ self._items.T).toarray() > 0.5
        items = np.flatnonzero(holds.sum(axis=0) > 1)[:_MOST_ITEMS]
        violations, triples = _violated(holds[:, items].astype(float), primal.weights[fractional])
        uses, cuts = np.zeros(len(items), dtype=int), list[MasterRow]()
        for triple in triples[np.argsort(-violations, kind="stable")[: 50 * most]]:
            if len(cuts) < most and uses[triple].max() < _PER_ITEM:
                uses[triple] += 1
                cols = np.sort(self._items[items[triple]].indices)
                cuts.append(MasterRow(cols, np.ones(len(cols)), -np.inf, 1.0, True, True))
        return cuts


def _violated(holds: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The violations, and the triples of items whose cuts are violated."""
    pairs = np.einsum("ki,kj->ij", holds * weights[:, None], holds)
    violations, triples = [np.zeros(0)], [np.zeros((0, 3), dtype=int)]
    for i in range(holds.shape[1]):
        # In a violated triple, every two items share a column.
        near, mine = i + 1 + np.flatnonzero(pairs[i, i + 1 :]), np.flatnonzero(holds[:, i])
        others = holds[np.ix_(mine, near)]
        all_three = np.einsum("ki,kj->ij", others * weights[mine, None], others)
        activity = pairs[i, near, None] + pairs[i, near] + pairs[np.ix_(near, near)] - 2 * all_three
        j, k = np.nonzero(np.triu(activity, 1) > 1.0 + _VIOLATION)
        violations.append(activity[j, k] - 1.0)
        triples.append(np.c_[np.full(len(j), i), near[j], near[k]])
    return np.concatenate(violations), np.concatenate(triples)
