"""Whether the dense tree applies. Its kernels are loaded only if it does."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_dw.pricing.programs import Programs
from pyomo_dw.search.context import Context
from pyomo_dw.search.dense_tree.model import Model

if TYPE_CHECKING:
    from pyomo_dw.search.dense_tree.search import Search

_MOST_ROWS = 600  # that are always in the LP: a pivot takes time in their square
_MOST_OWN = 1_000  # master-only variables, after merging
_LEAST_COVERED = 0.75  # of the integers: the master holds the others, and their bound is the LP's


def dense_tree(context: Context) -> Search | None:
    """The search for this reformulation, if one dynamic program covers most of it."""
    form = context.form
    found = [b for b in context.pricing.batches if isinstance(b, Programs) and b.period.max() >= 0]
    if not (found and context.uses("dense_tree")) or form.problem.nonlinear or form.unfolded:
        return None
    programs = max(found, key=lambda batch: batch.integer.sum())
    is_shared = form.integer & (form.root.layout.multiplicity > 1)
    if programs.integer.sum() < _LEAST_COVERED * form.integer.sum():
        return None
    if (is_shared & ~programs.integer).any():  # whole totals would not make whole members
        return None
    model = Model(form, programs)
    if len(model.core.low) + len(model.blocks) > _MOST_ROWS or model.first_block > _MOST_OWN:
        return None
    if (form.row_lower > form.row_upper).any() or (model.lower > model.upper).any():
        return None
    from pyomo_dw.search.dense_tree.search import Search

    return Search(context, model)
