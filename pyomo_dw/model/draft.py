"""A problem that encodings can still add rows and columns to."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Problem


class Draft:
    """`variables`, `sources` and `bundles` grow with the problem; see `Compiled` for each."""

    def __init__(
        self, base: Problem, variables: list[Any], sources: list[Any], bundles: list[int]
    ) -> None:
        self.base = base
        self.variables, self.sources, self.bundles = list(variables), sources, bundles
        self._next_bundle = max(bundles, default=-1) + 1
        self._columns: list[tuple[float, float, float, bool]] = []
        self._sides: list[tuple[float, float]] = []
        self._indices: list[int] = []
        self._data: list[float] = []
        self._ends = [0]

    def after(self, other: Draft) -> Draft:
        """What was added here, added to `other`: an untouched draft of the same shape."""
        draft = copy.copy(self)
        draft.base = other.base
        draft.variables = other.variables + self.variables[self.base.n_cols :]
        draft.sources = other.sources + self.sources[self.base.n_rows :]
        return draft

    def new_bundle(self) -> int:
        self._next_bundle += 1
        return self._next_bundle - 1

    def add_column(self, cost: float, lower: float, upper: float, integer: bool) -> int:
        self._columns.append((cost, lower, upper, integer))
        self.variables.append(None)
        return len(self.variables) - 1

    def add_binaries(self, count: int) -> list[int]:
        return [self.add_column(0.0, 0.0, 1.0, True) for _ in range(count)]

    def add_row(
        self,
        source: Any,
        bundle: int,
        entries: Sequence[tuple[int, float]],
        lower: float = -math.inf,
        upper: float = math.inf,
    ) -> int:
        self._indices += [col for col, _ in entries]
        self._data += [coefficient for _, coefficient in entries]
        self._ends.append(len(self._data))
        self._sides.append((lower, upper))
        self.sources.append(source)
        self.bundles.append(bundle)
        return len(self.sources) - 1

    def problem(self) -> Problem:
        base, n = self.base, len(self.variables)
        if not self._sides:
            return base
        old = base.matrix
        top = csr_array((old.data, old.indices, old.indptr), shape=(base.n_rows, n))
        indices, ends = np.array(self._indices, np.int32), np.array(self._ends, np.int32)
        new = csr_array((np.array(self._data, float), indices, ends), shape=(len(self._sides), n))
        new.sum_duplicates()
        new.eliminate_zeros()
        cost, lower, upper, integer = np.array(self._columns, float).reshape(-1, 4).T
        row_lower, row_upper = np.array(self._sides).T
        return replace(
            base,
            cost=np.r_[base.cost, cost],
            matrix=csr_array(vstack([top, new], format="csr")),
            row_lower=np.r_[base.row_lower, row_lower],
            row_upper=np.r_[base.row_upper, row_upper],
            lower=np.r_[base.lower, lower],
            upper=np.r_[base.upper, upper],
            integer=np.r_[base.integer, integer > 0],
        )
