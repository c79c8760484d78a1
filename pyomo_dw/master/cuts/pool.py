"""The separators of cuts on the original variables, and every cut that they have found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_dw.master.cuts import (
    capacity_knapsacks,
    cliques,
    mixed_integer_rounding,
    rounded_capacity,
)
from pyomo_dw.master.cuts.cut import Separator
from pyomo_dw.master.dual_bound import stacked
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Floats
from pyomo_dw.structure.region import MasterRow

# Each returns None for a model that it cannot help. A new separator is added here.
SEPARATORS: tuple[Callable[[Reformulation], Separator | None], ...] = (
    rounded_capacity.separator,
    mixed_integer_rounding.separator,
    capacity_knapsacks.separator,
    cliques.separator,
)

_VIOLATION = 1e-3  # in units of a cut's largest coefficient
_KEPT = 2_000  # the newest cuts; older ones are found again if they matter


class CutPool:
    def __init__(self, form: Reformulation) -> None:
        self._separators = [found for make in SEPARATORS if (found := make(form)) is not None]
        self._rows: list[MasterRow] = []
        self._width = len(form.cost)

    def __bool__(self) -> bool:
        return bool(self._separators)

    def separate(self, totals: Floats, most: int) -> list[MasterRow]:
        """Violated cuts: new ones, and old ones that this node's master does not hold."""
        rows = {_key(row): row for row in self._violated(self._rows, totals)}
        for separator in self._separators:
            fresh = [_row(*cut) for cut in separator(totals) if np.any(cut.values)]
            fresh = [row for row in self._violated(fresh, totals)[:most] if _key(row) not in rows]
            rows |= {_key(row): row for row in fresh}
            self._rows = (self._rows + fresh)[-_KEPT:]
        return self._violated(list(rows.values()), totals)[:most]

    def _violated(self, rows: list[MasterRow], totals: Floats) -> list[MasterRow]:
        """The most violated first."""
        if not rows:
            return []
        missing = np.array([row.lower for row in rows]) - stacked(rows, self._width) @ totals
        order = np.argsort(-missing, kind="stable")
        return [rows[k] for k in order[missing[order] > _VIOLATION].tolist()]


def _row(variables: np.ndarray, values: Floats, side: float) -> MasterRow:
    scale = 2.0 ** -np.floor(np.log2(np.abs(values).max()))
    return MasterRow(variables, values * scale, side * scale, np.inf, is_cut=True)


def _key(row: MasterRow) -> tuple[bytes, bytes, float]:
    return row.variables.tobytes(), row.values.tobytes(), row.lower
