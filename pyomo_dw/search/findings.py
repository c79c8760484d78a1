"""What a decomposition found, by the user's own blocks and rows.

`blocks` gives each block of the user's split its number after presolve, or -1.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Ints
from pyomo_dw.search.context import Context
from pyomo_dw.search.result import Result, Status
from pyomo_dw.structure.split import MASTER

DISSOLVED = "presolve"  # what prices a block of which no row is left


def add_decomposition(result: Result, context: Context, blocks: Ints) -> None:
    form, presolved = context.form, context.progress.presolved
    scaling = presolved.scaling
    result.root_bound = min(context.root_bound / scaling.cost, result.bound)
    result.rounds, result.columns = context.generation.rounds, len(context.master.pool)
    result.timings.update(pricing=context.pricing.wall_seconds, master=context.master.seconds)
    result.block_seconds = np.zeros(form.n_blocks + 1)
    for group, seconds in zip(form.groups, context.pricing.seconds, strict=True):
        result.block_seconds[group.blocks] = seconds / len(group.blocks)
    result.block_seconds = result.block_seconds[blocks]
    result.pricers = block_pricers(context, blocks)
    if context.centre is not None and result.status not in (
        Status.INFEASIBLE,
        Status.UNBOUNDED,
    ):
        prices = np.zeros(form.problem.n_rows)
        prices[form.linking_rows] = context.centre.prices
        assert result.split is not None
        linking = result.split.row_block == MASTER
        result.prices = presolved.users_prices(prices[: len(scaling.rows)], linking)


def block_pricers(context: Context, blocks: Ints) -> list[str]:
    pricers = np.full(context.form.n_blocks + 1, DISSOLVED, dtype=object)
    for group, name in zip(context.form.groups, context.pricing.names(), strict=True):
        pricers[group.blocks] = name
    return pricers[blocks].tolist()
