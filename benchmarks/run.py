"""Time pyomo-dw, HiGHS and GCG side by side, one run after another, and check every answer.

Runs are saved as they end, and the same command resumes. PYOMO_DW_INSTANCES names a folder of
further models, and PYOMO_DW_GCG_PYTHON an interpreter that has pygcgopt.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import summary
from benchmarks.cases import Case, select
from benchmarks.checks import Reference, Row
from benchmarks.process import run_job
from benchmarks.worker import SOLVERS

FORMAT = 1
_KEY = ("model", "seed", "gap", "limit", "threads", "solver")  # what makes two runs the same


class Results:
    """A file of JSON lines, only ever appended to. A later run replaces an earlier one."""

    def __init__(self, path: Path) -> None:
        self._path, self._rows = path, {}
        for line in path.read_text().splitlines() if path.exists() else []:
            try:
                row = json.loads(line)
            except ValueError:
                continue  # cut short by an interruption, so it is run again
            if not isinstance(row, dict) or row.get("format") != FORMAT:
                raise SystemExit(f"{path} is in another format. Choose another --output.")
            self._rows[_key(row)] = row

    def get(self, run: Row) -> Row | None:
        return self._rows.get(_key(run))

    def add(self, row: Row) -> None:
        self._rows[_key(row)] = row
        is_whole = not self._path.exists() or self._path.read_bytes()[-1:] in (b"", b"\n")
        with self._path.open("a") as file:
            file.write(("" if is_whole else "\n") + json.dumps({"format": FORMAT, **row}) + "\n")


def main(arguments: list[str] | None = None) -> int:
    """Fails if one of our own answers is wrong, or one of our runs crashed."""
    options = _parse(arguments)
    cases = select(options.only, options.seed)
    options.output.mkdir(parents=True, exist_ok=True)
    results = Results(options.output / "results.jsonl")
    pythons, notes = _interpreters([] if options.report_only else options.solvers)
    if not options.only and not os.environ.get("PYOMO_DW_INSTANCES"):
        notes.append("No model files were run, as PYOMO_DW_INSTANCES is not set.")
    table: summary.Table = {}
    for case in cases:
        runs = {solver: _describe(case, solver, options) for solver in SOLVERS}
        due = [runs[s] for s in pythons if options.again or results.get(runs[s]) is None]
        _measure(case, due, pythons, results)
        if rows := [row for run in runs.values() if (row := results.get(run))]:
            table[case.name] = summary.judge(case, rows)
    _publish(table, notes, options.output)
    ours = [runs[s] for runs in table.values() for s in ("auto", "branch_and_price") if s in runs]
    return int(any(run.wrong or run.row["status"] == "crashed" for run in ours))


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    add, solvers = parser.add_argument, ["auto", "branch_and_price", "highs", "gcg"]
    add("--only", nargs="+", default=[], metavar="MODEL", help="names, or their first letters")
    add("--solvers", nargs="+", default=solvers, choices=SOLVERS, help="those to run now")
    add("--again", action="store_true", help="repeat these solvers' saved runs; keep the others'")
    add("--report-only", action="store_true", help="run nothing; report the saved runs")
    add("--seed", type=int, default=0, help="of the example families (default 0)")
    add("--limit", type=float, default=20.0, help="seconds per run (default 20)")
    add("--threads", type=int, default=_cores(), help="default: all cores")
    add("--output", type=Path, default=Path("build/benchmark"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    if not 0 < options.limit < math.inf or options.threads < 1:
        parser.error("--limit and --threads must be positive")
    return options


def _interpreters(solvers: list[str]) -> tuple[dict[str, str], list[str]]:
    """The Python that runs each solver, and a note on any that is left out."""
    pythons = dict.fromkeys(solvers, sys.executable)
    if "gcg" in pythons:
        python = shutil.which(os.environ.get("PYOMO_DW_GCG_PYTHON", ""))
        check = [python or "", "-c", "import pygcgopt"]
        if not python or subprocess.run(check, capture_output=True).returncode:
            del pythons["gcg"]
            return pythons, ["GCG was skipped: PYOMO_DW_GCG_PYTHON names no Python with pygcgopt."]
        pythons["gcg"] = os.path.abspath(python)
    return pythons, []


def _describe(case: Case, solver: str, options: argparse.Namespace) -> Row:
    values = case.name, case.seed, case.gap, options.limit, options.threads, solver
    return dict(zip(_KEY, values, strict=True))


def _key(run: Row) -> tuple[Any, ...]:
    return tuple(run[name] for name in _KEY)


def _measure(case: Case, runs: list[Row], pythons: dict[str, str], results: Results) -> None:
    if not runs:
        return
    with tempfile.TemporaryDirectory() as folder:
        reference = Reference(case.write(Path(folder)))
        for run in runs:
            job = run | {"case": asdict(case), "file": str(reference.path)}
            row = run | run_job(pythons[run["solver"]], job)
            values = row.pop("values", None)
            fault = None if values is None else reference.fault(values, row["objective"])
            row |= {"fault": fault, "sense": reference.sense, "hardware": _hardware()}
            if not math.isfinite(row.get("bound") or 0.0):
                row["bound"] = None
            results.add(row)
            outcome = summary.Outcome(row, fault)
            print(f"{case.name:30}{run['solver']:18}{outcome}", row.get("log", ""), file=sys.stderr)


def _publish(table: summary.Table, notes: list[str], folder: Path) -> None:
    if not table:
        raise SystemExit(" ".join(["There are no runs to report.", *notes]))
    if find_spec("matplotlib"):
        summary.plot_profile(table, folder / "profile.png")
    else:
        notes.append("There is no performance profile, as matplotlib is not installed.")
    report = summary.markdown(table) + "".join(f"{note}\n" for note in notes)
    (folder / "results.md").write_text(report, encoding="utf-8")
    print(report)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{named[1] if named else platform.machine()}, {_cores()} cores, {memory:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )


if __name__ == "__main__":
    sys.exit(main())
