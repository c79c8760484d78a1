"""Binaries that switch other variables off, as a site does its deliveries or a set-up its lot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import Entries


class Gates(NamedTuple):
    gate: Ints  # per column: the column of a binary without which it is zero, or -1
    upper: Floats  # per column: finite behind a gate
    is_gate: Bools  # per row: whether it says `sum(a * x) <= capacity * binary`, with a, x >= 0
    is_spare: Bools  # per row: whether it says no more than `x <= upper * gate`


def find_gates(problem: Problem, may_open: Bools) -> Gates:
    """The gates among the binaries that `may_open` marks, over the columns that it does not."""
    entries, gate = Entries(problem.matrix), np.full(problem.n_cols, -1)
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    sign = 1.0 * ((problem.row_upper == 0) & (problem.row_lower == -np.inf))
    sign -= (problem.row_lower == 0) & (problem.row_upper == np.inf)
    a, col = entries.a * entries.spread(sign), entries.col
    opens = (a < 0) & (may_open & is_binary)[col]
    uses = (a > 0) & (~may_open & (problem.lower == 0))[col]
    is_gate = (entries.sum(opens) == 1) & (entries.sum(uses) == entries.lengths - 1)
    uses &= entries.spread(is_gate)
    binary, row = entries.sum(opens * col).astype(int), entries.row[uses]
    gate[col[uses]], upper = binary[row], problem.upper.copy()
    np.minimum.at(upper, col[uses], entries.sum(-a * opens)[row] / a[uses])
    is_own = entries.any(uses & (gate[col] == entries.spread(binary)))
    return Gates(gate, upper, is_gate, is_own & (entries.lengths == 2))
