"""The first stage as the scenarios see it: a few *tenders*, such as the capacity built so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array

from pyomo_dw.model.problem import Bools, Problem
from pyomo_dw.presolve.entries import Entries

_MOST_TENDERS = 12  # each is a dimension to branch in
_MOST_ENTRIES = 1e7  # of the dense table in which equal tenders are found


def with_tenders(problem: Problem, is_first: Bools, in_scenario: Bools) -> Problem | None:
    """The problem with a new column for each tender, and a new row that defines it.

    Each scenario row then holds at most one tender and no other first-stage variable, and more of
    the tender only loosens it. None unless they are few, and only binaries draw on them.
    """
    entries, (m, n) = Entries(problem.matrix), problem.matrix.shape
    draws = in_scenario & entries.any(is_first[entries.col])
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    is_one_sided = np.isinf(problem.row_lower) != np.isinf(problem.row_upper)
    is_odd = ~is_one_sided | entries.any(~(is_first | is_binary)[entries.col])
    rows, cols = np.flatnonzero(draws), np.flatnonzero(is_first)
    if is_odd[rows].any() or len(rows) * len(cols) > _MOST_ENTRIES:
        return None
    supply = problem.matrix[rows][:, cols].toarray()
    factor = np.abs(supply).max(axis=1) * np.where(np.isinf(problem.row_upper[rows]), 1.0, -1.0)
    supply /= factor[:, None]
    _, first, tender = np.unique(supply.round(14) + 0.0, True, True, axis=0)
    if (count := len(first)) > _MOST_TENDERS:
        return None
    definitions = np.zeros((count, n))
    definitions[:, cols] = supply[first]
    rest = entries.with_values(entries.a * ~(entries.spread(draws) & is_first[entries.col]))
    rest.eliminate_zeros()
    drawn = csr_array((factor, (rows, tender.ravel())), (m, count))
    matrix = block_array([[rest, drawn], [csr_array(definitions), -eye_array(count)]], format="csr")
    zeros, endless = np.zeros(count), np.full(count, np.inf)
    return replace(
        problem,
        cost=np.append(problem.cost, zeros),
        matrix=matrix.sorted_indices(),
        row_lower=np.append(problem.row_lower, zeros),
        row_upper=np.append(problem.row_upper, zeros),
        lower=np.append(problem.lower, -endless),
        upper=np.append(problem.upper, endless),
        integer=np.append(problem.integer, zeros > 0),
    )
