"""One solver on one model, in a process of its own: python -m benchmarks.worker FOLDER.

It reads job.json there, touches `started` and `stopped` around what it times, and writes
answer.json. GCG has its own interpreter, so only the standard library is imported at the top.
"""

from __future__ import annotations

import json
import sys
import threading
import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

Job = dict[str, Any]
# Status, objective, bound, values by column name, version, and incumbents as (seconds, objective).
Answer = dict[str, Any]
Prepared = tuple[Callable[[], object], Callable[[], Answer]]  # only the first of these is timed


def ours(job: Job) -> Prepared:
    import pyomo.environ as pyo
    from pyomo.core.base.label import LPFileLabeler
    from pyomo.gdp import Disjunct

    # The solver would otherwise import these two inside solve(). Loading numba is timed.
    import pyomo_dw.model.disjunctions.conversion
    import pyomo_dw.plugins.pipeline
    from benchmarks.cases import Case

    case = Case(**job["case"])
    model, solver = case.build(), pyo.SolverFactory("dw")
    options = {"rel_gap": job["gap"], "time_limit": job["limit"], "threads": job["threads"]}
    results = []
    job["write"] = lambda folder: case.write(folder, model)

    def solve() -> None:
        chosen = {"method": job["solver"].removesuffix("_cold"), **options}
        results.append(solver.solve(model, options=chosen, load_solutions=False))
        if len(results[0].solution):
            model.solutions.load_from(results[0])

    def answer() -> Answer:
        label = str if case.is_file else LPFileLabeler()
        variables = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
        report, solved = solver.report, len(results[0].solution) > 0
        return {
            "status": str(results[0].solver.termination_condition),
            "objective": report.objective if solved else None,
            "bound": report.bound,
            "values": {label(v): v.value for v in variables} if solved else None,
            "version": f"pyomo-dw {pyomo_dw.__version__}",
            "method": report.method,
            "finder": report.finder,
            "prover": report.prover,
            "timings": dict(report.timings),
            "incumbents": _changes((step.time, step.objective) for step in report.history),
            "compiled": _has_compiled(),
        }

    return solve, answer


def _changes(steps: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    first: dict[float, float] = {}
    for seconds, objective in steps:
        first.setdefault(objective, round(seconds, 3))
    return [(seconds, objective) for objective, seconds in first.items() if abs(objective) < 1e20]


def _has_compiled() -> bool:
    """Whether a kernel was missing from the cache. If so, it is there once this returns."""
    for thread in threading.enumerate():
        if thread.name == "dw-compile":
            thread.join()
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pyomo_dw")]
    kernels = [x for m in modules for x in vars(m).values() if type(x).__name__ == "CPUDispatcher"]
    return any(kernel.stats.cache_misses for kernel in kernels)


def highs(job: Job) -> Prepared:
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(job["file"])
    lp = solver.getLp()
    is_mip = highspy.HighsVarType.kInteger in lp.integrality_
    solver.setOptionValue("mip_rel_gap", job["gap"])
    solver.setOptionValue("threads", job["threads"])  # 1.16 needs no more to search in parallel
    solver.setOptionValue("time_limit", float(job["limit"]))
    found = []
    solver.cbMipImprovingSolution.subscribe(
        lambda event: found.append(
            (event.data_out.running_time, event.data_out.objective_function_value)
        )
    )

    def answer() -> Answer:
        info, status = solver.getInfo(), solver.getModelStatus()
        solved = info.primal_solution_status == highspy.kSolutionStatusFeasible
        objective = info.objective_function_value if solved else None
        lp_bound = objective if status == highspy.HighsModelStatus.kOptimal else None
        values = zip(lp.col_names_, solver.getSolution().col_value, strict=True)
        return {
            "status": solver.modelStatusToString(status),
            "objective": objective,
            "bound": info.mip_dual_bound if is_mip else lp_bound,
            "values": dict(values) if solved else None,
            "version": f"HiGHS {solver.version()}",
            "incumbents": _changes(found),
        }

    return solver.run, answer


def gcg(job: Job) -> Prepared:
    import pygcgopt

    model = pygcgopt.Model()
    model.hideOutput()
    model.readProblem(job["file"])
    variables = model.getVars()
    model.setParam("limits/gap", job["gap"])
    model.setParam("limits/time", job["limit"])

    def answer() -> Answer:
        best, bound = model.getBestSol() if model.getNSols() else None, model.getDualbound()
        solved = best is not None
        stored = model.getSols() if solved and hasattr(model, "getSolTime") else []
        found = sorted((model.getSolTime(x), model.getSolObjVal(x)) for x in stored)
        return {
            "status": model.getStatus(),
            "objective": model.getSolObjVal(best) if solved else None,
            "bound": None if model.isInfinity(abs(bound)) else bound,
            "values": {v.name: model.getSolVal(best, v) for v in variables} if solved else None,
            "version": f"GCG from PyGCGOpt {version('pygcgopt')}",
            "incumbents": _changes(found),
        }

    return model.optimize, answer


# `auto_cold` is a user's first run ever: it starts with an empty cache of compiled kernels.
OURS = ("auto", "branch_and_price", "auto_cold")
SOLVERS = dict.fromkeys(OURS, ours) | {"highs": highs, "gcg": gcg}


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    solve, answer = SOLVERS[job["solver"]](job)
    (folder / "started").touch()
    began, cpu = time.perf_counter(), time.process_time()
    solve()
    times = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu}
    (folder / "stopped").touch()
    (folder / "answer.part").write_text(json.dumps(times | answer()))
    (folder / "answer.part").rename(folder / "answer.json")
    sys.stdin.read()  # stay until the peak memory has been read
    if "write" in job:  # the model is at hand, which saves building it again for the peers
        job["write"](Path(job["file"]).parent)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
