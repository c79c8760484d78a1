"""The protocol of pricers that solve many blocks of one kind in a single vectorised call."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.structure.region import Region


class Answers(NamedTuple):
    bounds: Floats  # per part asked for: proved, as in `Priced`
    settled: Bools  # per part asked for: False sends it on to its block's own pricer
    columns: csr_array  # points over the compact variables, without stored zeros
    owners: Ints  # per column: its part, whose block and bounds it respects
    work: float


class Batch(Protocol):
    """Made from the blocks, the root's layout, a clock and the groups it may take.

    It is asked for a part under Ryan-Foster pairs only if it sets `takes_pairs = True`.
    """

    covers: Bools  # per group: whether it is of this kind

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        """Minimise `cost`, given over the compact variables, for each of the parts."""


@runtime_checkable
class BatchFixer(Protocol):
    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Free 0-1 variables of the region, with bounds on their part's optimum at 0 and at 1."""


@runtime_checkable
class BatchEnumerator(Protocol):
    def points_within(
        self, cost: Floats, region: Region, parts: Ints, limits: Floats, most: int, clock: Clock
    ) -> tuple[csr_array, Ints] | None:
        """As `Enumerator`, with a limit per part: points over the compact variables, and parts."""


def sparse_rows(points: Sequence[Floats], offsets: Ints, width: int) -> csr_array:
    """The points as rows of a matrix, each beginning at its offset."""
    sizes = np.array([len(x) for x in points], dtype=int)
    values, begin = np.concatenate([np.zeros(0), *points]), np.cumsum(sizes) - sizes
    kept = np.flatnonzero(np.abs(values) > 1e-12)
    indptr = np.append(np.searchsorted(kept, begin), len(kept))
    indices = kept + np.repeat(offsets - begin, np.diff(indptr))
    return csr_array((values[kept], indices, indptr), shape=(len(points), width))
