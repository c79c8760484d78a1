"""Detection on bare arrays: no names, and rows and columns in random order."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.model.problem import NonlinearRows, Problem
from pyomo_dw.structure.detection import detect_split
from pyomo_dw.structure.detectors.bands import band_split
from pyomo_dw.structure.split import MASTER, SHARED, column_blocks
from tests.support.structure_models import MODELS, Rows, shuffled, use_only


def random_problem(matrix, rng):
    m, n = matrix.shape
    sense, side = rng.integers(0, 3, m), rng.integers(-3, 20, m).astype(float)
    lower, upper = np.where(sense == 0, -np.inf, side), np.where(sense == 1, np.inf, side)
    integer = rng.random(n) < rng.choice([0, 0.5, 1])
    bounds = np.zeros(n), rng.choice([1.0, 5.0], n)
    return Problem(rng.random(n), csr_array(matrix.astype(float)), lower, upper, *bounds, integer)


def assert_valid(problem, split):
    assert (split.col_block == column_blocks(problem, split.row_block)).all()
    assert set(split.row_block) - {MASTER} == set(range(split.n_blocks))


def assert_specialists_split(name, seed=0):
    rows = Rows(seed)
    blocks = MODELS[name](rows)
    problem, order, _ = shuffled(rows.problem(), seed)
    split = detect_split(problem)
    assert_valid(problem, split)
    assert split.n_blocks == blocks
    assert ((split.row_block == MASTER) == np.array(rows.linking)[order]).all()


@pytest.mark.parametrize("name", MODELS)
def test_classic_models_get_the_specialists_split(name):
    assert_specialists_split(name)


@pytest.mark.parametrize(
    ("detector", "name"),
    [
        ("row classes", "lot_sizing-3-24-0"),
        ("longest rows", "rostering-25-7"),
        ("longest columns", "two_stage-20-4-X"),
        ("column classes", "staircase-6-30-2"),
        ("small node cuts", "hidden_links-2-40-3"),
        ("communities", "hidden_links-8-40-12"),
    ],
)
def test_each_detector_finds_its_kind_of_model_alone(detector, name, monkeypatch):
    use_only(detector, monkeypatch)
    assert_specialists_split(name)


@pytest.mark.parametrize("has_weights", [True, False])
def test_a_temporal_knapsack_is_cut_into_runs_of_rows(has_weights):
    rng, times = np.random.default_rng(0), np.arange(100)[:, None]
    start, span = np.arange(200) // 2, rng.integers(3, 8, 200)
    weights = rng.integers(10, 90, 200) ** has_weights
    matrix = csr_array(((times >= start) & (times < start + span)) * weights, dtype=float)
    sides, ones = (np.full(100, -np.inf), np.full(100, 2.0 * weights.max())), np.ones(200)
    problem = Problem(-ones, matrix, *sides, 0 * ones, ones, ones > 0)
    split = band_split(problem)
    assert (split is not None) == has_weights
    if has_weights:
        assert_valid(problem, split)
        assert 8 <= split.n_blocks <= 12 and set(np.diff(split.row_block)) == {0, 1}
        assert (detect_split(problem).row_block == split.row_block).all()


@pytest.mark.parametrize("seed", range(60))
def test_small_textbook_models_are_found(seed):
    rng = np.random.default_rng(seed)

    def dense(*shape):
        return rng.integers(1, 6, shape) * rng.choice([1, 1, -1], shape)

    count, links = rng.integers(2, 4), rng.integers(0, 4)
    blocks = block_diag(*[dense(rng.integers(1, 4), rng.integers(2, 5)) for _ in range(count)])
    split = detect_split(random_problem(np.vstack([dense(links, blocks.shape[1]), blocks]), rng))
    assert split.n_blocks == count
    assert split.linking_rows.tolist() == list(range(links))


@pytest.mark.parametrize("shape", [(10, 20, 20), (50, 100, 5), (200, 400, 3), (600, 300, 4)])
def test_random_matrices_have_no_useful_structure(shape):
    (m, n, length), rng = shape, np.random.default_rng(1)
    matrix = np.zeros((m, n))
    for row in matrix:
        row[rng.choice(n, length, replace=False)] = rng.integers(1, 9, length)
    assert detect_split(random_problem(matrix, rng)) is None


@pytest.mark.parametrize("seed", range(150))
def test_any_split_found_is_valid_and_keeps_nonlinear_rows_inside(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(0, 14, 2)
    matrix = rng.integers(1, 3, shape) * (rng.random(shape) < rng.choice([0.1, 0.2, 0.4]))
    problem = random_problem(matrix, rng)
    curved = np.flatnonzero(matrix.any(axis=1) & (rng.random(len(matrix)) < seed % 2 / 4))
    if len(curved):
        problem = Problem(**{**vars(problem), "nonlinear": NonlinearRows(curved, bool)})
    split = detect_split(problem)
    assert split is not None or not len(curved)
    if split is not None:
        assert_valid(problem, split)
        assert (split.row_block[curved] >= 0).all()
        assert not matrix[curved][:, split.col_block == SHARED].any()


def test_bounds_written_as_rows_follow_their_variable():
    rows = Rows(0)
    MODELS["assignment-2-60"](rows)
    for key in list(rows.cols):
        rows.add([key], "<", 1)
    split = detect_split(rows.problem())
    assert split.n_blocks == 2
    assert (split.row_block[62:] == split.col_block).all()


def test_a_makespan_is_shared_between_machines():
    rows = Rows(0)
    for j in range(30):
        rows.add([("x", j, k) for k in range(4)], "=", 1)
    for k in range(4):
        rows.add({**{("x", j, k): p for j, p in enumerate(rows.draw(30))}, ("C",): -1}, "<", 0)
    split = detect_split(rows.problem())
    assert split.row_block[30:].tolist() == [0, 1, 2, 3]
    assert split.col_block[-1] == SHARED


def test_detection_obeys_the_clock():
    rows = Rows(0)
    MODELS["assignment-2-60"](rows)
    with pytest.raises(Stopped):
        detect_split(rows.problem(), Clock(0.0))
