"""Identical blocks, and copies of linking variables."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from pyomo_dw.model.problem import NonlinearRows, Problem
from pyomo_dw.structure.copies import copy_linking_variables
from pyomo_dw.structure.identical import identical_groups
from pyomo_dw.structure.split import MASTER, SHARED, Split


def assemble(blocks, linking, rng, nonlinear=False):
    """Blocks under shared linking coefficients; rows and columns shuffled, some rows negated."""
    matrix = np.vstack([block_diag(*blocks), np.tile(linking, len(blocks))])
    labels = np.arange(len(blocks))
    row_block = np.r_[np.repeat(labels, [len(b) for b in blocks]), [MASTER] * len(linking)]
    col_block = np.repeat(labels, linking.shape[1])
    rows, cols = rng.permutation(len(row_block)), rng.permutation(len(col_block))
    sign = rng.choice([-1.0, 1.0], len(rows))
    ones = np.ones(len(cols))
    problem = Problem(
        ones,
        csr_array(sign[:, None] * matrix[rows][:, cols]),
        np.where(sign > 0, -np.inf, -1.0),
        np.where(sign > 0, 1.0, np.inf),
        0 * ones,
        ones,
        ones > 0,
        nonlinear=NonlinearRows(np.flatnonzero(row_block[rows] == 0), bool) if nonlinear else None,
    )
    return problem, Split(row_block[rows], col_block[cols])


def cycles(*lengths):
    return block_diag(*[np.eye(n) + np.roll(np.eye(n), 1, axis=1) for n in lengths])


def members(problem, split):
    """The groups' blocks, after checking each alignment densely."""
    dense = problem.matrix.toarray() * np.where(np.isinf(problem.row_upper), -1, 1)[:, None]
    groups = identical_groups(problem, split)
    for blocks, cols in groups:
        assert (np.diff(cols[0]) > 0).all()
        assert (split.col_block[cols] == blocks[:, None]).all()
        views = [
            (dense[split.linking_rows][:, c].tolist(), sorted(dense[rows][:, c].tolist()))
            for rows, c in zip([split.row_block == b for b in blocks], cols, strict=True)
        ]
        assert all(view == views[0] for view in views)
    return [group.blocks.tolist() for group in groups]


@pytest.mark.parametrize("seed", range(30))
def test_shuffled_copies_are_grouped_and_near_copies_are_not(seed):
    rng = np.random.default_rng(seed)
    block = rng.integers(0, 3, (4, 6)).astype(float)
    near = block.copy()
    near[0, 0] += 1e-12
    linking = rng.integers(0, 2, (seed % 3, 6))
    assert members(*assemble([block, near, block, near, block], linking, rng)) == [
        [0, 2, 4],
        [1, 3],
    ]


def test_symmetric_blocks_are_aligned_and_lookalikes_kept_apart():
    blocks = [cycles(12), cycles(6, 6), cycles(12), cycles(6, 6)]
    problem, split = assemble(blocks, np.ones((1, 12)), np.random.default_rng(0))
    assert members(problem, split) == [[0, 2], [1, 3]]


@pytest.mark.parametrize("field", ["cost", "lower", "upper", "integer"])
def test_one_different_column_separates_a_block(field):
    problem, split = assemble([cycles(4)] * 3, np.ones((1, 4)), np.random.default_rng(0))
    changed = getattr(problem, field).copy()
    changed[split.block_cols()[1][0]] = field == "lower"
    assert members(Problem(**{**vars(problem), field: changed}), split) == [[0, 2], [1]]


def test_nonlinear_blocks_stay_alone():
    problem, split = assemble([cycles(4)] * 3, np.ones((1, 4)), np.random.default_rng(0), True)
    assert members(problem, split) == [[0], [1, 2]]


def test_copies_are_tied_to_their_original():
    matrix = csr_array([[2.0, 1, 0, 0], [3, 0, 1, 0], [4, 0, 0, 1], [1, 1, 1, 1]])
    ones = np.ones(4)
    nonlinear = NonlinearRows(np.array([0]), lambda x: len(x) == 4)
    problem = Problem(ones, matrix, 0 * ones, 9 * ones, -ones, ones, ones > 0, 5.0, nonlinear)
    split = Split(np.array([0, 1, 2, MASTER]), np.array([SHARED, 0, 1, 2]))
    copied, new_split, source = copy_linking_variables(problem, split)
    assert source.tolist() == [0, 1, 2, 3, 0, 0]
    assert new_split.col_block.tolist() == [0, 0, 1, 2, 1, 2]
    assert new_split.linking_rows.tolist() == [3, 4, 5]
    assert (copied.matrix @ ones[source]).tolist() == [3, 4, 5, 4, 0, 0]
    assert copied.matrix.toarray()[1].tolist() == [0, 0, 1, 0, 3, 0]
    assert copied.objective(ones[source]) == problem.objective(ones)
    assert copied.is_feasible(ones[source])
    assert not copied.is_feasible(np.array([1.0, 1, 1, 1, 0, 1]))
    assert copy_linking_variables(copied, new_split)[0] is copied
