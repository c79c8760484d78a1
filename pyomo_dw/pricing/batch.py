"""The protocol of pricers that solve many blocks of one kind in a single vectorised call."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.region import Region


class Answers(NamedTuple):
    bounds: Floats  # per part asked for: proved, as in `Priced`
    settled: Bools  # per part asked for: False sends it on to its block's own pricer
    columns: csr_array  # points over the compact variables, without stored zeros
    owners: Ints  # per column: its part, whose block and bounds it respects
    work: float


class Batch(Protocol):
    """Made from all the blocks and the root's layout. It never sees Ryan-Foster pairs."""

    covers: Bools  # per group: whether it is of this kind

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        """Minimise `cost`, given over the compact variables, for each of the parts."""
