"""`auto`: who gets the cores, and the child process that HiGHS runs in."""

import math
import pathlib
import sys

import pytest

from pyomo_dw.highs import process
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.search import tree
from pyomo_dw.search.race import highs_side
from pyomo_dw.search.race.shares import Side, Standing, shares
from tests.support.block_models import assert_solved, oracle, random_problem, run


def side(*bounds):
    """A side whose bound was at these values after one second each."""
    made = Side()
    for bound in bounds:
        made.observe(1.0, bound)
    return made


def standing(ours, theirs, cutoff=100.0, parallel=False, branches=True):
    return Standing(ours, theirs, cutoff, -math.inf, False, parallel, branches)


def test_highs_is_not_paused_for_a_first_round_that_never_ends():
    for seconds in (1, 10):
        stuck = standing(side(*[-math.inf] * seconds), side(5), math.inf, True, False)
        assert shares(stuck, 2).highs == 1.0


def test_the_cores_go_to_the_far_better_bound():
    ahead = shares(standing(side(99, 99, 99, 99), side(80, 80, 81, 81)), 2)
    assert ahead.decomposition == 1.0 and 0 < ahead.highs < 0.5
    behind = shares(standing(side(80, 80, 80, 80), side(80, 81, 81, 82)), 2)
    assert behind.highs == 1.0 and 0 < behind.decomposition < 0.2 and behind.is_behind


def test_a_better_bound_that_stalls_does_not_displace_a_search_about_to_finish():
    assert shares(standing(side(99, 99, 99, 99), side(80, 85, 90, 95)), 2).highs == 1.0


def test_one_thread_is_shared_and_not_doubled():
    given = shares(standing(side(99), side(80)), 1)
    assert given.decomposition + given.highs == pytest.approx(1.0)


def test_the_child_starts_with_a_path_object_on_the_path(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, pathlib.Path(tmp_path)])
    with process.Process() as child:
        assert child.receive()[0] == "ready"


def test_a_host_program_is_never_started(monkeypatch, tmp_path):
    host = tmp_path / "host-app"
    host.write_text(f"#!/bin/sh\ntouch {tmp_path}/started\n")
    host.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(host))
    monkeypatch.setattr(highs_side, "_LOOK_NONZEROS", 0)
    problem, _ = random_problem("mixed", 1)
    assert_solved(run(problem, None, "auto"), oracle(problem))
    assert not (tmp_path / "started").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="the impostor is a shell script")
def test_a_python_that_never_answers_is_given_up(monkeypatch, tmp_path):
    impostor = tmp_path / "python"
    impostor.write_text("#!/bin/sh\nexec sleep 600\n")
    impostor.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(impostor))
    monkeypatch.setattr(process, "_GREETING_SECONDS", 0.1)
    monkeypatch.setattr(highs_side, "_LOOK_NONZEROS", 0)
    problem, _ = random_problem("mixed", 1)
    assert_solved(run(problem, None, "auto"), oracle(problem))


def test_the_child_has_a_process_group_of_its_own_on_windows():
    assert process.own_group("win32")["creationflags"] & 0x200  # CREATE_NEW_PROCESS_GROUP


@pytest.mark.parametrize("error", [SolverFailure, MemoryError, IndexError])
def test_a_failure_of_the_decomposition_leaves_the_answer_of_highs(monkeypatch, error):
    def fail(self):
        raise error("the master failed")

    monkeypatch.setattr(tree.Tree, "search", fail)
    monkeypatch.setattr(highs_side, "_LOOK_NONZEROS", 0)
    problem, split = random_problem("mixed", 1)
    result = run(problem, split, "auto", threads=2)
    assert_solved(result, oracle(problem))
    assert result.method == "monolithic"
    assert any("the master failed" in note for note in result.notes)


def test_an_lp_that_highs_leaves_unfinished_gives_no_false_bound(monkeypatch):
    monkeypatch.setattr(highs_side, "_LOOK_NONZEROS", 0)
    options = {"simplex_iteration_limit": 1, "simplex_strategy": 4, "presolve": "off"}
    for seed in range(3):
        problem, _ = random_problem("lp", seed)
        result = run(problem, None, "monolithic", highs_options=options)
        assert result.bound <= oracle(problem) + 1e-6
