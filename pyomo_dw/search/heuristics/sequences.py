"""Local search over the order of the jobs on each machine, where all blocks are acyclic paths.

A job is a linking row that allows one of its arcs. A table says which of them to take next from
each node, so that a sequence is costed by look-ups. Identical machines share one sequence, which
list scheduling deals out (Rodrigues, Pessoa, Uchoa and Poggi de Aragao, 2008).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.flows.acyclic import path_of
from pyomo_dw.structure.networks.acyclic import PathFlow

if TYPE_CHECKING:
    from pyomo_dw.search.context import Context

_MOST_ENTRIES = 4_000_000  # groups by nodes by jobs
_HISTORY = 30  # moves; many short descents found better plans than a few long ones
_DESCENTS, _MOST_DESCENTS = 8, 32  # of the first run; each further one has twice as many
_DESCENT_STEPS = 5_000_000  # look-ups allowed per descent; large plans get fewer descents
_REACH = 2  # places that a job mostly moves at most, beside one per machine
_STEP = 5e-9  # seconds per job looked up


class _Machine(NamedTuple):
    """A group's open arcs, sorted by tail. They point the way in which jobs grow dearer."""

    arcs: Ints  # their numbers in the `PathFlow`
    tail: Ints
    head: Ints
    job: Ints  # -1 for an idle arc
    source: int
    sink: int
    turned: Bools  # per arc of the `PathFlow`


def sequence_search(context: Context) -> SequenceSearch | None:
    form = context.form
    rows = np.flatnonzero(form.demand.at_most_one)
    if len(rows) < max(2, len(form.row_lower) / 2):
        return None
    flows = []
    for block in form.blocks:
        if (flow := path_of(block)) is None:
            return None
        flows.append(flow)
    entries = form.linking[rows].tocoo()
    size = len(flows) * max(flow.n_nodes for flow in flows) * len(rows)
    if np.bincount(entries.col).max() > 1 or size > _MOST_ENTRIES:
        return None
    job = np.full(len(form.cost), -1, dtype=np.int64)
    job[entries.col] = entries.row
    own = job[form.root.layout.span(0)]
    ends = (end[: len(own)] * len(rows) + own for end in (flows[0].tail, flows[0].head))
    if min(len(np.unique(places[own >= 0])) for places in ends) < 2 * len(rows):
        return (
            None  # jobs with fixed times, as the trips of a timetable are, have no order to choose
        )
    return SequenceSearch(context, flows, rows, job)


class SequenceSearch:
    def __init__(self, context: Context, flows: list[PathFlow], rows: Ints, job: Ints) -> None:
        self._context, form, layout = context, context.form, context.form.root.layout
        self._machines = [
            _machine(flow, job[layout.span(group)], form.cost[layout.span(group)])
            for group, flow in enumerate(flows)
        ]
        self._shape = len(flows), max(flow.n_nodes for flow in flows), len(rows) + 1
        self._ruinous = 2.0 * len(rows) * np.abs(form.cost).max() + 1.0
        is_needed = (form.row_lower[rows] > 0) | (form.row_upper[rows] < 0)
        self._skipping = np.append(is_needed, True) * self._ruinous  # last: to miss the sink
        self._kind = np.repeat(np.arange(len(flows)), layout.count).astype(np.int64)
        self._counts = layout.count.astype(np.int64)
        self._plan = np.zeros((len(flows), len(rows) + 1), dtype=np.int64)
        for group, row in enumerate(self._plan):  # jobs in order; the last entry counts them
            jobs = np.flatnonzero(np.resize(self._kind, len(rows)) == group)
            row[: len(jobs)], row[-1] = jobs, len(jobs)
        self._descents = _DESCENTS
        self._seed = np.ones(1, dtype=np.int64)

    def run(self) -> None:
        """Search on from the best plan so far, and offer the result."""
        from pyomo_dw.kernels.calls import call, stop_flag
        from pyomo_dw.search.heuristics.sequence_kernels import late_acceptance

        clock, plan = self._context.clock, self._plan
        choice, after, cost = self._tables()
        sources = np.array([machine.source for machine in self._machines], dtype=np.int64)
        data = after, cost, self._skipping, sources, self._counts, int(self._counts.max()) + _REACH
        state = plan, np.zeros(_HISTORY), self._seed, stop_flag(clock)
        steps = 0
        for _ in range(self._descents):
            if steps < _DESCENT_STEPS * self._descents:
                steps += call(clock, late_acceptance, *data, *state)
        self._context.other_work += _STEP * (steps + choice.size)
        self._descents = min(2 * self._descents, _MOST_DESCENTS)
        self._offer(plan, choice, after, cost)

    def _tables(self) -> tuple[Ints, Ints, Floats]:
        """Per group, node and job: the next arc, the node after the job, and the cost of both."""
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.search.heuristics.sequence_kernels import next_arcs

        context, form = self._context, self._context.form
        reduced = form.cost
        if context.centre is not None:
            reduced = reduced - context.centre.prices[: form.linking.shape[0]] @ form.linking
        choice, after = np.full((2, *self._shape), -1, dtype=np.int64)
        cost = np.full(self._shape, np.inf)
        for group, machine in enumerate(self._machines):
            span = form.root.layout.span(group)
            lengths = (_lengths(machine, values[span]) for values in (form.cost, reduced))
            arcs = machine.tail, machine.head, machine.job, *lengths, machine.sink
            call(context.clock, next_arcs, *arcs, choice[group], after[group], cost[group])
        return choice, after, cost

    def _offer(self, plan: Ints, choice: Ints, after: Ints, cost: Floats) -> None:
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.search.heuristics.sequence_kernels import schedule

        context, form, points = self._context, self._context.form, []
        for group, (machine, row) in enumerate(zip(self._machines, plan, strict=True)):
            nodes, owner = np.empty(self._counts[group], np.int64), np.empty_like(row)
            tables = after[group], cost[group], self._skipping
            call(context.clock, schedule, *tables, machine.source, row, nodes, owner)
            jobs, block = row[: row[-1]], form.blocks[group].problem
            for member in range(len(nodes)):
                point = _point(machine, choice[group], jobs[owner[jobs] == member].tolist())
                points.append(point[: block.n_cols])
                if not block.is_feasible(points[-1]):
                    return
        ids, n = context.add_points(points, self._kind), len(form.master_only)
        own = np.clip(0.0, form.root.lower[:n], form.root.upper[:n])
        pool, weights = context.master.pool, np.ones(len(ids))
        primal = MasterSolution(form, pool, form.root, own, ids, self._kind, weights)
        context.polish(primal.disaggregate())


def _machine(flow: PathFlow, job: Ints, cost: Floats) -> _Machine:
    """A job is put as early as suits it, so time has to run the way in which costs rise."""
    tail, head, source, sink = flow.tail, flow.head, flow.source, flow.sink
    own = np.flatnonzero(job >= 0)
    mean = np.bincount(job[own], cost[own]) / np.maximum(np.bincount(job[own]), 1)
    if ((cost[own] - mean[job[own]]) * tail[own]).sum() < 0:
        last = flow.n_nodes - 1
        tail, head, source, sink = last - head, last - tail, last - sink, last - source
    arcs = np.flatnonzero(np.where(flow.turned, flow.lower < 1, flow.upper >= 1))
    arcs = arcs[np.argsort(tail[arcs], kind="stable")]
    job = np.append(job, np.full(len(tail) - len(job), -1))
    tail, head = tail[arcs].astype(np.int64), head[arcs].astype(np.int64)
    return _Machine(arcs, tail, head, job[arcs], source, sink, flow.turned)


def _lengths(machine: _Machine, cost: Floats) -> Floats:
    lengths = np.append(cost, np.zeros(len(machine.turned) - len(cost)))
    return np.where(machine.turned, -lengths, lengths)[machine.arcs]


def _point(machine: _Machine, choice: Ints, jobs: list[int]) -> Floats:
    on_path, node = np.zeros(len(machine.turned), dtype=bool), machine.source
    for job in [*jobs, -1]:
        while (arc := choice[node, job]) >= 0:
            on_path[machine.arcs[arc]], node = True, machine.head[arc]
            if machine.job[arc] >= 0:
                break
    return (on_path != machine.turned).astype(float)
