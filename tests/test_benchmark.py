import json
import math
import sys

import pytest

from benchmarks import process, run, summary
from benchmarks.cases import Case
from benchmarks.checks import Reference, contradiction
from benchmarks.outcome import Outcome, shifted_mean


def test_a_run_is_checked_saved_and_resumed(tmp_path, monkeypatch):
    monkeypatch.delenv("PYOMO_DW_GCG_PYTHON", raising=False)
    command = ["--only", "bin_packing_6", "--output", str(tmp_path), "--solvers"]
    saved = tmp_path / "results.jsonl"
    assert run.main([*command, "branch_and_price", "highs", "gcg"]) == 0
    report = (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "| **solved, of 1** | 1 | 1 |" in report
    assert (tmp_path / "profile.png").exists() or "matplotlib is not installed" in report
    assert "passed the checks" in report and "GCG was skipped" in report

    saved.write_text(saved.read_text() + '{"format": 1, "mod')  # as after a power cut
    run.main([*command, "branch_and_price", "highs"])
    run.main([*command, "highs", "--again"])
    ours, peer, _, again = saved.read_text().splitlines()
    assert json.loads(ours)["method"] == "branch_and_price"
    assert json.loads(peer)["objective"] == json.loads(again)["objective"]


def test_a_solver_that_overruns_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "GRACE", -30.0)
    path = Case("graph_colouring", 50, 0).write(tmp_path)
    job = {"solver": "highs", "file": str(path), "gap": 0.0, "limit": 30.0, "threads": 1}
    assert process.run_job(sys.executable, job)["status"] == "killed"


def test_wrong_answers_are_caught(tmp_path):
    path = tmp_path / "tiny.lp"
    path.write_text("max\n x + y\nst\n both: x + y <= 3\nbounds\n x <= 2\ngeneral\n y\nend\n")
    reference = Reference(path)
    assert reference.fault({"x": 2, "y": 1}, 3) is None
    assert "bounds" in reference.fault({"x": 3, "y": 0}, 3)
    assert "both" in reference.fault({"x": 2, "y": 2}, 4)
    assert "fractional" in reference.fault({"x": 2, "y": 0.5}, 2.5)
    assert "worth 2" in reference.fault({"x": 1, "y": 1}, 3)

    right = {"sense": -1, "objective": 3, "bound": 3, "fault": None, "status": "optimal"}
    right |= {"gap": 1e-4, "seconds": 1.0, "limit": 20.0}
    early, unknown = right | {"objective": 2, "bound": 2}, (-math.inf, math.inf)
    assert contradiction(right, [right, early], unknown) is None
    assert "cuts off" in contradiction(early, [right, early], unknown)
    assert "cuts off" in contradiction(early, [early], (3, 3))
    assert "beats" in contradiction(right, [right], (2, 2))
    runs = [Outcome(right), Outcome(right, "wrong")]
    runs.append(Outcome(right | {"bound": 4}))
    assert [outcome.seconds for outcome in runs] == [1, 20, 20]
    assert shifted_mean([1, 7]) == pytest.approx(3)


def outcome(suite="classics", **changes):
    row = {"sense": 1, "objective": 100, "bound": 100, "status": "optimal", "megabytes": 0}
    row |= {"gap": 1e-4, "seconds": 1.0, "limit": 31.0}
    return Outcome(row | changes, None, suite, 100)


def test_a_peers_crashes_are_counted_apart_and_a_solver_may_skip_a_suite():
    crashed = outcome(objective=None, bound=None, status="crashed")
    table = {"a": {"auto": outcome(), "gcg": outcome(seconds=7.0)}}
    table["b"] = {"auto": outcome(method="monolithic"), "gcg": crashed}
    table["c"] = {"auto": outcome("miplib", bound=90), "highs": outcome("miplib", bound=95)}
    classics, miplib = summary.markdown(table).split("### MIPLIB")
    assert "that of auto: 7.00, on 1 (without the 1 on which gcg crashed)." in classics
    assert "| 2 | 1 of 1 |" in classics and "| 1.00 s | 7.00 s |" in classics
    assert "both** | 1; 1; 0 |" in classics and "| **crashed** | 0 | 1 |" in classics
    assert "gcg" not in miplib and "its gap: c (gap 10% against gap 5%)." in miplib


def test_the_time_to_a_good_solution():
    assert outcome(incumbents=[(0.1, 102), (0.4, 101), (0.9, 100)]).seconds_to_good == 0.4
    assert outcome(objective=102, incumbents=[(0.1, 102)]).seconds_to_good is None


def test_a_classic_is_read_in_place_and_checked_against_its_best_known_value(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "four").write_text("4 10\n6 6 4 4\n")  # two bins will do
    entry = {"name": "four", "family": "binpack", "builder": "build_binpack", "file": "four"}
    monkeypatch.setenv("PYOMO_DW_CLASSICS", str(tmp_path))
    command = ["--only", "binpack", "--solvers", "auto", "--output", str(tmp_path)]
    for best, status in (2, 0), (1, 1):
        index = [entry | {"params": {}, "best_known": best, "proved": False}]
        (tmp_path / "index.json").write_text(json.dumps(index))
        assert run.main([*command, "--compare", str(tmp_path)] if status else command) == status
    report = (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "cuts off a solution worth 1" in report and "| classics | auto | 1 | 0 → 0 |" in report


def test_results_of_the_first_release_still_open(tmp_path):
    row = {"format": 1, "model": "bin_packing_120", "seed": 0, "gap": 1e-4, "limit": 20.0}
    row |= {"threads": 2, "solver": "highs", "seconds": 3.5, "status": "Optimal", "sense": 1}
    row |= {"objective": 48.0, "bound": 48.0, "megabytes": 90, "fault": None}
    (tmp_path / "results.jsonl").write_text(json.dumps(row) + "\n")
    assert run.main(["--report-only", "--threads", "2", "--output", str(tmp_path)]) == 0
    assert "| bin_packing_120 | 3.50 s, 90 MB |" in (tmp_path / "results.md").read_text("utf-8")
