import json
import math
import sys

import pytest

from benchmarks import process, run, summary
from benchmarks.cases import Case
from benchmarks.checks import Reference, contradiction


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
    runs = [summary.Outcome(right), summary.Outcome(right, "wrong")]
    runs.append(summary.Outcome(right | {"bound": 4}))
    assert [outcome.seconds for outcome in runs] == [1, 20, 20]
    assert summary.shifted_mean([1, 7]) == pytest.approx(3)


def test_a_peers_crashes_are_also_left_out_of_its_ratio():
    row = {"sense": 1, "objective": 3, "bound": 3, "status": "optimal", "megabytes": 0}
    row |= {"gap": 1e-4, "seconds": 1.0, "limit": 31.0}
    ours, slow = summary.Outcome(row), summary.Outcome(row | {"seconds": 7.0})
    crashed = summary.Outcome(row | {"objective": None, "bound": None, "status": "crashed"})
    text = summary.markdown({"a": {"auto": ours, "gcg": slow}, "b": {"auto": ours, "gcg": crashed}})
    assert "that of auto: 15.00. Without the 1 on which gcg crashed: 7.00." in text
