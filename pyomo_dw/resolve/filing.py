"""What a state is filed under: the user's own rows, blocks and units, and digests of the data."""

from __future__ import annotations

import hashlib

import numpy as np

from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.search.context import Context


def users_blocks(context: Context) -> Ints:
    """Per block that presolve has left: its number in the user's split."""
    assert context.progress.split is not None
    users = context.progress.split.row_block[context.progress.presolved.rows]
    return np.unique(users[context.split.row_block >= 0])


def users_rows(context: Context) -> Ints:
    """Per linking row: its number in the user's problem, after whose rows come copies' ties."""
    presolved = context.progress.presolved
    ties = np.arange(context.form.problem.n_rows - len(presolved.rows))
    return np.append(presolved.rows, presolved.original.n_rows + ties)[context.form.linking_rows]


def price_units(context: Context) -> Floats:
    """Per linking row: the user's price for a scaled price of one."""
    scaling = context.progress.presolved.scaling
    rows = np.append(scaling.rows, np.ones(context.form.problem.n_rows - len(scaling.rows)))
    return rows[context.form.linking_rows] / scaling.cost


def block_digests(context: Context) -> list[Ints]:
    digests = []
    for block in context.form.blocks:
        p, matrix = block.problem, block.problem.matrix
        sides = p.row_lower, p.row_upper, p.lower, p.upper
        digests.append(np.array([_digest(pattern(p), matrix.data, p.integer, *sides)]))
    return digests


def bound_keys(context: Context, digests: list[Ints], reduced: Floats) -> list[int]:
    span = context.form.root.layout.span
    return [_digest(digest, reduced[span(g)] + 0.0) for g, digest in enumerate(digests)]


def pattern(problem: Problem) -> Ints:
    arrays = np.array(problem.matrix.shape), problem.matrix.indptr, problem.matrix.indices
    return np.array([_digest(*(array.astype(np.int64) for array in arrays))])


def _digest(*arrays: np.ndarray) -> int:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return int.from_bytes(digest.digest()[:8], "little", signed=True)
