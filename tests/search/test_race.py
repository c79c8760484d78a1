"""`auto`: who gets the cores, and the child process that HiGHS runs in."""

import math
import pathlib
import sys
import time

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.highs import process
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.model.problem import Problem
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.runtime import in_worker
from pyomo_dw.search import tree
from pyomo_dw.search.preparation import prepare
from pyomo_dw.search.progress import Progress
from pyomo_dw.search.race import highs_side
from pyomo_dw.search.race.improver import Improver
from pyomo_dw.search.race.shares import Shares, Side, Standing, shares, with_improver
from pyomo_dw.search.result import Listener
from pyomo_dw.search.settings import Settings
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


def test_the_improver_takes_its_time_from_the_side_that_lags():
    behind = standing(side(*[80] * 6), side(80, 81, 81, 82, 82, 82))
    paying, idle = (with_improver(shares(behind, 2), behind, pays) for pays in (True, False))
    assert paying.highs == idle.highs == 1.0 and paying.improver > 10 * idle.improver > 0
    assert paying.decomposition + paying.improver <= 1.0
    ahead = standing(side(*[99] * 6), side(*[80] * 6))
    given = with_improver(shares(ahead, 2), ahead, True)
    assert given.decomposition == 1.0 and given.improver > 0 and given.improver + given.highs <= 1.0


def test_the_improver_waits_for_an_incumbent_and_leaves_highs_to_finish():
    alone = Shares(0.0, 1.0, is_behind=True)
    assert with_improver(alone, standing(side(), side(*[80] * 6)), True).improver > 0
    assert with_improver(alone, standing(side(), side(*[80] * 6), math.inf), True) == alone
    assert with_improver(alone, standing(side(), side(70, 80, 85, 90, 95, 99)), True) == alone


def test_the_improver_reaches_the_optimum_from_the_worst_solution():
    random, clock = np.random.default_rng(1), Clock(60)
    weights = csr_array(random.integers(1, 9, (3, 12)).astype(float))
    zeros, ones, room = np.zeros(12), np.ones(12), np.full(3, 25.0)
    values = -random.integers(1, 30, 12).astype(float)
    problem = Problem(values, weights, np.full(3, -np.inf), room, zeros, ones, ones > 0, 0.0)
    best = oracle(problem)

    class UntilOptimal(Listener):
        def solution(self, x):
            if problem.objective(x) <= best + 1e-6:
                clock.stop()

    presolved, _ = prepare(Reduced.untouched(problem), Settings(), clock)
    progress = Progress(presolved, Settings(), clock, UntilOptimal())
    progress.offer(zeros, "start")
    in_worker(Improver(progress, clock).run)
    assert problem.objective(presolved.users_values(progress.x)) == pytest.approx(best)
    assert progress.bound == -math.inf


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

    def after_the_failure(self, solve=highs_side.HighsSide.solve):
        while not self._progress.notes and self._clock.elapsed() < 60:
            time.sleep(0.01)
        return solve(self)

    monkeypatch.setattr(tree.Tree, "search", fail)
    monkeypatch.setattr(highs_side.HighsSide, "solve", after_the_failure)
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
