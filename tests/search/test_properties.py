"""Every method against SCIP on random block models. PYOMO_DW_SEEDS sets the seeds per kind."""

import os

import pytest

from pyomo_dw.search.result import Status
from pyomo_dw.search.settings import FAST_PATHS
from tests.support.block_models import (
    KINDS,
    assert_solved,
    assert_sound,
    oracle,
    random_problem,
    run,
)

SEEDS = range(int(os.environ.get("PYOMO_DW_SEEDS", "8")))
# Besides all on: all off, those off that spare the plain tree its work, and each off by itself.
SWITCHES = [
    FAST_PATHS,
    ("heuristics", "enumeration", "lagrangian_tree", "dense_tree"),
    *([name] for name in FAST_PATHS),
]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_branch_and_price_is_exact(kind, seed):
    problem, split = random_problem(kind, seed)
    optimum = oracle(problem)
    # Every kind meets the first two. The others go round the kinds, so that each has its turns.
    turn = list(KINDS).index(kind) * (len(SEEDS) - 2) + seed - 2
    for off in ((), SWITCHES[seed if seed < 2 else 2 + turn % len(FAST_PATHS)]):
        # Symmetry that is left in makes the tree explode, so that search need not finish.
        limit = 100 if "aggregation" in off or kind == "ordered" else None
        result = run(problem, split, disable=frozenset(off), node_limit=limit, threads=1 + seed % 2)
        assert result.method == "branch_and_price"
        assert_sound(result, problem, optimum)
        if limit is None or result.status is not Status.NODE_LIMIT:
            assert_solved(result, optimum)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["price_and_branch", "lagrangian", "monolithic", "auto"])
def test_other_methods_claim_only_what_is_true(method, kind, seed):
    problem, split = random_problem(kind, seed)
    optimum = oracle(problem)
    result = run(problem, split, method, threads=2)
    assert_sound(result, problem, optimum)
    assert result.method == method or method == "auto"
    if method in ("monolithic", "auto") or (method == "price_and_branch" and kind.endswith("lp")):
        assert_solved(result, optimum)
    elif result.status is Status.UNPROVED:
        assert result.bound < result.objective
    else:
        assert_solved(result, optimum)


def test_subgradient_steps_on_an_infeasible_model_end_in_a_proof():
    problem, split = random_problem("mixed", 9)
    result = run(problem, split, "lagrangian")
    assert result.status is Status.INFEASIBLE and result.method == "lagrangian"
    assert_solved(result, oracle(problem))
