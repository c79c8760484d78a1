"""Whether the tree on set-ups applies. Its kernels are loaded only if it does."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_dw.search.context import Context
from pyomo_dw.search.volume.recognition import recognise, split_by_setup
from pyomo_dw.structure.split import MASTER

if TYPE_CHECKING:
    from pyomo_dw.search.volume.search import SetupTree

_LEAST_ROWS = 40  # with fewer linking rows the master LP is quick, and has the cuts


def setup_tree(context: Context) -> SetupTree | None:
    """The tree for this split, if its blocks are knapsacks behind set-ups and few are alike."""
    progress, form = context.progress, context.form
    wanted = context.uses("volume") and context.uses("special_pricers")
    if not wanted or context.pricing.is_custom or progress.is_settled():
        return None
    if len(form.linking_rows) < _LEAST_ROWS or 2 * len(form.groups) < form.n_blocks:
        return None
    design, problem = recognise(progress.problem, context.split), progress.problem
    # Blocks without integers, such as commodities, give no better bound than the LP's.
    if design is None and not problem.integer[context.split.col_block != MASTER].any():
        if (by_setup := split_by_setup(problem)).n_blocks > 1:
            design = recognise(problem, by_setup)
        if design is not None:
            progress.note("The blocks hold no integers, so the search splits by set-up instead.")
    if design is None:
        return None
    from pyomo_dw.search.volume.search import SetupTree

    return SetupTree(context, design)
