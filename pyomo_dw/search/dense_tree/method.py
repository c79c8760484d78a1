"""Which models the dense tree takes."""

from __future__ import annotations

import numpy as np

from pyomo_dw.pricing.programs import Programs
from pyomo_dw.search.context import Context
from pyomo_dw.search.result import Status

_MOST_ROWS = 600  # linking rows and groups: a pivot takes time in their square
_MOST_OWN = 1_000  # master-only variables, after merging
_MOST_MEMBERS = 30_000  # nodes keep the counts' bounds in 16 bits


def dense_tree(context: Context) -> Status | None:
    """Search a model whose blocks one dynamic program covers, with no integers but binaries.

    None for other models, and if it ends with a gap. Its bounds and solutions hold all the same.
    """
    form, batches = context.form, context.pricing.batches
    if not (context.uses("dense_tree") and len(batches) == 1 and form.problem.nonlinear is None):
        return None
    programs, integer = batches[0], np.flatnonzero(form.integer)
    if not (
        isinstance(programs, Programs) and programs.covers.all() and (programs.period >= 0).any()
    ):
        return None
    if (programs.lower[integer] < 0).any() or (programs.upper[integer] > 1).any() or form.unfolded:
        return None
    if len(form.row_lower) + len(form.blocks) > _MOST_ROWS or form.n_blocks > _MOST_MEMBERS:
        return None
    from pyomo_dw.search.dense_tree.model import Model
    from pyomo_dw.search.dense_tree.search import Search

    model = Model(form, programs)
    is_sound = (form.row_lower <= form.row_upper).all() and (model.lower <= model.upper).all()
    if not is_sound or model.first_block > _MOST_OWN:
        return None
    centre, status = context.centre, Search(context, model).run()
    if status is None:
        context.centre = centre  # the general root chooses its own first prices
    return status
