import csv
import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from examples.troll import files, reproduce, strategies, synthetic
from examples.troll.__main__ import main
from examples.troll.strategies import SOLVERS, Terms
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
        ("reproduce --strategies global --full --multiple 5", "run dw first, or give --cap"),
    ],
)
def test_mistakes_give_one_message(run, arguments, message):
    assert message in run(arguments, status=1)


def test_reproduction_is_saved_as_it_comes_and_resumes(run, tmp_path, monkeypatch):
    study, solve, solved = (
        "reproduce --resolution coarse --clusters 2 --cap 1 --folder r "
        "--strategies dw lagrangian global",
        reproduce.Study._solve,
        [],
    )

    def interrupted_once(self, strategy, size, limit):
        solved.append(strategy)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(self, strategy, size, limit)

    monkeypatch.setattr(strategies, "GAP", 0.05)
    monkeypatch.setattr(reproduce.Study, "_solve", interrupted_once)
    run(study, status=130)
    assert "Dantzig-Wolfe" in (tmp_path / "r/table.md").read_text()
    out = run(study)
    assert solved == ["dw", "lagrangian", "lagrangian", "global"]
    assert "3,000 (3,000)" in out and "(1,777)" in out
    assert (tmp_path / "r/progress.png").exists()

    dw, *others = runs = json.loads((tmp_path / "r/results.json").read_text())["runs"]
    assert [r["method"] for r in runs] == ["branch_and_price", "lagrangian", "monolithic"]
    assert [r["limit"] for r in others] == [min(10 * dw["seconds"], 1)] * 2
    assert all(r["bound"] is None or r["bound"] >= dw["oil"] - 1e-3 for r in runs)
    assert "Use another folder" in run(f"{study} --seed 2", status=1)
    saved = tmp_path / "r/results.json"
    run(f"{study} --strategies dw --redo")
    assert solved[4:] == ["dw"] and json.loads(saved.read_text())["runs"][1:] == others
    saved.write_text(saved.read_text().replace('"version": 2', '"version": 1'))
    assert "an earlier synthetic field" in run(study, status=1)
    saved.write_text("[]")
    assert "damaged" in run(study, status=1)


def test_a_run_that_hits_its_limit_shows_it_and_reruns_with_more_time(run):
    study = "reproduce --resolution coarse --clusters 1 --strategies global --cap"
    assert re.search(r"time, s \| [\d.]+, time limit", run(f"{study} 0.01"))
    assert "HiGHS, 1 clusters, seed 1: optimal" in run(f"{study} 600")


def test_the_global_forms_agree():
    pytest.importorskip("pyscipopt")
    field = synthetic.generate(1, "coarse")[0]
    (cluster,) = field.clusters
    fewer = tuple(replace(manifold, wells=manifold.wells[:2]) for manifold in cluster.manifolds)
    field = replace(field, clusters=(replace(cluster, manifolds=fewer),), gas_capacity=900)
    runs = [SOLVERS[name](field, Terms()) for name in ("global", "scip", "tree")]
    assert [run["status"] for run in runs] == ["optimal"] * 3
    assert max(run["oil"] for run in runs) <= min(run["bound"] for run in runs) + 1e-3
    assert all(run["gap"] <= 0.005 and run["history"] for run in runs)
    assert SOLVERS["scip"](field, Terms(1e-3))["status"] == "time limit"
    assert SOLVERS["tree"](field, Terms(1e-3))["status"] == "time limit"


def test_seeds_are_compared_with_their_controls(run, tmp_path, monkeypatch):
    monkeypatch.setattr(strategies, "GAP", 0.05)
    study = "reproduce --resolution coarse --clusters 2 --folder r"
    out = run(f"{study} --strategies dw wells --seeds 1 2")
    assert re.search(r"Wells-only LP\*\* \| \+[\d.]+% to \+[\d.]+%", out)
    assert "slowest over fastest" in (tmp_path / "r/seeds.md").read_text()
    first, second = (
        json.loads((tmp_path / f / "results.json").read_text()) for f in ("r", "r/seed-2")
    )
    assert first["runs"][0]["oil"] != second["runs"][0]["oil"]
