"""Searches made for one kind of model. One runs before the tree, and takes turns if it stalls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from pyomo_dw.search.benders.search import benders
from pyomo_dw.search.colouring.search import colouring
from pyomo_dw.search.context import Context
from pyomo_dw.search.dense_tree.entry import dense_tree
from pyomo_dw.search.lagrangian_tree.entry import lagrangian_tree
from pyomo_dw.search.result import Status
from pyomo_dw.search.volume.entry import setup_tree


class SpecialSearch(Protocol):
    """Its methods return how the solve ended, or None if the tree is to go on."""

    @property
    def branched(self) -> int:
        """Its nodes so far, beside the root."""

    def start(self) -> Status | None:
        """Search until the solve is over or this search stalls."""

    def take_turn(self, other_bound: float, /) -> Status | None:
        """Work in proportion to what the tree, now at `other_bound`, did since last time."""


# Each returns None for a model that is not of its kind. The first to apply runs.
_SEARCHES: tuple[Callable[[Context], SpecialSearch | None], ...] = (
    benders,
    colouring,
    dense_tree,
    lagrangian_tree,
    setup_tree,
)


def special_search(context: Context) -> SpecialSearch | None:
    if context.form.priority is not None:  # they choose their own branching
        return None
    return next((found for make in _SEARCHES if (found := make(context)) is not None), None)
