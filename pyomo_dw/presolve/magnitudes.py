"""How large each continuous variable is likely to be, in whatever unit the model measures it.

The evidence is the quantities in the rows: demands, durations, capacities. Equilibrating the
matrix, as LP solvers do, would take a big M for a unit and hide the real quantities inside the
tolerances. So an M counts only where there is nothing else to go by.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Problem
from pyomo_dw.presolve.entries import NOISE, Entries

_WORK = 1e7  # entries visited while sizes pass from row to row
_LEAST_WAVES = 4


def magnitudes(problem: Problem) -> Floats:
    """Per column: a typical absolute value; 1 for an integer, and where nothing tells."""
    continuous = np.flatnonzero(~problem.integer)
    sizes = np.ones(problem.n_cols)
    if not len(continuous):
        return sizes
    terms = Entries(problem.matrix[:, continuous])
    rows = np.flatnonzero(terms.lengths)
    terms = Entries(terms.matrix[rows])
    quantity, is_needed, is_switch = _quantities(problem, rows)
    evidence = _Evidence(terms)

    bound = np.maximum(np.abs(problem.lower), np.abs(problem.upper))[continuous]
    bound = np.log10(np.where(bound > 0, bound, np.inf))
    # In a row with one variable, even an M is a bound.
    is_limit = ~is_needed & (~is_switch | (terms.lengths == 1))
    ceiling = np.minimum(bound, evidence.least(np.where(is_limit, quantity, np.inf)))
    floor = np.maximum(problem.lower, -problem.upper)[continuous]
    needs = evidence.mean(np.where(is_needed, quantity, np.inf))
    needs = np.where(floor > 0, np.fmin(needs, np.log10(np.where(floor > 0, floor, 1.0))), needs)
    limits = np.minimum(bound, evidence.least(np.where(is_switch, np.inf, quantity)))

    logs = np.full(len(continuous), np.inf)
    for seeds in (needs, limits, evidence.least(quantity)):
        fresh = np.isinf(logs) & np.isfinite(seeds)
        if fresh.any():
            logs[fresh] = np.minimum(seeds, ceiling)[fresh]
            evidence.spread(logs, ceiling)
    sizes[continuous] = 10.0 ** np.where(np.isfinite(logs), logs, 0.0)
    return sizes


def _quantities(problem: Problem, rows: np.ndarray) -> tuple[Floats, Bools, Bools]:
    """Per row: the logarithm of the least amount that it speaks of, or infinity.

    Also whether the continuous terms may need to reach it, and whether it is only a switch's M.
    """
    switches = Entries(problem.matrix[rows][:, np.flatnonzero(problem.integer)])
    lower, upper = problem.row_lower[rows], problem.row_upper[rows]
    highest = lower - switches.sum(np.minimum(switches.a, 0.0))
    lowest = upper - switches.sum(np.maximum(switches.a, 0.0))
    largest = switches.max(switches.size)
    amounts = np.abs([lower, upper, highest, lowest])
    amounts[amounts <= 0.01 * NOISE * largest] = np.inf
    amount = amounts.min(axis=0)
    # A side of M itself is what is left of `x <= M (1 - z)`.
    is_switch = (amount >= largest) & (largest > 0) & (np.isinf(amount) | (amount == largest))
    amount[is_switch] = largest[is_switch]
    is_needed = ((highest > NOISE * largest) | (lowest < -NOISE * largest)) & np.isfinite(amount)
    return np.log10(amount), is_needed, is_switch & ~is_needed


class _Evidence:
    """What amounts in the rows say of the columns. All are logarithms, infinite if unknown."""

    def __init__(self, terms: Entries) -> None:
        self._logs = terms.with_values(np.log10(terms.size))
        self._pattern = terms.with_values(np.ones(len(terms.a)))
        self._terms = terms

    def mean(self, amounts: Floats) -> Floats:
        return _mean(self._pattern.T, self._logs.T, amounts, -1.0)

    def least(self, amounts: Floats) -> Floats:
        least = np.full(self._logs.shape[1], np.inf)
        np.minimum.at(least, self._terms.col, self._terms.spread(amounts) - self._logs.data)
        return least

    def spread(self, logs: Floats, ceiling: Floats) -> None:
        """Give a column without a size that of the terms it shares a row with."""
        for _ in range(max(_LEAST_WAVES, int(_WORK / (self._logs.nnz + 2000)))):
            if np.isfinite(logs).all():
                return
            found = self.mean(_mean(self._pattern, self._logs, logs, 1.0))
            fresh = np.isinf(logs) & np.isfinite(found)
            if not fresh.any():
                return
            logs[fresh] = np.minimum(found, ceiling)[fresh]


def _mean(pattern: csr_array, logs: csr_array, values: Floats, sign: float) -> Floats:
    """Per row of the pattern: the mean of `value + sign * log` over the known values."""
    known = np.isfinite(values)
    counts = pattern @ known.astype(float)
    totals = pattern @ np.where(known, values, 0.0) + sign * (logs @ known.astype(float))
    return np.where(counts > 0, totals / np.maximum(counts, 1.0), np.inf)
