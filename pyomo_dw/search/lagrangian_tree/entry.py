"""Whether the Lagrangian tree applies. Its kernels are loaded only if it does."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_dw.search.context import Context
from pyomo_dw.search.lagrangian_tree.recognition import translate

if TYPE_CHECKING:
    from pyomo_dw.search.lagrangian_tree.search import LagrangianTree


def lagrangian_tree(context: Context) -> LagrangianTree | None:
    """The tree for this reformulation, if all its blocks are knapsacks and few are alike."""
    # Without aggregation, nothing tells which blocks are alike.
    wanted = all(map(context.uses, ("lagrangian_tree", "special_pricers", "aggregation")))
    progress = context.progress
    if not wanted or context.pricing.is_custom or progress.is_lp or progress.is_settled():
        return None
    translation = translate(context.form, progress.problem, context.clock)
    if translation is None:
        return None
    from pyomo_dw.search.lagrangian_tree.search import LagrangianTree

    return LagrangianTree(context, translation)
