"""All the on/off units of a round in one compiled call."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.commitment.automaton import (
    ARCS,
    COLUMNS,
    MODES,
    MOVES,
    Tables,
    fleet,
    tables,
)
from pyomo_dw.pricing.pricers.commitment.recognition import Unit, recognise
from pyomo_dw.pricing.programs import Programs
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout

_STEP_WORK = 6e-9
_REFUSALS = 6  # chains in a row that the program cannot take, after which no more are tried


class Commitment(Programs):
    name, has_many_plans = "unit commitment", True

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        super().__init__(blocks, layout)
        self._tables: dict[int, Tables] = {}
        refusals = 0
        for group in wanted.tolist():
            clock.check()
            for way in (1, -1) if refusals < _REFUSALS else ():
                if (unit := recognise(blocks[group].problem, way)) is None:
                    break
                refusals += 1
                if (found := tables(unit, clock)) is not None:
                    self._tables[group], refusals, switches = found, 0, _switches(unit)
                    self._cover(group, unit.bounds, unit.left_out)
                    self.period[layout.start[group] + switches] = unit.layer[switches]
                    tied = [j for period in unit.periods for j in period.satellites]
                    self.may_exceed[layout.span(group)][tied] = True
                    break

    @cached_property
    def _kernel(self) -> tuple[Any, ...]:
        """The caller, the kernel, and its first argument: all units' tables end to end."""
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.pricing.pricers.commitment.runs import plan_units

        units, shifted, before = np.zeros((len(self.covers), 2), np.int64), [], np.zeros(7, int)
        for group, own in self._tables.items():
            periods = own.periods.copy()
            periods[:, [COLUMNS, MODES, MOVES, ARCS]] += before[1:5]
            units[group] = before[0], before[0] + len(periods) - 1
            shifted.append(own._replace(periods=periods, modes=own.modes + before[5]))
            before += [len(array) for array in own]
        whole = Tables(*(np.concatenate(arrays) for arrays in zip(*shifted, strict=True)))
        return call, plan_units, fleet(units, whole)

    def run(
        self, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats, clock: Clock
    ) -> float:
        call, plan_units, units = self._kernel
        return _STEP_WORK * float(call(clock, plan_units, units, task, jobs, cost, table, optima))


def _switches(unit: Unit) -> Ints:
    """Per period that has binaries: the one in most rows, which says whether the unit is on."""
    matrix = unit.problem.matrix
    is_mixed = np.zeros(unit.problem.n_rows)
    is_mixed[list(unit.terms)] = 100.0  # rows that hold an output count first
    uses = np.bincount(
        matrix.indices, np.repeat(is_mixed + 1, np.diff(matrix.indptr)), len(unit.layer)
    )
    order = np.lexsort((-uses, unit.layer))
    return order[np.diff(unit.layer[order], prepend=-1) > 0]
