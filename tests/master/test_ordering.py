import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_dw.master.ordering import without_ordering_rows
from tests.support.block_models import INF, assemble, assert_solved, oracle, run, split_of

WEIGHTS = [7, 6, 5, 4, 3, 3, 2]  # the first three exclude one another
ITEMS, BINS = len(WEIGHTS), 4
TRIANGLE = [(item, k) for item in range(ITEMS) for k in range(item + 1, BINS)]
CLIQUE = [(0, 0), (1, 1), (2, 2)]


def bins(given=(), barred=(), chain=0, closing=False, least=1, cost=1):
    """`given` and `barred` are (item, bin). A `chain` of 1 puts used bins first, and -1 last."""
    rows = [[*WEIGHTS, -10]] + [[-2] * ITEMS + [2]] * closing
    sides, bounds = ([-INF] * len(rows), [0] * len(rows)), np.outer([0, 1, 1], np.ones(ITEMS + 1))
    block = [0] * ITEMS + [cost], rows, *sides, *bounds
    unit, steps = np.eye(ITEMS + 1), chain * (np.eye(BINS) - np.eye(BINS, k=1))[: 3 * abs(chain)]
    linking = np.vstack([np.tile(unit[:-1], BINS), np.kron(steps, unit[-1:])])
    sides = [least] * ITEMS + [0] * len(steps), [1] * ITEMS + [INF] * len(steps)
    problem, labels = assemble([block] * BINS, linking, sides)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[[k * (ITEMS + 1) + item for item, k in given]] = 1
    upper[[k * (ITEMS + 1) + item for item, k in barred]] = 0
    return split_of(replace(problem, lower=lower, upper=upper), labels)


@pytest.mark.parametrize(
    "breaking",
    [
        {"given": [(3, 2)]},
        {"given": CLIQUE, "chain": 1},
        {"barred": TRIANGLE},
        {"barred": [(ITEMS - 1 - item, BINS - 1 - k) for item, k in TRIANGLE], "chain": -1},
        {"given": CLIQUE[:2], "barred": TRIANGLE, "chain": 1, "closing": True},
        {"closing": True},
    ],
)
def test_every_solution_can_be_sorted_to_meet_what_was_left_out(breaking):
    problem, split = bins(**breaking)
    freed, (ordering,) = without_ordering_rows(problem, split)
    assert not freed.lower.any() and freed.upper.all()
    homes = np.array(list(itertools.product(range(BINS), repeat=ITEMS)))
    holds = homes[:, None, :] == np.arange(BINS)[:, None]
    for packing in holds[(holds @ WEIGHTS <= 10).all(axis=1)][::7]:
        for used in (packing.any(axis=1), np.ones(BINS)):
            x = np.c_[packing, used].ravel().astype(float)
            before = problem.objective(x)
            ordering.apply(x)
            assert problem.is_feasible(x) and problem.objective(x) <= before
    assert_solved(run(problem, split), oracle(problem))


def test_the_other_bins_stay_alike_when_an_item_is_a_constant_of_the_first():
    problem, split = bins(chain=1)
    used = problem.matrix[:, [0]].toarray().ravel()
    rest = problem.restrict(np.arange(problem.n_rows), np.arange(1, problem.n_cols))
    rest = replace(rest, row_lower=rest.row_lower - used, row_upper=rest.row_upper - used)
    rest, split = split_of(rest, split.row_block)
    _, (ordering,) = without_ordering_rows(rest, split)
    assert len(ordering.cols) == BINS - 1
    assert_solved(run(rest, split), oracle(rest))


@pytest.mark.parametrize(
    "rules",
    [
        {"given": [(0, 0), (6, 1)]},  # they could share a bin
        {"given": [(4, 0), (5, 0)]},
        {"given": [(0, 1)], "chain": 1},
        {"given": [(0, 0)], "least": 0},
        {"given": [(0, 0)], "barred": [(4, 0)]},
        {"barred": [(0, 1), (1, 1)] + [(0, k) for k in (2, 3)] + [(1, k) for k in (2, 3)]},
        {"barred": TRIANGLE, "chain": -1},
        {"closing": True, "cost": -1, "least": 0},
    ],
)
def test_rules_that_rule_out_packings_stay(rules):
    problem, split = bins(**rules)
    freed, _ = without_ordering_rows(problem, split)
    assert (freed.lower == problem.lower).all() and (freed.upper == problem.upper).all()
    assert (freed.matrix != problem.matrix)[split.row_block >= 0].nnz == 0
