"""What the plots and the page read of a `Report`, which itself calls on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from pyomo_dw.search.result import Step
from pyomo_dw.structure.decomposition import Decomposition


class Solve(Protocol):
    @property
    def decomposition(self) -> Decomposition | None: ...
    @property
    def history(self) -> Sequence[Step]: ...
    @property
    def block_seconds(self) -> Sequence[float]: ...
    @property
    def pricers(self) -> Sequence[str]: ...
    @property
    def prices(self) -> Mapping[Any, float]: ...
    def _repr_html_(self) -> str: ...
