"""What each row and column looks like, without names: the families a modeller wrote."""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.coupling import Coupling
from pyomo_dw.structure.hashing import mix

_LENGTH_GAP = 1.6  # lookalikes whose lengths jump by this factor are different families


class Kinds:
    """Traits per row, and a class per node at two levels of detail: `coarse` and `fine`."""

    def __init__(self, coupling: Coupling) -> None:
        self._coupling = coupling
        p, m = coupling.problem, coupling.n_rows
        data, cols = p.matrix.data, p.matrix.indices
        binary = p.integer & (p.lower >= 0) & (p.upper <= 1)
        col_type = p.integer.astype(np.uint8) + binary
        type_bits = (1 << col_type).astype(np.uint8)[cols]
        positive = self._reduce(np.bitwise_or, type_bits * (data > 0))
        negative = self._reduce(np.bitwise_or, type_bits * (data < 0))
        largest = self._reduce(np.maximum, np.abs(data))

        self.unit = self._reduce(np.minimum, np.abs(data)) == largest  # all of one magnitude
        self.mixed_signs = (positive > 0) & (negative > 0)
        self.all_integer = (positive | negative) & 1 == 0
        self.equation = p.row_lower == p.row_upper
        self.tie = self.equation & self.unit & self.mixed_signs  # `x == y`
        self.tie &= (coupling.degree[:m] == 2) & (p.row_upper == 0)
        self.side_one = (abs(p.row_lower) == largest) | (abs(p.row_upper) == largest)

        views = []  # of the row and of its negation, so that its sign does not matter
        for upper, plus, minus in (
            (p.row_upper, positive, negative),
            (-p.row_lower, negative, positive),
        ):
            side = np.where(np.isinf(upper), 3, np.sign(upper))
            views.append(mix(side, self.unit & (upper == largest), plus, minus))
        looks = mix(views[0] + views[1], self.unit, self.equation)
        rows = _split_at_gaps(looks, coupling.degree[:m])
        columns = mix(col_type, self._neighbours(np.r_[rows, np.zeros(p.n_cols, int)])[m:])
        self.coarse = np.r_[rows, m + _split_at_gaps(columns, coupling.degree[m:])]
        self.fine = np.unique(mix(self.coarse, self._neighbours(self.coarse)), return_inverse=True)[
            1
        ]

    def _reduce(
        self, operation: np.ufunc, values: np.ndarray, count: int | None = None
    ) -> np.ndarray:
        """Combine the `values` on the edges of each row, or of the first `count` nodes."""
        count = self._coupling.n_rows if count is None else count
        filled = np.flatnonzero(self._coupling.degree[:count])
        result = np.zeros(count, dtype=values.dtype)
        result[filled] = operation.reduceat(values, self._coupling.graph.indptr[filled])
        return result

    def _neighbours(self, classes: Ints) -> np.ndarray:
        """Per node, the set of classes next to it, as bits. Bounds written as rows are left out."""
        coupling = self._coupling
        bits = np.uint64(1) << (classes % 64).astype(np.uint64)
        bits[coupling.is_row & (coupling.degree == 1)] = 0
        return self._reduce(np.bitwise_or, bits[coupling.graph.indices], coupling.n_nodes)


def _split_at_gaps(keys: np.ndarray, lengths: Ints) -> Ints:
    """Number the classes of equal keys, dividing each where its sorted lengths jump."""
    order = np.lexsort((lengths, keys))
    keys, lengths = keys[order], lengths[order]
    starts = (keys[1:] != keys[:-1]) | (lengths[1:] >= _LENGTH_GAP * np.maximum(lengths[:-1], 1))
    classes = np.zeros(len(keys), dtype=int)
    classes[order[1:]] = np.cumsum(starts)
    return classes
