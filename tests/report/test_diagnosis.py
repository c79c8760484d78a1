import math
from dataclasses import replace

import numpy as np
import pytest

from pyomo_dw.clock import Clock
from pyomo_dw.report.diagnosis import diagnose
from pyomo_dw.structure.split import Split, column_blocks
from tests.support.block_models import assemble, oracle, random_problem

INF = math.inf


def block(at_least=0, at_most=4, weight=1):
    """One integer from 0 to 9, with at_least <= weight * x <= at_most."""
    return [0], np.array([[weight]]), [at_least], [at_most], [0], [9], [True]


def build(blocks, linking, lower, upper):
    problem, labels = assemble(blocks, np.array(linking), (lower, upper))
    return problem, Split(labels, column_blocks(problem, labels))


def test_blocks_that_are_infeasible_by_themselves():
    blocks = [block(), block(10, 12), block(1), block(3, 3, weight=2)]  # the last by parity alone
    found = diagnose(*build(blocks, [[1, 1, 1, 1]], [99], [INF]), Clock())
    assert found.blocks.tolist() == [1, 3]
    assert not len(found.rows)


def test_a_few_among_many_blocks_and_one_without_entries():
    blocks = [block(3, 3, weight=2) if k in (7, 450) else block(1) for k in range(500)]
    blocks[300] = block(1, weight=0)
    found = diagnose(*build(blocks, [[1] * 500], [0], [INF]), Clock())
    assert found.blocks.tolist() == [7, 300, 450]


@pytest.mark.parametrize("scale", [1, 1e-6, 1e9])
def test_linking_rows_and_amounts_in_their_own_units(scale):
    linking = scale * np.array([[1, 1, 0], [1, -1, 0], [0, 0, 1]])
    lower, upper = scale * np.array([[11, -1, -INF], [INF, 1, 1]])
    found = diagnose(*build([block(), block(), block(2)], linking, lower, upper), Clock())
    assert (found.rows.tolist(), found.is_least) == ([3, 5], True)
    assert found.amounts / scale == pytest.approx([-3, 1])


def test_integrality_counts():
    found = diagnose(*build([block(), block()], [[2, 2]], [4.5], [4.5]), Clock())
    assert (found.rows.tolist(), found.amounts.tolist()) == ([2], [-0.5])


def test_without_a_split_any_row_may_be_named():
    problem, _ = build([block(10, 12), block()], [[1, 1]], [0], [INF])
    found = diagnose(problem, None, Clock())
    assert (found.rows.tolist(), found.amounts.tolist(), found.is_least) == ([0], [-1], True)


def test_crossed_bounds():
    problem, split = build([block(), block(3, 2)], [[1, 1]], [0], [INF])
    no_integer = replace(problem, lower=np.array([0.2, 0]), upper=np.array([0.8, 9]))
    found = diagnose(no_integer, split, Clock())
    assert (found.crossed_cols.tolist(), found.crossed_rows.tolist()) == ([0], [1])


def test_blocks_that_disagree_on_a_linking_variable():
    both = [0, 0], np.array([[1, 0], [1, 1]]), [5, 0], [9, 2], [0, 0], [9, 9], [True, True]
    problem, _ = assemble([both], np.zeros((0, 2)), ([], []))
    labels = np.array([0, 1])
    found = diagnose(problem, Split(labels, column_blocks(problem, labels)), Clock())
    assert found.disputed_cols.tolist() == [0]
    assert not len(found.blocks)


def test_nothing_is_claimed_without_time():
    found = diagnose(*build([block(10, 12), block()], [[1, 1]], [99], [INF]), Clock(0))
    assert not (len(found.blocks) or len(found.rows) or found.is_least)


def test_moving_the_named_sides_by_the_amounts_is_enough_and_needed():
    checked = 0
    for kind, seed in [(kind, seed) for kind in ("parity", "identical") for seed in range(14)]:
        problem, split = random_problem(kind, seed)
        problem = replace(problem, cost=0 * problem.cost)
        if oracle(problem) < INF:
            continue
        found = diagnose(problem, split, Clock())
        assert len(found.rows) and (split.row_block[found.rows] < 0).all()
        for share in (1.0, 0.9) if found.is_least else (1.0,):
            lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
            lower[found.rows] += share * found.amounts.clip(max=0)
            upper[found.rows] += share * found.amounts.clip(min=0)
            moved = replace(problem, row_lower=lower, row_upper=upper)
            assert (oracle(moved) < INF) == (share == 1.0)
        checked += 1
    assert checked >= 5
