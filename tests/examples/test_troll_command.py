import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from examples.troll import files, reproduce
from examples.troll.__main__ import main
from tests.support.troll_fields import contents, write_linear_field

pytest.importorskip("fluids")
pytest.importorskip("matplotlib")


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds the linear field, and returns what it prints."""
    write_linear_field(tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(arguments, status=0):
        assert main(arguments.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_no_arguments_solve_the_64_wells(run):
    out = run("")
    assert re.search(r"solved +optimal, by branch_and_price.*8 blocks", out)
    assert float(re.search(r"proved gap +([\d.]+)%", out)[1]) <= 0.5
    assert "24,000.0 of 24,000.0 thousand Sm3/day, binding" in out
    assert int(re.search(r"of 64 flowing, (\d+) held back", out)[1]) > 0


def test_pyomo_solve_loads_the_model_from_anywhere(tmp_path):
    script = Path(files.__file__).with_name("model.py")
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=dw", script]
    options = ["--solver-options=rel_gap=0.5 method=branch_and_price", "--stream-output"]
    done = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)
    assert "8 blocks" in done.stdout, done.stdout + done.stderr


def test_plan_as_files_and_as_tomorrows_routing(run, tmp_path):
    out = run("--field field.toml --csv out --picture network.svg --check --state-file state")
    assert "interpolation of the field's tables" in out and (tmp_path / "state").exists()
    assert "<svg" in (tmp_path / "network.svg").read_text()
    wells, lines = rows(tmp_path / "out/plan-wells.csv"), rows(tmp_path / "out/plan-lines.csv")
    totals = {row["quantity"]: row["value"] for row in rows(tmp_path / "out/plan-field.csv")}
    arriving = [line for line in lines if float(line["outlet_pressure"]) == 15]
    for parts in (wells, arriving):
        assert sum(float(r["oil"]) for r in parts) == pytest.approx(float(totals["objective"]))
    assert (totals["gas_binds"], totals["water_binds"]) == ("yes", "no")

    tomorrow = "--field field.toml --today out/plan-wells.csv --change-cost 20 --state-file state"
    assert "keeps today's routing" in run(tomorrow)


def test_changes_are_listed_with_their_gain(run, tmp_path):
    (tmp_path / "today.csv").write_text("well,line\na,A\nb,A\nc,A\nd,S\n")
    out = run("--field field.toml --today today.csv --max-changes 1 --csv out --quiet")
    assert float(re.search(r"Gain from 1 change: ([\d.]+)", out)[1]) > 0
    assert len(rows(tmp_path / "out/plan-changes.csv")) == 1


def test_curve(run, tmp_path):
    run("curve --field field.toml --capacities 600 300 900 --csv . --picture curve.png")
    points = rows(tmp_path / "curve.csv")
    assert [float(point["gas_capacity"]) for point in points] == [300, 600, 900]
    assert float(points[0]["oil"]) < float(points[1]["oil"]) < float(points[2]["oil"])
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_template(run):
    run("template mine")
    shipped = files.read_field(files.SHIPPED)
    assert contents(files.read_field("mine/field.toml")) == contents(shipped)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--field none.toml", "none.toml: cannot be read"),
        ("--field field.toml --clusters 2", "--clusters is for a synthetic field"),
        ("--field field.toml --shut-in aa", "no well 'aa'. Did you mean 'a'"),
        ("--field field.toml --picture plan.doc", "not a known kind of picture"),
        ("--field field.toml --time-limit 0", "No plan: time limit"),
        ("--max-changes 0", "need --today"),
        ("template .", "already exists"),
        ("reproduce --strategies global --full", "run dw first, or give --cap"),
    ],
)
def test_mistakes_give_one_message(run, arguments, message):
    assert message in run(arguments, status=1)


def test_reproduction_is_saved_as_it_comes_and_resumes(run, tmp_path, monkeypatch):
    study, solve, solved = (
        "reproduce --resolution coarse --clusters 2 --folder r",
        reproduce.Study._solve,
        [],
    )

    def interrupted_once(self, strategy, size, limit):
        solved.append(strategy)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(self, strategy, size, limit)

    monkeypatch.setattr(reproduce.Study, "_solve", interrupted_once)
    run(study, status=130)
    assert "Dantzig-Wolfe" in (tmp_path / "r/table.md").read_text()
    out = run(study)
    assert solved == ["dw", "lagrangian", "lagrangian", "global"]
    assert "3,000 (3,000)" in out and "(1,777)" in out
    assert (tmp_path / "r/progress.png").exists()

    dw, *others = runs = json.loads((tmp_path / "r/results.json").read_text())["runs"]
    assert [r["method"] for r in runs] == ["branch_and_price", "lagrangian", "monolithic"]
    assert [r["limit"] for r in others] == [min(10 * dw["seconds"], 20)] * 2
    assert all(r["bound"] is None or r["bound"] >= dw["oil"] - 1e-3 for r in runs)
    assert "Use another folder" in run(f"{study} --seed 2", status=1)
    (tmp_path / "r/results.json").write_text("[]")
    assert "damaged" in run(study, status=1)


def test_a_run_that_hits_its_limit_shows_it_and_reruns_with_more_time(run):
    study = "reproduce --resolution coarse --clusters 2 --strategies global --cap"
    assert re.search(
        r"time, s \| [\d.]+, time limit.*proved gap \| no solution", run(f"{study} 0.01"), re.S
    )
    assert "Global MILP, 2 clusters: optimal" in run(f"{study} 600")
