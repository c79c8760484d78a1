"""The dense tree against SCIP, on lot sizing and on fleets of on/off units."""

import itertools

import numpy as np
import pytest

from pyomo_dw.clock import Stopped
from pyomo_dw.search.dense_tree.master import Master
from pyomo_dw.search.dense_tree.search import Search
from pyomo_dw.search.result import Status
from tests.support.block_models import (
    INF,
    assemble,
    assert_solved,
    assert_sound,
    oracle,
    run,
    split_of,
)
from tests.support.unit_models import SPELLINGS, draft, fleet


def items(rng, count=4, periods=6, copies=1, whole=False):
    """Items that share a machine with set-up times. Some limit their lots or their stock."""
    eye, zeros, blocks, uses = np.eye(periods), np.zeros(periods), [], []
    for _ in range(count):
        demand, most = rng.integers(0, 9, periods), rng.choice([11.5, 100])
        matrix = np.block(
            [[eye, np.eye(periods, k=-1) - eye, 0 * eye], [eye, 0 * eye, -most * eye]]
        )
        cost = np.repeat([0, rng.integers(1, 4), rng.integers(10, 40)], periods)
        upper = np.repeat([INF, rng.choice([INF, 9]), 1], periods)
        sides = np.r_[demand, zeros - INF], np.r_[demand, zeros]
        blocks.append((cost, matrix, *sides, 0 * cost, upper, (upper == 1) | whole))
        uses.append(np.c_[eye, 0 * eye, rng.integers(1, 4) * eye])
    capacity = zeros + 7.5 * count * copies
    return assemble(blocks * copies, np.hstack(uses * copies), (zeros - INF, capacity))


@pytest.fixture
def endings(monkeypatch):
    """What each dense tree of the test returned."""
    found, search = [], Search.start
    monkeypatch.setattr(Search, "start", lambda self: found.append(search(self)) or found[-1])
    return found


def check(model, endings, **settings):
    """Returns whether the dense tree finished by itself."""
    problem, labels = model
    result, best = run(*split_of(problem, labels), time_limit=300, **settings), oracle(problem)
    assert_solved(result, best)
    assert result.method == "branch_and_price"
    return bool(endings) and endings.pop() is not None


@pytest.mark.parametrize("disable", ["", "heuristics fixing probing cuts"])
def test_lot_sizing(disable, endings):
    rng, disable = np.random.default_rng(0), frozenset(disable.split())
    assert sum(check(items(rng), endings, disable=disable) for _ in range(6)) >= 3


def test_lots_in_whole_numbers(endings):
    rng = np.random.default_rng(0)
    assert sum(check(items(rng, whole=True), endings) for _ in range(4)) >= 2


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_units(spelling, endings):
    rng = np.random.default_rng(1)
    assert sum(check(fleet(rng, spelling), endings) for _ in range(4)) >= 2


def test_identical_blocks_are_branched_on_together(endings):
    rng = np.random.default_rng(2)
    models = [items(rng, 2, 5, copies=2) for _ in range(3)]
    models += [fleet(rng, "three binaries", 2, 5, copies=2) for _ in range(3)]
    assert sum(check(model, endings) for model in models) >= 2


@pytest.mark.parametrize("many", [150, 0])
def test_other_blocks_and_integers_stay_in_the_master(many, endings, monkeypatch):
    monkeypatch.setattr("pyomo_dw.search.dense_tree.model._MANY_INEQUALITIES", many)
    rng = np.random.default_rng(3)
    assert all(check(fleet(rng, "three binaries", 3, 5, stores=k), endings) for k in (1, 2))


def test_without_a_solution_it_takes_turns_with_the_general_tree(endings, monkeypatch):
    monkeypatch.setattr("pyomo_dw.search.dense_tree.search._PATIENCE", 0.0)
    monkeypatch.setattr("pyomo_dw.search.dense_tree.search._REPORT_WORK", 0.0)
    turns, take_turn = [], Search.take_turn
    monkeypatch.setattr(Search, "take_turn", lambda *given: turns.append(1) or take_turn(*given))
    rng = np.random.default_rng(0)
    for _ in range(3):
        check(items(rng), endings, disable=frozenset({"heuristics", "cuts"}))
    assert turns


def test_units_whose_energy_limits_bind_are_left_to_the_general_tree(endings):
    rng, blocks, outputs = np.random.default_rng(0), [], []
    for _ in range(3):
        unit, (output, _) = draft(rng, 5, "one binary")
        cost, matrix, low, high, *rest = unit.block()
        rows = np.vstack([matrix, output.sum(axis=0)]), np.r_[low, 11.5], np.r_[high, INF]
        blocks.append((cost, *rows, *rest))
        outputs.append(output)
    problem, labels = assemble(blocks, np.hstack(outputs), ([-INF] * 5, [15] * 5))
    assert_solved(run(*split_of(problem, labels), time_limit=300), oracle(problem))
    assert endings == [None]


def test_depth_first_once_memory_is_short(endings, monkeypatch):
    monkeypatch.setattr("pyomo_dw.search.dense_tree.master._MOST_BYTES", 0)
    monkeypatch.setattr("pyomo_dw.search.dense_tree.allocation._FIRST_POINTS", 8)
    rng = np.random.default_rng(0)
    assert sum(check(items(rng), endings) for _ in range(4)) >= 2


def test_a_stop_inside_any_node_leaves_a_valid_bound(monkeypatch):
    rng = np.random.default_rng(0)
    problem, labels = [items(rng) for _ in range(2)][1]
    best, solve, statuses = oracle(problem), Master.solve, set()

    def counted(*arguments):
        if next(calls) == 0:
            raise Stopped
        return solve(*arguments)

    monkeypatch.setattr(Master, "solve", counted)
    for last in range(2, 14):
        calls = itertools.count(-last)
        disable = frozenset({"heuristics", "probing", "cuts"})
        result = run(*split_of(problem, labels), time_limit=300, disable=disable)
        assert_sound(result, problem, best)
        statuses.add(result.status)
    assert Status.TIME_LIMIT in statuses


def test_cuts_on_the_units_capacities_raise_the_root():
    rng, gains = np.random.default_rng(1), []
    for spelling in SPELLINGS:
        problem, labels = fleet(rng, spelling, units=5)
        best, bounds = oracle(problem), []
        for disable in ({"heuristics"}, {"heuristics", "cuts"}):
            settings = {"node_limit": 1, "disable": frozenset(disable), "time_limit": 300}
            result = run(*split_of(problem, labels), **settings)
            assert_sound(result, problem, best)
            bounds.append(result.bound)
        gains += [bounds[0] - bounds[1]] if best < INF else []
    assert max(gains) > 0.1
