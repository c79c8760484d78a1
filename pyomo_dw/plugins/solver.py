"""The solver in Pyomo's newer interface, `pyomo.contrib.solver`."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TextIO

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

import pyomo_dw
from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.plugins.options import Config
from pyomo_dw.runtime import gc_paused

if TYPE_CHECKING:
    from pyomo_dw.model.compiled import Compiled
    from pyomo_dw.plugins.loader import Loader
    from pyomo_dw.report.summary import Report
    from pyomo_dw.resolve.memory import Memory

DESCRIPTION = "Dantzig-Wolfe decomposition and branch-and-price on HiGHS"

_TERMINATION = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "time limit": TerminationCondition.maxTimeLimit,
    "node limit": TerminationCondition.iterationLimit,
    "interrupted": TerminationCondition.interrupted,
    "unproved": TerminationCondition.unknown,
    "error": TerminationCondition.error,
}


@SolverFactory.register("dw", doc=DESCRIPTION)
class DantzigWolfe(SolverBase):
    """Finds a model's blocks and solves it by column generation.

    `report` describes the last solve. Solving again reuses whatever is still true of it.
    """

    CONFIG = Config()

    def __init__(self, **options: Any) -> None:
        super().__init__(name=options.pop("name", "dw"))
        for name, value in options.items():
            self.config[name] = value
        self.report: Report | None = None
        self._memory: Memory | None = None
        self._compiled: Compiled | None = None

    def available(self) -> Availability:
        return Availability.FullLicense if find_spec("highspy") else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, pyomo_dw.__version__.split(".")[:3]))

    def solve(self, model: Any, **options: Any) -> Results:
        """Solve `model`. Any option may be given as a keyword, for this call only."""
        load_solver()
        from pyomo_dw.plugins.loader import import_suffixes

        started, log = datetime.now(UTC), io.StringIO()
        named = options.pop("solver_options", None), options.pop("options", None)
        config = self.config.overridden(*named, options)
        report, loader = self._run(model, config, Clock(config.time_limit), True, [log])
        loader.warn_of_unfilled(import_suffixes(model))
        if config.raise_exception_on_nonoptimal_result and report.status != "optimal":
            raise NoOptimalSolutionError
        if config.load_solutions:
            loader.load_solution()

        results = Results()
        results.termination_condition = _TERMINATION[report.status]
        if report.objective is not None:
            proved = report.status == "optimal"
            results.solution_status = SolutionStatus.optimal if proved else SolutionStatus.feasible
        if loader.has_objective:
            results.incumbent_objective, results.objective_bound = report.objective, report.bound
        results.solver_log = log.getvalue()
        results.solution_loader, results.solver_config = loader, config
        results.solver_name, results.solver_version = self.name, self.version()
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = report.timings["total"]
        results.extra_info.report = report
        return results

    def save_state(self, path: str | os.PathLike) -> None:
        """Save the split, columns, prices and incumbent of the last solve."""
        if self._memory is None:
            raise InputError(f"There is no state to save to {path}: solve a model first.")
        self._memory.save(path)

    def load_state(self, path: str | os.PathLike) -> None:
        """Have the next solve start from a saved state."""
        from pyomo_dw.resolve.memory import Memory

        self._memory = Memory.load(path)

    def _run(
        self,
        model: Any,
        config: Config,
        clock: Clock,
        duals: bool,
        logs: Sequence[TextIO | str] = (),
    ) -> tuple[Report, Loader]:
        """`logs` are streams and names of files that get the log, beside those of `tee`."""
        from pyomo_dw.plugins.pipeline import Pipeline
        from pyomo_dw.resolve.memory import Memory

        self.report = None
        if config.state_file is not None and os.path.exists(config.state_file):
            self.load_state(config.state_file)
        self._memory = self._memory or Memory()
        self._memory.checkpoint = config.state_file
        StaleFlagManager.mark_all_as_stale()
        with ExitStack() as files:
            named = filter(None, [*logs, (config.highs_options or {}).get("log_file")])
            streams = [files.enter_context(_open(x)) if isinstance(x, str) else x for x in named]
            pipeline = Pipeline(model, config, clock, self._memory, duals, self._compiled)
            self.report, loader = pipeline.run([*config.tee, *streams])
        self._compiled = loader.compiled
        return self.report, loader


def load_solver() -> None:
    """Import all that a solve needs, without the collector scanning the user's model meanwhile."""
    with gc_paused():
        import_module("pyomo_dw.model")  # loads SciPy the quick way
        import_module("pyomo_dw.plugins.pipeline")


def _open(name: str) -> TextIO:
    try:
        return open(name, "w", encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror}.") from None
