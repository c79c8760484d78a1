"""The dense master's arrays, in the sizes that a model needs."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_dw.model.problem import Floats
from pyomo_dw.search.dense_tree.model import Model
from pyomo_dw.search.dense_tree.state import FIELDS, IDLE_COLUMNS, Dense

_SPARE_ROWS = 400  # room in the LP for cuts, counts and lazy rows
_FIRST_POINTS = 2_048


def empty_arrays(model: Model, now: Any, core_rows: int) -> Dense:
    """With an empty table of rows."""
    width, n_groups = len(model.cost), len(model.members)
    rows = core_rows + _SPARE_ROWS
    columns = (IDLE_COLUMNS + 1) * rows + 2 * n_groups + 16
    padded = (rows + 16) // 16 * 16 + 8  # an odd number of cache lines
    table, n_points = np.zeros((5, width)), _FIRST_POINTS + model.first_block
    table[0], table[1], table[3:] = model.lower, model.upper, -np.inf
    nothing, no_index = np.zeros(0), np.zeros(0, dtype=np.int64)
    return Dense(
        now=now,
        start=model.start.astype(np.int64),
        members=model.members,
        first_binary=np.searchsorted(model.binaries, model.start).astype(np.int64),
        binaries=model.binaries.astype(np.uint32),
        cost=model.cost,
        reduced=model.cost.copy(),
        table=table,
        optima=np.zeros(n_groups),
        is_short=np.zeros(n_groups, dtype=bool),
        totals=np.zeros(width),
        first=no_index,
        index=no_index,
        entries=nothing,
        low=nothing,
        high=nothing,
        activity=nothing,
        trial=nothing,
        centre=nothing,
        place=no_index,
        is_active=np.zeros(0, dtype=bool),
        points=np.empty((n_points, np.diff(model.start).max())),
        owner=np.zeros(n_points, dtype=np.int64),
        unused=np.zeros(n_points, dtype=np.int64),
        active=np.zeros(rows, dtype=np.int64),
        tableau=_aligned(columns, padded),
        basic=np.zeros((rows, FIELDS)),
        nonbasic=np.zeros((columns, FIELDS)),
        scratch=np.zeros((2, padded)),
        packed=np.zeros((rows + columns, 3)),
    )


def _aligned(rows: int, width: int) -> Floats:
    """Zeros that begin on a cache line, which makes pivots a third quicker."""
    cells = np.zeros(rows * width + 8)
    return cells[-cells.ctypes.data % 64 // 8 :][: rows * width].reshape(rows, width)
