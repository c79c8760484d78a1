"""One solver on one model, in a process of its own: python -m benchmarks.worker FOLDER.

It reads job.json there, touches `started` when timing starts, and writes answer.json. GCG has
its own interpreter, so this file imports only the standard library at the top.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

Job = dict[str, Any]
Answer = dict[str, Any]  # status, objective, bound, values by column name, version
Prepared = tuple[Callable[[], object], Callable[[], Answer]]  # only the first of these is timed


def ours(job: Job) -> Prepared:
    import pyomo.environ as pyo
    from pyomo.core.base.label import LPFileLabeler
    from pyomo.gdp import Disjunct

    # The solver would otherwise import these two inside solve().
    import pyomo_dw.model.disjunctions.conversion
    import pyomo_dw.plugins.pipeline
    from benchmarks.cases import Case

    case = Case(**job["case"])
    model, solver = case.build(), pyo.SolverFactory("dw")
    options = {"rel_gap": job["gap"], "time_limit": job["limit"], "threads": job["threads"]}
    results = []

    def solve() -> None:
        chosen = {"method": job["solver"], **options}
        results.append(solver.solve(model, options=chosen, load_solutions=False))
        if len(results[0].solution):
            model.solutions.load_from(results[0])

    def answer() -> Answer:
        label = str if case.size is None else LPFileLabeler()
        variables = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
        report, solved = solver.report, len(results[0].solution) > 0
        return {
            "status": str(results[0].solver.termination_condition),
            "objective": report.objective if solved else None,
            "bound": report.bound,
            "values": {label(v): v.value for v in variables} if solved else None,
            "version": f"pyomo-dw {pyomo_dw.__version__}",
            "method": report.method,
            "timings": dict(report.timings),
        }

    return solve, answer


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
        return {
            "status": model.getStatus(),
            "objective": model.getSolObjVal(best) if solved else None,
            "bound": None if model.isInfinity(abs(bound)) else bound,
            "values": {v.name: model.getSolVal(best, v) for v in variables} if solved else None,
            "version": f"GCG from PyGCGOpt {version('pygcgopt')}",
        }

    return model.optimize, answer


SOLVERS = {"auto": ours, "branch_and_price": ours, "highs": highs, "gcg": gcg}


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    solve, answer = SOLVERS[job["solver"]](job)
    (folder / "started").touch()
    began, cpu = time.perf_counter(), time.process_time()
    solve()
    times = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu}
    (folder / "answer.part").write_text(json.dumps(times | answer()))
    (folder / "answer.part").rename(folder / "answer.json")
    sys.stdin.read()  # stay until the peak memory has been read


if __name__ == "__main__":
    main(Path(sys.argv[1]))
