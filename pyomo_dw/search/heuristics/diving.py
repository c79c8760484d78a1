"""Diving with limited backtracking (Sadykov, Vanderbeck, Pessoa, Tahiri and Uchoa, 2019).

Give blocks the integer values of the heaviest columns, generate columns for the rest, and repeat.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.restricted import Snapshot
from pyomo_dw.master.solution import MasterSolution, assignment_classes, dense_rows
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.search.heuristics.sub_mip import sub_mip
from pyomo_dw.structure.region import Region, ranges

_WHOLE = 1.0 - 1e-6


class _DiveGoal(NodeGoal):
    def slack(self, value: float) -> float:
        tolerance = self.context.progress.tolerance(value)
        return max(tolerance, 0.1 * self.room(value), self.rounding_slack(value))


@dataclass(eq=False)
class _State:
    relaxation: Relaxation
    primal: MasterSolution
    start: Snapshot | None
    tabu: frozenset[int]  # columns that an earlier branch has tried


def dive(context: Context, relaxation: Relaxation, discrepancies: int, work: float) -> None:
    """Dive from the master's region. Start no new descent once `work` is spent."""
    assert relaxation.optimum is not None
    deadline, floor = context.work + work, relaxation.bound
    abandon = deadline + 2.0 * work
    state: _State | None = _State(
        relaxation, relaxation.optimum.primal, context.master.snapshot(), frozenset()
    )
    alternatives, back = list[_State](), 1
    while state is not None and floor < context.progress.cutoff():
        if context.work > abandon and not context.lacks_solution(relaxation.optimum.value):
            return
        state = _descend(context, state, alternatives, discrepancies)
        alternatives = [s for s in alternatives if s.relaxation.bound < context.progress.cutoff()]
        if state is None and alternatives and context.work < deadline:
            # Late choices are cheap to undo, but the fault may lie earlier: go ever further back.
            place = max(len(alternatives) - back, 0)
            state, alternatives = alternatives[place], alternatives[:place]
            back = 2 * back if place else 1
            context.master.load(state.primal.region, state.start)


def _descend(
    context: Context, state: _State, alternatives: list[_State], discrepancies: int
) -> _State | None:
    primal, master = state.primal, context.master
    chosen, members = _choose(context, primal, state.tabu)
    if not len(chosen):
        _finish(context, state.relaxation)
        return None
    if len(state.tabu) < discrepancies and primal.weights[chosen[-1]] < _WHOLE:
        tabu = state.tabu | {int(primal.ids[chosen[-1]])}
        alternatives.append(_State(state.relaxation, primal, state.start, tabu))
    region = context.form.propagate(_fixed(context, primal, chosen, members))
    if region is None:
        return None
    master.narrow(region)
    exact = not context.generation.is_costly
    parent = state.relaxation
    relaxation = context.generation.solve(
        _DiveGoal(context), parent.certificate, parent.bound, exact
    )
    if relaxation.optimum is None or relaxation.optimum.value >= context.progress.cutoff():
        return None
    return _State(relaxation, relaxation.optimum.primal, master.snapshot(), state.tabu)


def _choose(context: Context, primal: MasterSolution, tabu: frozenset[int]) -> tuple[Ints, Ints]:
    """Positions in `primal` whose integer values to fix, and for how many members each."""
    region, layout, form = primal.region, primal.region.layout, context.form
    undecided = layout.total((region.lower < region.upper) & form.integer[layout.compact]) > 0
    points = np.flatnonzero(undecided[primal.parts] & ~primal.pool.is_ray[primal.ids])
    first, classes = assignment_classes(form, primal.columns[points], primal.parts[points])
    weights, first = np.bincount(classes, primal.weights[points], len(first)), points[first]
    if (np.abs(weights - np.round(weights)) < 1 - _WHOLE).all():
        return first[:0], first[:0]
    # Leaving a block idle decides little and closes many doors, so that comes last.
    allowed = ~np.isin(primal.ids[first], list(tabu))
    busy = allowed & (primal.columns[first] @ form.integer_hash != 0)
    allowed = busy if busy.any() else allowed
    whole = np.flatnonzero(allowed & (weights >= _WHOLE))
    if len(whole):
        return first[whole], np.floor(weights[whole] + 1e-3).astype(int)
    order = np.flatnonzero(allowed)[np.argsort(-weights[allowed], kind="stable")]
    # With many blocks to go, take several that are nearly decided at once.
    several = order[: layout.count[np.unique(primal.parts[first[weights < _WHOLE]])].sum() // 8]
    several = several[weights[several] > 0.7]
    picked = several[::-1] if len(several) else order[:1]
    return first[picked], np.ones(len(picked), dtype=int)


def _fixed(context: Context, primal: MasterSolution, chosen: Ints, members: Ints) -> Region:
    """The region with those choices made, as far as they leave no surplus in a demand row."""
    form, region, parts = context.form, primal.region, list[int]()
    settled = np.where(form.integer[region.layout.compact], np.maximum(region.lower, 0.0), 0.0)
    unmet = form.demand.unmet(
        form.linking @ np.bincount(region.layout.compact, settled * region.layout.multiplicity)
    )
    values: list[Floats] = []
    for position, count in zip(chosen.tolist(), members.tolist(), strict=True):
        part, layout = primal.parts[position], region.layout
        span = layout.span(layout.group[part])
        point = dense_rows(primal.columns, np.array([position]), span)[0]
        step = np.zeros(len(form.cost))
        step[span] = np.maximum(point - settled[layout.span(part)], 0.0)
        use = np.abs(form.linking @ step)
        count = int(min(count, layout.count[part], *(unmet[use > 0] / use[use > 0] + 1e-6)))
        if part not in parts and (count > 0 or not parts):
            region, own = region.split(part, max(count, 1))
            unmet -= count * use
            values.append(point)
            parts.append(own)
    layout = region.layout
    variables = ranges(layout.start[parts], np.diff(layout.start)[parts])
    integer = context.form.integer[layout.compact[variables]]
    point = np.concatenate(values)[integer]
    return region.narrowed(variables[integer], point, point)


def _finish(context: Context, relaxation: Relaxation) -> None:
    optimum = relaxation.optimum
    assert optimum is not None
    if optimum.primal.is_integral:
        context.polish(optimum.primal.disaggregate(rounding=True))
    elif context.form.integer[: len(optimum.primal.master_only)].any():
        sub_mip(context, optimum, nodes=100)  # only master variables are still fractional
