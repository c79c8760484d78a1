"""One field, one model and one solver object, so that each solve reuses the last."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import pyomo.environ as pyo

from examples.troll.field import SHUT_IN, Field, Routing
from examples.troll.headings import fold
from examples.troll.model import formulate
from examples.troll.plan import OUT_OF_SERVICE, Plan, Table, extract, layout
from examples.troll.sections import suggest
from examples.troll.worth import Outcome, Worth, appraise
from pyomo_dw import Decomposition, InputError

GAP = 0.005  # the paper's tolerance
_Settings = tuple[list[tuple[Any, float]], list[tuple[Any, float | None]]]


def _apply(settings: _Settings) -> None:
    for parameter, number in settings[0]:
        parameter.set_value(number)
    for variable, limit in settings[1]:
        variable.setub(limit)


class NoPlan(Exception):
    """A solve ended without a solution."""

    def __init__(self, report: Any) -> None:
        super().__init__(" ".join([f"No plan: {report.headline()}.", *report.diagnosis]))
        self.status = report.status


class Planner:
    """`options` go to the solver, and `formulation` to `formulate`."""

    def __init__(
        self, field: Field, options: dict[str, Any] | None = None, **formulation: Any
    ) -> None:
        self.field = field
        self.today: Routing | None = formulation.get("today")
        self.model: Any = formulate(field, **formulation)
        self.solver: Any = pyo.SolverFactory("dw")
        self.options = {"method": "branch_and_price", "rel_gap": GAP, **(options or {})}
        if len(field.clusters) == 1:
            # Detection wants several blocks, and would cut the cluster up. Whole, it is far faster.
            links = [self.model.handling, *([self.model.change_limit] if self.today else [])]
            split = Decomposition.from_linking_constraints(self.model, links)
            self.options.setdefault("decomposition", split)

    def solve(self, **options: Any) -> Plan:
        self.solver.solve(self.model, options=self.options | options)
        if self.solver.report.objective is None:
            raise NoPlan(self.solver.report)
        settings, options = self._settings(), self.options | options

        @cache
        def worth(phase: str) -> Worth:
            with self._as_it_was(settings):
                return self._appraise(plan, phase, options)

        plan = extract(self.field, self.model, self.solver.report, worth)
        return plan

    def _settings(self) -> _Settings:
        """What may change between solves: parameters, and the bounds on changes of routing."""
        m = self.model
        params = [p for p in m.component_objects(pyo.Param) if p.mutable]
        counts = m.cluster_changes.values() if self.today is not None else ()
        return [(p, p.value) for each in params for p in each.values()], [(v, v.ub) for v in counts]

    @contextmanager
    def _as_it_was(self, settings: _Settings) -> Iterator[None]:
        """The model with earlier settings. Afterwards it has its own, and its solution, again."""
        now, report = self._settings(), self.solver.report
        values = [(v, v.value) for v in self.model.component_data_objects(pyo.Var)]
        _apply(settings)
        try:
            yield
        finally:
            _apply(now)
            self.solver.report = report
            for variable, number in values:
                variable.set_value(number, skip_validation=True)

    def _appraise(self, plan: Plan, phase: str, options: dict[str, Any]) -> Worth:
        m, report = self.model, plan.report
        if report.status == "interrupted" or report.bound is None:
            return Worth(None)

        def solve(capacity: float, gap: float) -> Outcome | None:
            m.capacity[phase] = capacity
            aside = {"rel_gap": gap, "tee": False, "state_file": None, "warmstart": False}
            self.solver.solve(m, options=options | aside)
            found = self.solver.report
            if found.status == "interrupted":
                raise KeyboardInterrupt
            if found.objective is None or found.bound is None:
                return None
            used = sum(pyo.value(m.cluster_rate[i, phase]) for i in m.clusters)
            return Outcome(used, found.objective, found.bound, found.status == "optimal")

        base = Outcome(
            plan.total(phase), report.objective, report.bound, report.status == "optimal"
        )
        ample = self.field.most(phase)
        return appraise(base, plan.capacity[phase], ample, options["rel_gap"], solve)

    def shut_in(self, well: str) -> None:
        names = {fold(name): name for name in self.model.wells}
        if fold(well) not in names:
            raise InputError(f"The field has no well {well!r}.{suggest(well, names.values())}")
        self.model.in_service[names[fold(well)]] = 0

    def capacity_curve(self, capacities: Iterable[float]) -> Iterator[Plan]:
        """A plan for each gas capacity. Ascending, so that each plan is a start for the next."""
        own = self.model.capacity["gas"].value
        try:
            for capacity in sorted(capacities):
                self.model.capacity["gas"] = capacity
                yield self.solve()
        finally:
            self.model.capacity["gas"] = own

    def reroute(self) -> Rerouting:
        """The best plan, beside the best that chokes alone can do on today's routing."""
        assert self.today is not None
        self.model.cluster_changes.setub(0)
        try:
            # To a tenth of the gap, so that little of the gain is this solve's own shortfall.
            before = self.solve(rel_gap=self.options["rel_gap"] / 10)
        except NoPlan as failure:
            if failure.status != "infeasible":
                raise
            before = None
        finally:
            self.model.cluster_changes.setub(None)
        if before is not None and before.report.status == "interrupted":
            raise KeyboardInterrupt
        return Rerouting(self.today, before, self.solve(warmstart=before is not None))


@dataclass(frozen=True)
class Rerouting:
    today: Routing
    before: Plan | None  # None where no choke settings make today's routing feasible
    after: Plan

    def changes(self) -> Table:
        rows = []
        for name, well in self.after.wells.items():
            if well.line != self.today[name] and well.limit != OUT_OF_SERVICE:
                old = self.before.wells[name].rates[1] if self.before else None
                lines = [self.today[name] or SHUT_IN, well.line or SHUT_IN]
                rows.append([name, *lines, old, well.rates[1]])
        return ("well", "from", "to", "oil_before", "oil_after"), rows

    def __str__(self) -> str:
        changes = self.changes()
        count = f"{len(changes[1])} change{'s' * (len(changes[1]) != 1)}"
        if self.before is None:
            verdict = f"Today's routing cannot meet the limits. The plan makes {count}."
        elif not changes[1]:
            return "The plan keeps today's routing."
        else:
            oil = self.before.total("oil")
            verdict = (
                f"Gain from {count}: {self.after.total('oil') - oil:,.1f} Sm3/day of oil, "
                f"over the {oil:,.1f} that chokes alone reach on today's routing."
            )
        return f"{layout(changes)}\n{verdict}"


def curve_table(plans: Iterable[Plan]) -> Table:
    header = ("gas_capacity", "gas", "oil", "bound", "gas_price", "status")
    return header, [
        [p.capacity["gas"], p.total("gas"), p.total("oil")]
        + [p.report.bound, p.worth("gas").price, p.report.status]
        for p in plans
    ]
