"""The solver in Pyomo's classic interface, which `pyomo.environ` and `pyomo solve` use.

Pyomo's stock wrapper refuses option strings, log files and suffixes, and keeps one call's options
for the next, so this one replaces it.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.common.enums import SolverAPIVersion
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core import Var
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverFactory, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition
from pyomo.opt.results.solution import Solution

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.plugins.options import as_dict
from pyomo_dw.plugins.solver import DESCRIPTION, DantzigWolfe, load_solver
from pyomo_dw.runtime import gc_paused

if TYPE_CHECKING:
    from pyomo_dw.plugins.loader import Loader
    from pyomo_dw.report.summary import Report

_Entries = dict[str, list[tuple[Any, dict[str, Any]]]]  # by kind: components with their values

_ENDINGS = {
    "optimal": (SolverStatus.ok, Condition.optimal),
    "infeasible": (SolverStatus.warning, Condition.infeasible),
    "unbounded": (SolverStatus.warning, Condition.unbounded),
    "time limit": (SolverStatus.aborted, Condition.maxTimeLimit),
    "node limit": (SolverStatus.aborted, Condition.maxIterations),
    "interrupted": (SolverStatus.aborted, Condition.userInterrupt),
    "unproved": (SolverStatus.ok, Condition.feasible),
    "error": (SolverStatus.error, Condition.error),
}
# Pyomo passes these to any solver. They concern problem files, and this solver writes none.
_FILE_KEYWORDS = ("keepfiles", "solnfile", "solver_io", "file_determinism", "io_options")


@SolverFactory.register("dw", doc=DESCRIPTION)
class ClassicDantzigWolfe(DantzigWolfe):
    """Returns classic results, however the solve ends, and has `options` beside `config`."""

    def __init__(self, options: Any = None, solver_io: str | None = None, **config: Any) -> None:
        super().__init__(**{"raise_exception_on_nonoptimal_result": False, **config})
        self.options, self._in_pyomo_solve = Bunch(), False
        self.set_options(options)

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def available(self, exception_flag: bool = True) -> bool:
        found = bool(super().available())
        if exception_flag and not found:
            raise ApplicationError("The solver dw needs HiGHS: pip install highspy")
        return found

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, name: str) -> bool:
        # A quadratic objective must be convex, and without integers. Any other is refused by name.
        return name in ("linear", "integer", "sos1", "sos2", "quadratic_objective")

    def default_variable_value(self) -> None:
        return None

    def config_block(self, init: bool = False) -> Any:
        """The options of `pyomo solve`."""
        from pyomo.scripting.solve_config import default_config_block

        config = default_config_block(self, init)[0]
        # Pyomo declares only the singular, though a list is what it takes.
        suffixes = config.solvers[0].get("suffixes")
        suffixes.declare_as_argument("--solver-suffixes", dest="solver_suffixes")
        return config

    def set_options(self, options: Any) -> None:
        """Add to `options`, from a mapping or from text such as "rel_gap=0.01 threads=2"."""
        self._in_pyomo_solve |= isinstance(options, ConfigDict)  # as that command always does
        for name, value in as_dict(options).items():
            self.options[name] = value

    def solve(
        self,
        model: Any,
        *,
        logfile: str | None = None,
        suffixes: Iterable[str] | None = None,
        report_timing: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """Solve `model`. `options`, and any option given as a keyword, hold for this call only."""
        named = [keywords.pop(key, None) for key in ("options", "solver_options", "options_string")]
        given = {k: v for k, v in keywords.items() if k not in _FILE_KEYWORDS and v is not None}
        config = self.config.overridden(self.options, *named, given)
        clock = Clock(config.time_limit)
        load_solver()
        wanted = _wanted_suffixes(model, suffixes or ())
        logs = [] if logfile is None else [os.fspath(logfile)]
        report, loader = self._run(model, config, clock, bool(wanted & {"dual", "rc"}), logs)
        loader.warn_of_unfilled(sorted(wanted))
        if self._in_pyomo_solve and report.diagnosis and not config.tee:
            print("\n".join(report.diagnosis))
        if report_timing:
            for phase, seconds in report.timings.items():
                print(f"{seconds:12.2f} seconds required for {phase}")
        if config.raise_exception_on_nonoptimal_result and report.status != "optimal":
            raise NoOptimalSolutionError

        results = _results(model, report, loader)
        with gc_paused():
            entries = {} if report.objective is None else _entries(report, loader, wanted)
            if config.load_solutions:
                _load(model, report, entries, loader)
            elif entries:
                _attach(results, report, entries)
        if entries and self._in_pyomo_solve:
            _value_unused(model)
        return results


def _wanted_suffixes(model: Any, patterns: Iterable[str]) -> set[str]:
    from pyomo_dw.plugins.loader import SUFFIXES, import_suffixes

    wanted = set(import_suffixes(model))
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        # As in Pyomo's own solvers, each is a regular expression.
        matches = [name for name in SUFFIXES if re.match(pattern, name)]
        if not matches:
            raise InputError(
                f"The solver dw returns the suffixes dual, rc and slack, not '{pattern}'."
            )
        wanted.update(matches)
    return wanted


def _results(model: Any, report: Report, loader: Loader) -> SolverResults:
    results = SolverResults()
    results._smap_id = None
    solver, problem = results.solver, results.problem
    solver.name, solver.wallclock_time = "dw", report.timings["total"]
    solver.status, solver.termination_condition = _ENDINGS[report.status]
    if report.status == "unproved" and report.objective is None:
        solver.status, solver.termination_condition = SolverStatus.warning, Condition.noSolution
    solver.termination_message = " ".join(
        [report.headline() + "." * bool(report.diagnosis), *report.diagnosis]
    )
    solver.statistics.branch_and_bound.number_of_created_subproblems = report.nodes

    problem.name, problem.sense = model.name, report.sense
    problem.number_of_objectives = int(loader.has_objective)
    objective = report.sense * math.inf if report.objective is None else report.objective
    interval = (report.bound, objective) if report.sense > 0 else (objective, report.bound)
    problem.lower_bound, problem.upper_bound = interval
    if loader.compiled is not None:
        arrays = loader.compiled.problem
        problem.number_of_constraints, problem.number_of_variables = arrays.matrix.shape
        problem.number_of_nonzeros = arrays.matrix.nnz
        problem.number_of_integer_variables = integers = int(arrays.integer.sum())
        problem.number_of_continuous_variables = arrays.n_cols - integers
    return results


def _entries(report: Report, loader: Loader, suffixes: set[str]) -> _Entries:
    assert loader.compiled is not None
    variables = [(variable, {"Value": value}) for variable, value in loader.values()]
    if "rc" in suffixes and loader.has_duals:
        costs = loader.get_reduced_costs()
        for variable, entry in variables:
            entry["Rc"] = costs[variable]
    rows: dict[Any, dict[str, float]] = {}
    if "dual" in suffixes and loader.has_duals:
        rows = {row: {"Dual": dual} for row, dual in loader.get_duals().items()}
    for row, slack in loader.get_slacks().items() if "slack" in suffixes else ():
        rows.setdefault(row, {})["Slack"] = slack
    objective = [(loader.compiled.objective, {"Value": report.objective})] * loader.has_objective
    return {"constraint": list(rows.items()), "variable": variables, "objective": objective}


def _describe(solution: Any, report: Report) -> None:
    assert report.objective is not None
    solution.status = SolutionStatus["optimal" if report.status == "optimal" else "feasible"]
    solution.gap = abs(report.objective - report.bound)


def _attach(results: SolverResults, report: Report, entries: _Entries) -> None:
    """Put the solution into the results, for `model.solutions.load_from`."""
    solution, symbols = Solution(), SymbolMap()
    # Kernel models read these. Set as usual, they would be written out with the results.
    vars(solution).update(symbol_map=symbols, default_variable_value=None)
    _describe(solution, report)
    for kind, pairs in entries.items():
        labels = [f"{kind[0]}{k}" for k in range(len(pairs))]
        symbols.addSymbols(zip(map(itemgetter(0), pairs), labels, strict=True))
        getattr(solution, kind).update(zip(labels, map(itemgetter(1), pairs), strict=True))
    results.solution.insert(solution)
    results._smap = symbols


def _load(model: Any, report: Report, entries: _Entries, loader: Loader) -> None:
    """Load the solution and file it in `model.solutions`, which `pyomo solve` saves."""
    from pyomo_dw.model.columns import declared

    solutions: Any = getattr(model, "solutions", None)  # blocks and kernel models have none
    if isinstance(solutions, ModelSolutions):
        solutions.clear(clear_symbol_maps=False)
        if entries:  # as `add_solution` would, which takes five times as long by way of labels
            entries["variable"] += [(v, {"Value": v.value}) for v in declared(model) if v.fixed]
            filed = ModelSolution()
            _describe(filed, report)
            for kind, pairs in entries.items():
                filed._entry[kind].update(
                    zip(map(id, map(itemgetter(0), pairs)), pairs, strict=True)
                )
            solutions.solutions, solutions.index = [filed], 0
    if entries:
        loader.load_solution()


def _value_unused(model: Any) -> None:
    """`pyomo solve` cannot save its results while any variable lacks a value."""
    for variable in model.component_data_objects(Var, active=True):
        if variable.value is None:
            low, high = variable.bounds
            value = min(max(0, low or 0), math.inf if high is None else high)
            if variable.is_integer():
                value = math.ceil(value) if value > 0 else math.floor(value)
            variable.set_value(value, skip_validation=True)
