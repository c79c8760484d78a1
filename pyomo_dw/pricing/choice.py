"""Which pricer each group gets. Blocks are recognised only once something is to be priced."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.batch import Batch
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.registry import BATCHES, builtin_pricer
from pyomo_dw.pricing.pricers.routes.recognition import is_plain_route
from pyomo_dw.pricing.protocol import Block, Pricer, PricerFactory
from pyomo_dw.structure.region import Layout

Inherit = Callable[[list[Block]], dict[int, Pricer]]  # by group: pricers from an earlier solve


class Choice:
    def __init__(
        self,
        blocks: list[Block],
        layout: Layout,
        clock: Clock,
        special: bool,
        factory: PricerFactory | None,
        inherit: Inherit | None,
    ) -> None:
        self._blocks, self._layout, self._clock, self._factory = blocks, layout, clock, factory
        self._special, self.is_custom = special, factory is not None
        self._pricers = inherit(blocks) if inherit and special and factory is None else {}
        self._batches: list[Batch] | None = None
        self.wall_seconds = 0.0  # of recognition and pricing
        self.stand_in = ""  # set by a search that solves the blocks in its own way, for the report

    @property
    def batches(self) -> list[Batch]:
        if self._batches is None:
            began = time.perf_counter()
            self._batches = self._recognise()
            self.wall_seconds += time.perf_counter() - began
        return self._batches

    def _recognise(self) -> list[Batch]:
        # Routes are spared the other recognisers, some of which take long to say no.
        if not self._special or self.is_custom or all(map(is_plain_route, self._blocks)):
            return []
        batches: list[Batch] = []
        wanted = np.flatnonzero(~np.isin(np.arange(len(self._blocks)), list(self._pricers)))
        for make in BATCHES:
            if len(wanted):
                batch = make(self._blocks, self._layout, self._clock, wanted)
                batches += [batch] if batch.covers.any() else []
                wanted = wanted[~batch.covers[wanted]]
        return batches

    @cached_property
    def _batch_of(self) -> Ints:
        """Per group: its batch, or -1."""
        batch_of = np.full(len(self._blocks), -1)
        for k, batch in enumerate(self.batches):
            batch_of[batch.covers] = k
        return batch_of

    @property
    def has_only_batches(self) -> bool:
        return bool(self._batch_of.min() >= 0)

    @property
    def is_integral(self) -> bool:
        """Whether each block's LP relaxation is its hull, so that the LP's bound is the root's."""
        return self.has_only_batches and all(getattr(b, "is_integral", False) for b in self.batches)

    @property
    def uses_dominance(self) -> bool:
        """Whether some bound so far rests on the linking rows, and not on its block alone."""
        pricers = (*(self._batches or ()), *self._pricers.values())
        return any(getattr(pricer, "uses_dominance", False) for pricer in pricers)

    def carries_subset_rows(self) -> bool:
        """Whether every group's own pricer does. For networks that would be a far slower one."""
        return not (self.is_custom or self.is_integral) and all(
            getattr(self._pricer(group), "carries_subset_rows", False)
            for group in range(len(self._blocks))
        )

    def lasting(self) -> list[tuple[Block, Pricer]]:
        """The pricers that another solve may inherit for the same blocks."""
        if self.is_custom or self.uses_dominance or not self._special or self._batches is None:
            return []
        return [(self._blocks[g], own) for g, own in self._pricers.items() if self._batch_of[g] < 0]

    def names(self) -> list[str]:
        """Per group: what prices it; empty where time ran out before that was known."""
        if self._batches is not None or not (self.stand_in or self._clock.expired()):
            with suppress(Stopped):
                return self._names()
        return [self.stand_in] * len(self._blocks)

    def _names(self) -> list[str]:
        unknown = self.is_custom or self._clock.expired()
        return [
            ""
            if unknown and k < 0 and group not in self._pricers
            else _name(self.batches[k] if k >= 0 else self._pricer(group))
            for group, k in enumerate(self._batch_of.tolist())
        ]

    def _pricer(self, group: int) -> Pricer:
        if group not in self._pricers:
            block = self._blocks[group]
            if self._factory is not None:
                self._pricers[group] = self._factory(block, builtin_pricer)
            else:
                made = builtin_pricer(block) if self._special else HighsPricer(block.problem)
                self._pricers[group] = made
        return self._pricers[group]


def _name(pricer: object) -> str:
    return getattr(pricer, "name", type(pricer).__name__)
