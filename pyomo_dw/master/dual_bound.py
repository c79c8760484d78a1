"""The Lagrangian bound: valid at any prices, given a proved bound for each subproblem."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.rounds import Round
from pyomo_dw.structure.region import Region, SumBound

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
    """The linking rows and the rows that branching added, over the compact variables."""

    def __init__(self, form: Reformulation, sums: tuple[SumBound, ...] = ()) -> None:
        self._form, self.sums = form, sums
        entries = np.arange(len(sums)), np.array([s.variable for s in sums], dtype=int)
        added = csr_array((np.ones(len(sums)), entries), shape=(len(sums), len(form.cost)))
        self.matrix: csr_array = vstack([form.linking, added], format="csr")
        self.transposed: csr_array = self.matrix.T.tocsr()
        self.lower = np.append(form.row_lower, [s.lower for s in sums])
        self.upper = np.append(form.row_upper, [s.upper for s in sums])
        self._least = np.where(np.isfinite(self.upper), -np.inf, 0.0)
        self._most = np.where(np.isfinite(self.lower), np.inf, 0.0)

    def __len__(self) -> int:
        return len(self.lower)

    def clip(self, prices: Floats) -> Floats:
        """The nearest prices with the right signs."""
        return np.minimum(np.maximum(prices, self._least), self._most)

    def reduced_costs(self, prices: Floats, phase_one: bool = False) -> Floats:
        cost = 0.0 if phase_one else self._form.cost
        reduced = cost - self.transposed @ prices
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
        nearest = np.minimum(np.maximum(activity, self.lower), self.upper)
        return (
            np.where(prices > 0, self.lower, np.where(prices < 0, self.upper, nearest)) - activity
        )


def best_totals(priced: Round, reduced: Floats, region: Region) -> Floats:
    """The compact variables' totals when each part takes its cheapest point of the round."""
    layout = region.layout
    values = np.where(priced.is_ray, np.inf, priced.columns @ reduced)
    order = np.lexsort((values, priced.parts))
    best = order[np.diff(priced.parts[order], prepend=-1) > 0]
    weights = np.zeros(len(values))
    weights[best] = layout.count[priced.parts[best]]
    entries = priced.columns.data * np.repeat(weights, np.diff(priced.columns.indptr))
    totals = np.bincount(priced.columns.indices, entries, len(reduced)).astype(float)
    if region.is_fixed.any():
        settled = np.append(
            region.is_fixed & ~np.isin(np.arange(layout.n_parts), priced.parts), False
        )
        values = np.where(settled[layout.part], region.lower, 0.0) * layout.multiplicity
        totals += np.bincount(layout.compact, values, len(reduced))
    return totals
