"""Time pyomo-dw, HiGHS and GCG side by side, one run after another, and check every answer.

Runs are saved as they end, and the same command resumes. PYOMO_DW_CLASSICS, PYOMO_DW_MIPLIB and
PYOMO_DW_INSTANCES name the folders of models, and PYOMO_DW_GCG_PYTHON an interpreter that has
pygcgopt. Our times include loading numba and cached kernels; a run that had to compile one is made
again. The solver auto_cold is auto with an empty cache.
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
from dataclasses import asdict
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import comparison, summary
from benchmarks.cases import SUITES, VARIABLES, Case, select
from benchmarks.checks import Reference, Row
from benchmarks.outcome import Table, judge
from benchmarks.process import run_job
from benchmarks.worker import OURS, SOLVERS

FORMAT = 1
_WARM_UPS = 3  # a run that gets further than the last can meet yet another kernel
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
    cases = select(options.only, options.seed, options.suites, options.quick)
    options.output.mkdir(parents=True, exist_ok=True)
    results = Results(options.output / "results.jsonl")
    earlier = options.compare and Results(options.compare)
    pythons, notes = _interpreters([] if options.report_only else options.solvers)
    unset = {VARIABLES[s] for s in options.suites if s in VARIABLES} - os.environ.keys()
    if unset and not options.only:
        notes.append(f"Models were left out, for want of {', '.join(sorted(unset))}.")
    for case in cases:
        for solver, python in pythons.items():
            run = _describe(case, solver, options)
            if options.again or results.get(run) is None:
                results.add(_measure(case, run, python, options))
    table = _judged(cases, results, options)
    if earlier:
        notes += ["", *comparison.changes(_judged(cases, earlier, options), table)]
    _publish(table, notes, options.output)
    ours = [runs[solver] for runs in table.values() for solver in OURS if solver in runs]
    return int(any(run.wrong or run.crashed for run in ours))


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    add = parser.add_argument
    add("--suites", nargs="+", default=list(SUITES), choices=SUITES, help="default: all")
    add("--only", nargs="+", default=[], metavar="MODEL", help="families, names or first letters")
    add("--quick", action="store_true", help="about five minutes: auto and highs on a subset")
    add("--solvers", nargs="+", choices=SOLVERS, help="those to run now; default all but auto_cold")
    add("--again", action="store_true", help="repeat these solvers' saved runs; keep the others'")
    add("--repeats", type=int, default=1, metavar="N", help="save the median of N runs")
    add("--report-only", action="store_true", help="run nothing; report the saved runs")
    add("--compare", type=Path, metavar="FILE", help="an earlier results.jsonl, or its folder")
    add("--seed", type=int, default=0, help="of the example families (default 0)")
    add("--limit", type=float, default=20.0, help="seconds per run (default 20)")
    add("--threads", type=int, default=_cores(), help="default: all cores")
    add("--output", type=Path, default=Path("build/benchmark"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    if not 0 < options.limit < math.inf or min(options.threads, options.repeats) < 1:
        parser.error("--limit, --threads and --repeats must be positive")
    if options.compare and options.compare.is_dir():
        options.compare /= "results.jsonl"
    if options.compare and not options.compare.is_file():
        parser.error(f"there is no file {options.compare}")
    usual = ["auto", "highs"] if options.quick else ["auto", "branch_and_price", "highs", "gcg"]
    options.solvers = sorted(options.solvers or usual, key=list(SOLVERS).index)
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


def _judged(cases: list[Case], results: Results, options: argparse.Namespace) -> Table:
    table = {}
    for case in cases:
        saved = (results.get(_describe(case, solver, options)) for solver in SOLVERS)
        if rows := [row for row in saved if row]:
            table[case.name] = judge(case, rows)
    return table


def _measure(case: Case, run: Row, python: str, options: argparse.Namespace) -> Row:
    """The median of the repeats, unless one of them is wrong or crashed."""
    folder = options.output.resolve() / "models"
    folder.mkdir(exist_ok=True)
    outcomes = []
    for _ in range(options.repeats):
        outcome = judge(case, [_run_once(case, run, python, folder)])[run["solver"]]
        print(
            f"{case.name:30}{run['solver']:18}{outcome}",
            outcome.row.get("log", ""),
            file=sys.stderr,
        )
        outcomes.append(outcome)
    outcomes.sort(key=lambda outcome: (outcome.seconds, outcome.gap))
    bad = [outcome for outcome in outcomes if outcome.wrong or outcome.crashed]
    return (bad[0] if bad else outcomes[len(outcomes) // 2]).row


def _run_once(case: Case, run: Row, python: str, folder: Path) -> Row:
    path = case.path(folder)
    if run["solver"] not in OURS and not path.exists():
        case.write(folder)
    for _ in range(_WARM_UPS + 1):
        row = run | run_job(python, run | {"case": asdict(case), "file": str(path)})
        if not row.get("compiled") or run["solver"] == "auto_cold":
            break
        print(f"{case.name:30}{run['solver']:18}compiled kernels", file=sys.stderr)
    reference = _reference(path if path.exists() else case.write(folder))
    values = row.pop("values", None)
    fault = None if values is None else reference.fault(values, row["objective"])
    if not math.isfinite(row.get("bound") or 0.0):
        row["bound"] = None
    return row | {"fault": fault, "sense": reference.sense, "hardware": _hardware()}


_reference = lru_cache(maxsize=1)(Reference)


def _publish(table: Table, notes: list[str], folder: Path) -> None:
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
