"""The paper's heuristic: generate columns at the root, then solve the master as a MIP."""

from __future__ import annotations

from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.master_mip import master_mip
from pyomo_dw.search.heuristics.schedule import Schedule
from pyomo_dw.search.result import Status
from pyomo_dw.search.root import solve_root

_NODES = 5_000  # of the master MIP, unless the user sets a limit


def price_and_branch(context: Context) -> Status:
    progress, relaxation = context.progress, solve_root(context)
    if relaxation.optimum is not None and not progress.is_settled() and not progress.is_lp:
        context.polish(relaxation.optimum.primal.disaggregate(rounding=True))
        nodes = context.settings.node_limit or _NODES
        master_mip(context, relaxation.optimum, nodes, columns=len(context.master.pool))
        if progress.x is None:  # the root's columns may hold no integer solution at all
            Schedule(context).run_all(relaxation)
    context.clock.check()
    context.record()
    return Status.OPTIMAL
