"""One solve from end to end: compile, split, search, report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TextIO

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.driver import solve
from pyomo_dw.errors import InputError, warn
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.components import the_objective
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.plugins import aliases
from pyomo_dw.plugins.cores import available_cores
from pyomo_dw.plugins.knowledge.callbacks import Supervisor, with_linking_rows
from pyomo_dw.plugins.knowledge.priorities import priorities
from pyomo_dw.plugins.loader import Loader
from pyomo_dw.plugins.options import Config
from pyomo_dw.plugins.pricers.setup import pricing_setup
from pyomo_dw.plugins.transformation.reformulate import stored_start
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.report.advice import at_a_limit
from pyomo_dw.report.diagnosis import diagnose
from pyomo_dw.report.infeasibility import explain, undecided
from pyomo_dw.report.log import Log
from pyomo_dw.report.summary import Report, build_report, why_highs_finished
from pyomo_dw.resolve.memory import Memory
from pyomo_dw.runtime import gc_frozen
from pyomo_dw.search.methods.quadratic import solve_quadratic
from pyomo_dw.search.result import Listener, Result, Status
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.decomposition import Decomposition, from_split, split_of
from pyomo_dw.structure.detection import decompose
from pyomo_dw.structure.split import Split
from pyomo_dw.threads import Pool


class Pipeline:
    def __init__(
        self,
        model: Any,
        config: Config,
        clock: Clock,
        memory: Memory,
        duals: bool,
        earlier: Compiled | None,
    ) -> None:
        self._earlier = earlier
        self._model, self._config, self._clock, self._memory = model, config, clock, memory
        self._highs_options = config.highs_options or {}
        self._settings = Settings(
            method=config.method,
            rel_gap=config.rel_gap,
            abs_gap=config.abs_gap,
            feasibility_tol=config.feasibility_tol,
            integrality_tol=config.integrality_tol,
            node_limit=config.node_limit,
            threads=config.threads or available_cores(),
            disable=frozenset(config.disable or ()),
            duals=duals,
            highs_options=aliases.for_highs(self._highs_options),
        )
        self._decomposes = config.method != "monolithic"
        self._compiled: Compiled | None = None
        self._decomposition: Decomposition | None = None  # the user's, or else once detected
        self._timings: dict[str, float] = {}

    def run(self, streams: Sequence[TextIO]) -> tuple[Report, Loader]:
        self._warn_of_options()
        with gc_frozen(), Log(streams, self._clock, self._adopt) as log:
            try:
                result = self._search(log)
            except Stopped:
                result = Result(Status.TIME_LIMIT, "none")
            except KeyboardInterrupt:
                result = Result(Status.INTERRUPTED, "none")
            report = self._report(result, log)
            advice = at_a_limit(result, report.decomposition)
            report.notes += advice
            log.finish(report, advice)
        return report, Loader(self._model, self._compiled, result)

    def _warn_of_options(self) -> None:
        if 1 <= (gap := self._config.rel_gap) < float("inf"):
            warn(
                f"rel_gap={gap:g} allows a gap of {100 * gap:g}%, so nearly any solution is called "
                f"optimal. For {gap:g}%, write {gap / 100:g} or {gap:g}%."
            )
        for name in aliases.without_effect(self._highs_options):
            warn(f"HiGHS's option {name} has no effect in dw, which gives HiGHS a rescaled model.")

    def _search(self, log: Log) -> Result:
        config, clock = self._config, self._clock
        nonlinear = config.pricing_solver is not None
        compiled = compile_model(
            self._model,
            gdp=config.gdp,
            nonlinear=nonlinear,
            quadratic=True,
            clock=clock,
            earlier=self._earlier,
        )
        if self._highs_options.get("solve_relaxation"):
            compiled.problem = replace(compiled.problem, integer=compiled.problem.integer & False)
        self._compiled, self._timings["compile"] = compiled, clock.elapsed()
        log.begin(compiled, self._settings)
        if compiled.hessian is not None:
            return self._solve_quadratic(compiled, log)
        columns: Sequence[tuple[int, Floats]] = ()
        if config.decomposition is not None:
            self._decomposition = decompose(compiled, clock, config.decomposition)
        elif stored := stored_start(self._model, compiled):
            self._decomposition, columns = stored
        is_detected = self._decomposition is None
        start = compiled.current_values() if config.warmstart else None
        pricers = config.pricing_solver, config.pricing_function, config.executor
        given = replace(self._settings, priorities=priorities(self._model, compiled))
        with pricing_setup(compiled, given, *pricers, self._block_name, clock) as settings:

            def run(problem: Problem, clock: Clock, log: Listener, start: Floats | None) -> Result:
                added = [f"~added{k}" for k in range(problem.n_rows - compiled.problem.n_rows)]
                names = lambda: compiled.row_names() + added, compiled.col_names
                self._memory.bind(*names, is_detected and not added)
                own = None if is_detected else self._split_for(problem, None, clock)
                reduced = self._memory.reduction(problem, settings, own)
                # Detection presolves for itself where this solve's reduction is not the usual one.
                is_usual = not added and settings.pricers is None
                split = partial(self._split_for, problem, reduced if is_usual else None)
                memory = self._memory
                return solve(problem, split, settings, clock, log, start, columns, memory, reduced)

            if config.callback or config.lazy_constraints or config.cuts:
                return Supervisor(compiled, config, settings, clock, log).solve(run, start)
            return run(compiled.problem, clock, log, start)

    def _split_for(self, problem: Problem, reduced: Reduced | None, clock: Clock) -> Split | None:
        return with_linking_rows(self._find_split(clock, reduced), problem.n_rows)

    def _solve_quadratic(self, compiled: Compiled, log: Log) -> Result:
        note = "The objective is quadratic, so HiGHS solves the model alone."
        log.note(note)
        self._decomposes = False
        if self._config.lazy_constraints is not None:
            raise InputError("lazy_constraints need a linear objective: write them in the model.")
        assert compiled.hessian is not None
        arguments = compiled.problem, compiled.hessian, self._settings, self._clock
        with Pool(1) as worker:  # this thread's HiGHS scheduler belongs to the user
            try:
                result = worker.submit(solve_quadratic, *arguments).result()
            finally:
                self._clock.stop()  # after Ctrl-C, HiGHS is still running
        result.notes.insert(0, note)
        return result

    def _find_split(self, clock: Clock, reduced: Reduced | None = None) -> Split | None:
        assert self._compiled is not None
        if self._decomposition is None:
            self._decomposition = decompose(self._compiled, clock, reduced=reduced)
        return split_of(self._decomposition)

    def _block_name(self, block: int) -> str:
        assert self._decomposition is not None
        return self._decomposition.blocks[block].name

    def _adopt(self, split: Split | None) -> Decomposition:
        """The split that the search uses, which may be one remembered from an earlier solve."""
        assert self._compiled is not None
        if self._decomposition is None or split_of(self._decomposition) is not split:
            self._decomposition = from_split(self._compiled, split)
        return self._decomposition

    def _report(self, result: Result, log: Log) -> Report:
        compiled, found = self._compiled, self._decomposition
        sign = compiled.sign if compiled else int(the_objective(self._model).sense)
        if result.method == "monolithic" and self._decomposes:
            for note in why_highs_finished(result, found, sign):
                result.notes.append(note)
                log.note(note)
        if result.undecided_rows and compiled is not None:
            result.notes.append(undecided(result.undecided_rows, compiled))
            log.note(result.notes[-1])
        # HiGHS can win the race before the search has even looked at the user's split.
        split = result.split or (split_of(found) if found and self._decomposes else None)
        decomposition = None if split is None else self._adopt(split)
        diagnosis = self._diagnose(decomposition) if result.status is Status.INFEASIBLE else []
        total = self._clock.elapsed()
        result.timings = {"compile": total, **self._timings, **result.timings, "total": total}
        return build_report(result, sign, decomposition, diagnosis)

    def _diagnose(self, decomposition: Decomposition | None) -> list[str]:
        compiled, clock = self._compiled, self._clock
        assert compiled is not None
        try:
            # HiGHS may have had its proof before there was a split, and blocks explain it best.
            if decomposition is None and self._decomposes:
                decomposition = self._adopt(self._find_split(clock))
            split = None if decomposition is None else split_of(decomposition)
            return explain(diagnose(compiled.problem, split, clock), compiled, decomposition)
        except (Stopped, KeyboardInterrupt):
            return []
