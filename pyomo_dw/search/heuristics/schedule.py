"""Which primal heuristic runs when: all at the root, then the most rewarding for its work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.solution import Optimum
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.diving import dive
from pyomo_dw.search.heuristics.master_mip import master_mip
from pyomo_dw.search.heuristics.sub_mip import sub_mip

_SHARE = 0.25  # of all work; more while there is no incumbent
_MASTER_MIP = 0.5  # the work it is presumed to take, so that it waits for a search worth that much


@dataclass
class _Heuristic:
    run: Callable[[Relaxation, Optimum], None]
    work: float = 0.0
    successes: int = 0


class Schedule:
    def __init__(self, context: Context) -> None:
        self._context = c = context
        rounding = _Heuristic(lambda _, lp: c.polish(lp.primal.disaggregate(rounding=True)))
        around = _Heuristic(lambda _, lp: sub_mip(c, lp, nodes=200))
        # Among identical blocks the root's bound is often exact, and a solution is all that lacks.
        patience = 5.0 if c.form.is_aggregated else 1.0
        diving = _Heuristic(lambda node, _: dive(c, node, 2, patience * (0.05 + 0.15 * c.work)))
        self._master = _Heuristic(lambda _, lp: master_mip(c, lp, nodes=200), work=_MASTER_MIP)
        # A sub-MIP would meet the symmetry of identical blocks again.
        order = (diving, around) if c.form.is_aggregated else (around, diving)
        self._heuristics = [rounding, *order, self._master]

    def run_all(self, relaxation: Relaxation) -> None:
        for heuristic in self._heuristics:
            if heuristic is not self._master or self._context.progress.x is None:
                self._run(heuristic, relaxation)

    def run_due(self, relaxation: Relaxation) -> None:
        context = self._context
        share = _SHARE if context.progress.x is not None else 2 * _SHARE
        if sum(h.work for h in self._heuristics) - _MASTER_MIP < share * context.work:
            self._run(
                min(self._heuristics, key=lambda h: h.work / (1 + h.successes) ** 2), relaxation
            )

    def _run(self, heuristic: _Heuristic, relaxation: Relaxation) -> None:
        """Run one, and leave the master as it was."""
        context, master, progress = self._context, self._context.master, self._context.progress
        if relaxation.optimum is None or relaxation.bound >= progress.cutoff():
            return
        region, start = master.region, master.snapshot()
        work, objective = context.work, progress.objective
        heuristic.run(relaxation, relaxation.optimum)
        heuristic.work += context.work - work + 5e-3 * (1 + progress.nodes / 20)
        heuristic.successes += progress.objective < objective
        if master.region is not region:
            master.load(region, start)
            context.generation.centre = relaxation.certificate
