"""The ways in which Table 3 solves a field. Each is timed from the finished Pyomo model."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from examples.troll import controls
from examples.troll.field import Field
from examples.troll.model import formulate
from examples.troll.planner import GAP
from pyomo_dw.clock import Clock
from pyomo_dw.model.compile import compile_model
from pyomo_dw.pricing.pricers.general.mip.solver import MOST_ROWS, BlockMip
from pyomo_dw.pricing.pricers.general.piecewise.ordered_sets import recover

Run = dict[str, Any]

_MEGABYTES = 4_000  # for the open nodes of SCIP, and of our tree
_SLICE = 0.2  # work between two looks at our tree's gap
_NEWS = 1e-4  # the relative change of a bound that is worth a step in the history
_SCIP_STATUS = {
    "gaplimit": "optimal",
    "timelimit": "time limit",
    "memlimit": "memory limit",
    "userinterrupt": "interrupted",
}


class Terms(NamedTuple):
    limit: float | None = None  # seconds
    threads: int = 1  # SCIP and our tree use one in any case
    tee: bool = False


class _Record:
    """The plan's oil and the bound over time, for a search that `dw` does not run."""

    def __init__(self, limit: float | None) -> None:
        self.clock = Clock(limit)
        self.oil, self.bound = -math.inf, math.inf
        self._history: list[list[float | None]] = []
        self._last_bound = math.inf

    def note(self, oil: float, bound: float) -> None:
        is_news = oil > self.oil or bound < (1.0 - _NEWS) * self._last_bound
        self.oil, self.bound = max(self.oil, oil), min(self.bound, bound)
        if is_news:
            self._history.append([self.clock.elapsed(), _finite(self.oil), _finite(self.bound)])
            self._last_bound = self.bound

    def gap(self) -> float:
        return max(self.bound - self.oil, 0.0) / self.oil if self.oil > 0 else math.inf

    def run(self, status: str, method: str, nodes: int) -> Run:
        figures = {"oil": self.oil, "bound": self.bound, "gap": self.gap()}
        return {
            "status": status,
            "method": method,
            "rounds": 0,
            "nodes": nodes,
            **{key: _finite(value) for key, value in figures.items()},
            "seconds": self.clock.elapsed(),
            "history": self._history,
        }


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _by_dw(method: str, build: Callable[[Field], Any], field: Field, terms: Terms) -> Run:
    m, solver = build(field), pyo.SolverFactory("dw")
    options = {"method": method, "rel_gap": GAP, "time_limit": terms.limit}
    problem = solver.solve(m, tee=terms.tee, threads=terms.threads, options=options).problem
    report = solver.report.as_dict()
    counts = {
        "continuous": problem.number_of_continuous_variables,
        "discrete": problem.number_of_integer_variables,
        "constraints": problem.number_of_constraints,
    }
    return {
        # A limit that ends the run while it compiles leaves no counts.
        **{key: n for key, n in counts.items() if isinstance(n, int) and build is formulate},
        **{key: report[key] for key in ("status", "method", "rounds", "nodes", "bound", "gap")},
        "oil": report["objective"],
        "seconds": report["timings"]["total"],
        "history": [[s["time"], s["objective"], s["bound"]] for s in report["history"]],
    }


def _by_scip(field: Field, terms: Terms) -> Run:
    """The global model with SCIP's own SOS2 constraints, and its default settings."""
    from pyscipopt import SCIP_EVENTTYPE

    m, record = formulate(field), _Record(terms.limit)
    scip = _scip_model(m)
    scip.hideOutput(not terms.tee)
    scip.setParams({"limits/gap": GAP, "limits/memory": _MEGABYTES})
    scip.setParam("limits/time", min(record.clock.remaining(), scip.infinity()))

    def note(*_: Any) -> None:
        oil = -scip.getSolObjVal(scip.getBestSol()) if scip.getNSols() else -math.inf
        bound = -scip.getDualbound()
        record.note(oil, math.inf if scip.isInfinity(bound) else bound)

    scip.attachEventHandlerCallback(note, [SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED])
    scip.optimize()
    note()
    status = scip.getStatus()
    return record.run(_SCIP_STATUS.get(status, status), "scip", scip.getNTotalNodes())


def _scip_model(m: Any) -> Any:
    """Minimises minus the oil. `m` is left with its sets deactivated."""
    from pyscipopt import ExprCons, Model, quicksum

    sets = list(m.component_data_objects(pyo.SOSConstraint))
    for family in m.component_objects(pyo.SOSConstraint):
        family.deactivate()
    compiled, scip = compile_model(m), Model()
    p = compiled.problem
    columns = zip(p.integer.tolist(), p.lower, p.upper, p.cost, strict=True)
    x = [scip.addVar("", "CI"[whole], lower, upper, cost) for whole, lower, upper, cost in columns]
    for i, sides in enumerate(zip(p.row_lower.tolist(), p.row_upper.tolist(), strict=True)):
        span = slice(*p.matrix.indptr[i : i + 2])
        entries = zip(p.matrix.indices[span].tolist(), p.matrix.data[span].tolist(), strict=True)
        scip.addCons(ExprCons(quicksum(a * x[j] for j, a in entries), *map(_finite, sides)))
    column = dict(zip(map(id, compiled.variables), x, strict=True))
    for sos in sets:
        members = [column[id(variable)] for variable in sos.get_variables()]
        scip.addConsSOS2(members, list(range(len(members))))
    return scip


def _by_tree(field: Field, terms: Terms) -> Run:
    """The branch-and-bound that prices a cluster, on the whole field and with no fallback."""
    m, record = formulate(field), _Record(terms.limit)
    problem, clock = compile_model(m).problem, record.clock
    sets = recover(problem)
    if sets is None or sets.problem.n_rows > MOST_ROWS:
        return record.run("too large", "tree", 0)
    tree = BlockMip(sets.problem, sets.start, sets.members)
    tree.node_bytes = 1e6 * _MEGABYTES
    cost, lower, upper, joined = sets.posed(problem.cost, problem.lower, problem.upper)
    tree.join(joined)
    # The first LP may need more steps than one call allows. Each goes on from the last basis.
    while not tree.relax(cost, lower, upper, clock).is_done and not clock.expired():
        pass
    solved = tree.solve(cost, lower, upper, clock, budget=0.0)
    while True:
        points = [sets.point(y, problem.lower, problem.upper) for y in solved.points]
        points = [np.where(problem.integer, x.round(), x) for x in points]
        oil = (-problem.objective(x) for x in points if problem.is_feasible(x))
        record.note(max(oil, default=-math.inf), -solved.bound)
        if record.gap() <= GAP or clock.expired():
            status = "optimal" if record.gap() <= GAP else "time limit"
            return record.run(status, "tree", tree.nodes)
        nodes, gap = tree.nodes, 0.999 * GAP * max(record.oil, 0.0)
        solved = tree.resume(clock, gap=gap, budget=_SLICE)
        if tree.nodes == nodes and not solved.points and not clock.expired():
            return record.run("unproved", "tree", nodes)  # out of memory, or of precision


def _by_wells_alone(field: Field, terms: Terms) -> Run:
    record = _Record(None)
    oil = controls.wells_only(field)
    record.note(oil, oil)
    return record.run("optimal", "lp", 0)


SOLVERS: dict[str, Callable[[Field, Terms], Run]] = {
    "dw": partial(_by_dw, "branch_and_price", formulate),
    "lagrangian": partial(_by_dw, "lagrangian", formulate),
    "global": partial(_by_dw, "monolithic", formulate),
    "scip": _by_scip,
    "tree": _by_tree,
    "wells": _by_wells_alone,
    "alternating": partial(_by_dw, "branch_and_price", controls.alternating),
}
