"""One way to call any Pyomo solver, in either of Pyomo's interfaces, from a pricing thread."""

from __future__ import annotations

import _thread
import logging
import math
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.highs.solver import Outcome
from pyomo_dw.plugins.pricers.thread import in_turn

_LINEAR = ("cbc", "glpk", "highs")
# Other solvers may report a bound too, but it holds for convex problems alone.
_GLOBAL = ("scip", "baron", "couenne", "gurobi", "maingo", "antigone")

_SETTINGS = ("solver_options", "time_limit", "threads", "rel_gap", "abs_gap")
_OUTCOMES = {
    "optimal": Outcome.OPTIMAL,
    "globallyOptimal": Outcome.OPTIMAL,
    "convergenceCriteriaSatisfied": Outcome.OPTIMAL,
    "infeasible": Outcome.INFEASIBLE,
    "provenInfeasible": Outcome.INFEASIBLE,
    "unbounded": Outcome.UNBOUNDED,
    "infeasibleOrUnbounded": Outcome.UNBOUNDED,
}
_LIMITS = ("maxTimeLimit", "maxIterations", "maxEvaluations", "iterationLimit", "interrupted")


@dataclass(frozen=True)
class Answer:
    outcome: Outcome = Outcome.LIMIT
    bound: float = -math.inf  # as the solver reports it
    is_loaded: bool = False  # whether the model's variables now hold a solution


class Backend:
    """The user's choice of solver: a name, or an object that carries their own options."""

    def __init__(self, given: Any) -> None:
        if not (isinstance(given, str) or callable(getattr(given, "solve", None))):
            raise InputError(
                "pricing_solver must be a solver's name, a solver object, or a dict of them by "
                f"block, not {given!r}."
            )
        self._given = _available_name(given) if isinstance(given, str) else given
        self._config: dict[str, Any] = {}
        label = self._given if isinstance(given, str) else getattr(given, "name", None)
        self.name = label if isinstance(label, str) else type(given).__name__
        if not isinstance(given, str) and not _is_available(given):
            raise _unavailable(self.name)
        self.is_linear = any(word in self.name.lower() for word in _LINEAR)
        self.is_global = any(word in self.name.lower() for word in _GLOBAL)

    def solver(self) -> Any:
        """For a name, a new solver each time: a persistent one then keeps its block."""
        if not isinstance(self._given, str):
            return self._given
        solver = _create(self._given)
        for key, value in self._config.items():
            solver.config[key] = value
        return solver

    def __getstate__(self) -> dict[str, Any]:
        """Solvers of Pyomo's newer interface do not pickle: they travel as a name and settings."""
        given = self._given
        if not (isinstance(given, SolverBase) and self.name in SolverFactory):
            return vars(self)
        config = {key: value for key, value in given.config.value().items() if key in _SETTINGS}
        return vars(self) | {"_given": self.name, "_config": config}


def _create(name: str) -> Any:
    return SolverFactory(name) if name in SolverFactory else pyo.SolverFactory(name)


def _is_available(solver: Any) -> bool:
    try:
        return bool(solver.available()) if hasattr(solver, "available") else True
    except (ApplicationError, ImportError, RuntimeError):
        return False


def _available_name(name: str) -> str:
    """The name itself or, without that solver's program, its Python binding."""
    if name == "dw":
        raise InputError("pricing_solver cannot be 'dw' itself. Name another solver, or none.")
    known = [n for n in {*SolverFactory, *pyo.SolverFactory} if not n.startswith("_")]
    with _quiet():
        # Pyomo takes a name it does not know for that of an AMPL solver on the path.
        for candidate in (name, f"{name}_direct"):
            if (candidate == name or candidate in known) and _is_available(_create(candidate)):
                return candidate
    if name in known:
        raise _unavailable(name)
    nearest = get_close_matches(name.lower(), sorted(known), 1)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else "See `pyomo help --solvers`."
    raise InputError(f"pricing_solver '{name}' is not a solver that Pyomo knows. {hint}")


def _unavailable(name: str) -> InputError:
    remedy = "Run `pip install pyscipopt`" if "scip" in name else "Install it"
    return InputError(f"pricing_solver '{name}' is not available here. {remedy}, or name another.")


@contextmanager
def _quiet() -> Iterator[None]:
    """Pyomo warns of each solve that hits a limit or has no solution, which is routine here."""
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        return record.thread != thread

    loggers = [logging.getLogger(f"pyomo.{name}") for name in ("core", "opt", "solvers")]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def run(solver: Any, model: Any, gap: float, clock: Clock) -> Answer:
    """Minimise to within the absolute `gap`, where the interface has a way to ask for that."""

    def call() -> Answer:
        seconds = None if math.isinf(clock.remaining()) else max(clock.remaining(), 0.01)
        with _quiet():
            if not isinstance(solver, SolverBase):
                return _run_legacy(solver, model, seconds)
            return _run_modern(solver, model, seconds, gap, clock)

    return in_turn(call, clock) or Answer()


def _run_modern(solver: Any, model: Any, seconds: float | None, gap: float, clock: Clock) -> Answer:
    config = solver.config
    options: dict[str, Any] = {"solver_options": _scip_options(solver)}
    if "abs_gap" in config and config.abs_gap is None and config.rel_gap is None:
        options.update(abs_gap=gap, rel_gap=0.0)
    if seconds is not None:
        options["time_limit"] = min(seconds, config.time_limit or math.inf)
    # The legacy wrapper would keep these options in the user's solver object.
    is_wrapped = isinstance(solver, LegacySolverWrapper)
    plain: Any = super(LegacySolverWrapper, solver) if is_wrapped else solver
    results = plain.solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options
    )
    found = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
    if found:
        results.solution_loader.load_vars()
    condition = results.termination_condition.name
    if condition == "interrupted" and "scip" in solver.name:
        _pass_on_interrupt(clock)
    return _answer(condition, results.objective_bound, found)


def _pass_on_interrupt(clock: Clock) -> None:
    """SCIP took a Ctrl-C meant for the whole solve. Let it act before a new call takes the GIL."""
    stopped = threading.Event()
    with clock.interrupting(stopped.set):
        _thread.interrupt_main()
        stopped.wait(2.0)


def _run_legacy(solver: Any, model: Any, seconds: float | None) -> Answer:
    options: dict[str, Any] = {} if seconds is None else {"timelimit": seconds}
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    try:
        results = solver.solve(model, load_solutions=False, **options)
    except subprocess.TimeoutExpired:  # Pyomo ended a program that overran its limit
        return Answer()
    found = len(results.solution) > 0 and str(results.solver.status) != "error"
    if found:
        model.solutions.load_from(results)
    return _answer(str(results.solver.termination_condition), results.problem.lower_bound, found)


def _scip_options(solver: Any) -> dict[str, Any]:
    """The solver's own options over defaults for pyscipopt; nothing for other solvers."""
    if "scip" not in solver.name:
        return {}
    # It holds the GIL, so a long log would fill the pipe that Pyomo reads, and never return.
    # Its solutions must pass our own checks, which allow 1e-6.
    defaults = {"display/verblevel": 0, "numerics/feastol": 1e-7}
    return defaults | solver.config.solver_options.value()


def _answer(condition: str, bound: Any, found: bool) -> Answer:
    outcome = _OUTCOMES.get(condition, Outcome.LIMIT)
    # After an error the bound means nothing, and solvers write "none" as 1e20 or more.
    is_sound = outcome is Outcome.OPTIMAL or condition in _LIMITS
    is_number = isinstance(bound, int | float) and abs(bound) < 1e19
    return Answer(outcome, float(bound) if is_sound and is_number else -math.inf, found)
