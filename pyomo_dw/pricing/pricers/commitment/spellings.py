"""Two common ways to write a unit that its plain rows do not show."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.sparse import vstack

from pyomo_dw.model.problem import Problem
from pyomo_dw.structure.rows import NOISE, UnitRows, entry_rows, per_row

Terms = dict[int, float]  # a row's continuous part
_ALWAYS = -1, False  # in place of a binary and its value


def with_implied_binaries(problem: Problem) -> Problem:
    """Declare binary the continuous starts and stops that can be nothing else.

    `start - stop = on - was_on` makes both whole if one of them is zero whatever the binaries are,
    as the rows of minimum times see to (Rajan and Takriti 2005).
    """
    matrix, rows = problem.matrix, UnitRows(problem)
    is_loose = ~problem.integer[matrix.indices]
    signs = np.sign(matrix.data) * np.sign(rows.scale)[entry_rows(matrix)]
    count, balance = (per_row(np.add, own * is_loose, matrix) for own in (abs(signs), signs))
    least, most = (
        rows.lower - per_row(np.add, side(signs, 0.0) * ~is_loose, matrix)
        for side in (np.maximum, np.minimum)
    )
    fits = rows.unit & (rows.lower == rows.upper) & (rows.lower == np.round(rows.lower))
    fits &= (least >= -1) & (most <= 1) & (count == 2) & (balance == 0)
    if not fits.any():
        return problem
    zero_when, integer = _zero_when(problem), problem.integer.copy()
    for start, stop in matrix.indices[is_loose & fits[entry_rows(matrix)]].reshape(-1, 2).tolist():
        either = zero_when[start] | zero_when[stop]
        is_covered = _ALWAYS in either or any((y, not value) in either for y, value in either)
        if is_covered and problem.lower[start] == problem.lower[stop] == 0:
            integer[[start, stop]] = True
    upper = np.where(integer, np.minimum(problem.upper, 1.0), problem.upper)
    return replace(problem, integer=integer, upper=upper)


def _zero_when(problem: Problem) -> dict[int, set[tuple[int, bool]]]:
    """Per variable: the values of single binaries that leave it at its lower bound."""
    matrix = vstack([problem.matrix, -problem.matrix], "csr")
    cols, a = matrix.indices, matrix.data
    least = per_row(np.add, a * np.where(a > 0, problem.lower[cols], problem.upper[cols]), matrix)
    room = np.concatenate([problem.row_upper, -problem.row_lower]) - least
    is_binary = problem.integer & (problem.lower < problem.upper)
    fills = is_binary[cols] & (np.abs(a) >= room[entry_rows(matrix)])
    found: dict[int, set[tuple[int, bool]]] = defaultdict(set)
    for j in np.flatnonzero(problem.lower == problem.upper).tolist():
        found[j].add(_ALWAYS)
    for r in np.flatnonzero(per_row(np.logical_or, fills, matrix) | (room <= 0)).tolist():
        own = slice(matrix.indptr[r], matrix.indptr[r + 1])
        values = zip(cols[own][fills[own]].tolist(), (a[own][fills[own]] > 0).tolist(), strict=True)
        causes = {_ALWAYS} if room[r] <= 0 else set(values)
        for j in cols[own][a[own] > 0].tolist():
            found[j] |= causes
    return found


def share_totals(problem: Problem, terms: dict[int, Terms]) -> dict[int, int]:
    """Per equation that makes an output from shares of distinct breakpoints: the row of their sum.

    That row is an equation or an upper limit. The share of a breakpoint at zero is in it alone.
    """
    lower, upper, totals = problem.row_lower.tolist(), problem.row_upper.tolist(), {}
    equations = defaultdict(list)
    for r, row in terms.items():
        for j in row if lower[r] == upper[r] else ():
            equations[j].append(r)
    for r, shares in terms.items():
        if len(shares) < 2 or len(set(shares.values())) > 1:
            continue
        is_positive = next(iter(shares.values())) > 0
        is_limit = lower[r] == -np.inf if is_positive else upper[r] == np.inf
        others = {e for j in shares for e in equations[j]} - {r}
        if len(others) != 1 or not (is_limit or lower[r] == upper[r]):
            continue
        row = terms[e := others.pop()]
        points = np.sort([row.get(j, 0.0) for j in shares])
        are_distinct = np.diff(points).min() > NOISE * np.abs(points).max()
        if are_distinct and len(row.keys() - shares.keys()) == 1 and e not in totals:
            totals[e] = r
    return totals
