"""Take from an earlier state whatever fits a new problem."""

from __future__ import annotations

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.resolve.filing import (
    block_digests,
    bound_keys,
    pattern,
    price_units,
    users_blocks,
    users_rows,
)
from pyomo_dw.resolve.state import State
from pyomo_dw.search.context import Context
from pyomo_dw.search.starts import add_checked
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks

_MOST_CHANGED = 0.1  # the share of rows that may come or go before the split is sought anew


class Recollection:
    """An earlier state, seen from a new problem. `rows` and `cols` are old positions, or -1."""

    def __init__(
        self, state: State, problem: Problem, rows: Ints, cols: Ints, reuse_split: bool
    ) -> None:
        self._state, self._problem, self._rows, self._cols = state, problem, rows, cols
        self._reuse_split = reuse_split

    def incumbent(self) -> Floats | None:
        old = self._state.incumbent
        return np.append(old, np.nan)[self._cols] if len(old) else None

    def split(self) -> Split | None:
        """The old split if it still fits; a new row joins the block it lies in, or links."""
        state, problem, known = self._state, self._problem, self._rows >= 0
        changed = max(problem.n_rows, len(state.row_block)) - known.sum()
        if not (self._reuse_split and len(state.row_block)) or problem.nonlinear is not None:
            return None
        if changed > max(2, _MOST_CHANGED * problem.n_rows):
            return None
        row_block = np.append(state.row_block, MASTER)[self._rows]
        col_block = column_blocks(problem, row_block)
        if (col_block == SHARED).any() and not np.array_equal(state.pattern, pattern(problem)):
            return None
        for row in np.flatnonzero(~known):
            touched = np.unique(col_block[problem.matrix[[row]].indices])
            row_block[row] = touched[0] if len(touched) == 1 else MASTER
        row_block = np.unique(np.append(row_block, MASTER), return_inverse=True)[1][:-1] - 1
        return Split(row_block, column_blocks(problem, row_block))

    def restore(self, context: Context) -> None:
        """Give the root the columns that still fit, and the best prices with their bounds."""
        if len(self._state.row_block) and self._problem.nonlinear is None:
            self._restore_columns(context)
            self._restore_prices(context)

    def _restore_columns(self, context: Context) -> None:
        state, form = self._state, context.form
        assert context.progress.split is not None
        known = self._rows >= 0
        pairs = state.row_block[self._rows[known]], context.progress.split.row_block[known]
        successor = {old: new for old, new in zip(*pairs, strict=True) if old >= 0 and new >= 0}
        presolved = context.progress.presolved
        blocks = {block: k for k, block in enumerate(users_blocks(context).tolist())}
        resting = np.clip(0.0, presolved.problem.lower, presolved.problem.upper)
        columns, points = state.columns, []
        for old, new in successor.items():
            context.clock.check()
            if new not in blocks:
                continue
            group, cols = form.places[blocks[new]]
            mine, there = columns[state.column_block == old], self._cols[presolved.cols[cols]]
            values = mine[:, np.maximum(there, 0)].toarray() / presolved.scaling.cols[cols]
            values[:, there < 0] = resting[cols[there < 0]]
            points += [(group, x) for x in values]
        add_checked(context, points)

    def _restore_prices(self, context: Context) -> None:
        state, form, rows = self._state, context.form, context.master.rows
        ties = state.shape[0] + np.arange(form.problem.n_rows - context.progress.problem.n_rows)
        place = {row: k for k, row in enumerate(state.priced_rows.tolist())}
        where = [
            place.get(row, -1) for row in np.append(self._rows, ties)[users_rows(context)].tolist()
        ]
        if -1 in where and where.count(-1) > max(2, _MOST_CHANGED * len(where)):
            return
        proved = dict(zip(state.bound_keys.tolist(), state.bound_values.tolist(), strict=True))
        digests, certificates = block_digests(context), []
        for stored in state.prices:
            context.clock.check()
            prices = rows.clip(np.append(stored, 0.0)[where] / price_units(context))
            reduced = rows.reduced_costs(prices)
            bounds = np.array(
                [proved.get(key, -np.inf) for key in bound_keys(context, digests, reduced)]
            )
            certificates.append(
                Certificate(prices, bounds, rows.bound(prices, reduced, bounds, form.root))
            )
        if certificates:
            context.generation.root_certificates.extend(reversed(certificates))
            context.centre = max(certificates, key=lambda certificate: certificate.value)
            context.raise_root_bound(context.centre.value)
