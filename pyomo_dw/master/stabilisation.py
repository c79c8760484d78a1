"""Dual smoothing whose weight adjusts itself.

Pricing happens between the best prices so far and the master's. After Wentges (1997), with the
automatic weight of Pessoa, Sadykov, Uchoa and Vanderbeck (2018).
"""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_dw.model.problem import Floats


class Smoothing:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._weight = 0.5

    def trials(self, centre: Floats, master: Floats) -> Iterator[Floats]:
        """Prices to try until one gives a useful column. The last are the master's own."""
        step, weight = 1.0 - self._weight, self._weight
        while self._enabled and weight > 1e-6:
            yield weight * centre + (1.0 - weight) * master
            weight -= step
            step *= 2.0
        yield master

    def learn(self, subgradient: Floats, centre: Floats, master: Floats) -> None:
        """Move further out next time if the bound was still rising in that direction."""
        if subgradient @ (master - centre) > 0:
            self._weight = max(0.0, self._weight - 0.1)
        else:
            self._weight = min(0.99, self._weight + 0.1 * (1.0 - self._weight))
