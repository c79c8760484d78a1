"""The Lagrangian bound: valid at any prices, given a proved bound for each subproblem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.master.columns import Entries, dot, entries, weighted_sum
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.protocol import SubsetRow
from pyomo_dw.pricing.rounds import Round
from pyomo_dw.structure.region import Columns, MasterRow, Region

_DUAL_TOLERANCE = 2e-7  # a little above that of the LP solver whose prices these are


@dataclass(frozen=True, eq=False)
class Certificate:
    """Prices, with what pricing proved at them. It also holds for any narrower region."""

    prices: Floats
    bounds: Floats  # per part
    value: float

    def within(self, region: Region, n_rows: int) -> Certificate:
        """The same for a descendant, which may have more master rows and more parts."""
        prices = np.append(self.prices, np.zeros(n_rows - len(self.prices)))
        new_parts = np.full(region.layout.n_parts - len(self.bounds), -np.inf)
        return Certificate(prices, np.append(self.bounds, new_parts), self.value)


class MasterRows:
    """The linking rows, and those added by branching and cuts, over the compact variables."""

    def __init__(self, form: Reformulation, added: tuple[MasterRow, ...] = ()) -> None:
        self._form, self.added = form, added
        extra = stacked(added, len(form.cost))
        self.matrix: csr_array = vstack([form.linking, extra], format="csr")
        self.is_subset_row = np.zeros(self.matrix.shape[0], dtype=bool)
        self.is_subset_row[len(form.row_lower) :] = [row.is_subset_row for row in added]
        self._subset_rows = np.flatnonzero(self.is_subset_row)
        self.transposed: csr_array = self.matrix.T.tocsr()
        self._by_variable = Columns.of(self.transposed)
        self.lower = np.append(form.row_lower, [s.lower for s in added])
        self.upper = np.append(form.row_upper, [s.upper for s in added])
        self._least = np.where(np.isfinite(self.upper), -np.inf, 0.0)
        self._most = np.where(np.isfinite(self.lower), np.inf, 0.0)

    def __len__(self) -> int:
        return len(self.lower)

    def clip(self, prices: Floats) -> Floats:
        """The nearest prices with the right signs."""
        return np.minimum(np.maximum(prices, self._least), self._most)

    def entries(self, columns: Columns, convexity: Ints | None = None) -> Entries:
        """The columns' entries in these rows, and in the given convexity rows."""
        extra = np.full(len(columns.ids), -1) if convexity is None else convexity.astype(np.int64)
        return entries(columns, self._by_variable, self.is_subset_row, extra)

    def values(self, columns: Columns, prices: Floats, phase_one: bool = False) -> Floats:
        """What the columns cost at these prices, before the convexity rows' own."""
        if not len(self._subset_rows):
            return dot(columns, self.reduced_costs(prices, phase_one))
        earned = dot(Columns(*self.entries(columns), np.arange(len(columns.ids))), prices)
        return (0.0 if phase_one else dot(columns, self._form.cost)) - earned

    def subset_rows(self, prices: Floats) -> list[SubsetRow]:
        """The subset rows that have a price, on the compact variables."""
        first = len(self._form.row_lower)
        priced = self._subset_rows[prices[self._subset_rows] < 0].tolist()
        return [SubsetRow(self.added[k - first].variables, -prices[k]) for k in priced]

    def reduced_costs(self, prices: Floats, phase_one: bool = False) -> Floats:
        """Per compact variable. The subset rows come on top, as they are not linear."""
        cost = 0.0 if phase_one else self._form.cost
        linear = np.where(self.is_subset_row, 0.0, prices) if len(self._subset_rows) else prices
        reduced = cost - self.transposed @ linear
        reduced[np.abs(reduced) <= 1e-13 * np.abs(cost)] = 0.0  # rounding noise, not a ray
        return reduced

    def bound(
        self,
        prices: Floats,
        reduced: Floats,
        bounds: Floats,
        region: Region,
        phase_one: bool = False,
    ) -> float:
        """What the prices earn on the rows' sides, plus the least each variable and part costs."""
        if (bounds == math.inf).any():
            return math.inf
        sides = np.where(prices > 0, self.lower, np.where(prices < 0, self.upper, 0.0))
        n = region.layout.start[0]
        own = float(reduced[:n] @ self.cheapest(reduced, region)) if n else 0.0
        offset = 0.0 if phase_one else self._form.problem.offset
        return float(prices @ sides + own + region.layout.count @ bounds + offset)

    def cheapest(self, reduced: Floats, region: Region) -> Floats:
        """The master-only variables at their cheapest; infinite where that has no end."""
        n = region.layout.start[0]
        lower, upper, reduced = region.lower[:n], region.upper[:n], reduced[:n]
        values = np.where(reduced > 0, lower, upper)
        free = np.isinf(values) & (np.abs(reduced) <= _DUAL_TOLERANCE)
        return np.where(free, np.clip(0.0, lower, upper), values)

    def subgradient(self, prices: Floats, totals: Floats) -> Floats:
        """How far the compact `totals` fall short of the rows, as the prices see them."""
        activity = self.matrix @ totals
        activity[self._subset_rows] = self.upper[self._subset_rows]  # totals do not show them
        nearest = np.minimum(np.maximum(activity, self.lower), self.upper)
        return (
            np.where(prices > 0, self.lower, np.where(prices < 0, self.upper, nearest)) - activity
        )


def stacked(rows: Sequence[MasterRow], width: int) -> csr_array:
    values = np.concatenate([np.zeros(0), *(row.values for row in rows)])
    variables = np.concatenate([np.zeros(0, dtype=int), *(row.variables for row in rows)])
    indptr = np.cumsum([0, *(len(row.values) for row in rows)])
    return csr_array((values, variables, indptr), shape=(len(rows), width))


def best_totals(priced: Round, reduced: Floats, region: Region) -> Floats:
    """The compact variables' totals when each part takes its cheapest point of the round."""
    layout = region.layout
    columns = Columns.of(priced.columns)
    values = np.where(priced.is_ray, np.inf, dot(columns, reduced))
    order = np.lexsort((values, priced.parts))
    best = order[np.diff(priced.parts[order], prepend=-1) > 0]
    weights, unmoved = layout.count[priced.parts[best]], np.zeros_like(best)
    totals = weighted_sum(columns._replace(ids=best), weights, unmoved, len(reduced))
    if region.is_fixed.any():
        settled = np.append(
            region.is_fixed & ~np.isin(np.arange(layout.n_parts), priced.parts), False
        )
        values = np.where(settled[layout.part], region.lower, 0.0) * layout.multiplicity
        totals += np.bincount(layout.compact, values, len(reduced))
    return totals
