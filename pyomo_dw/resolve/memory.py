"""Re-solving: carry over from the last solve whatever is still true.

Matching old rows and columns to new ones is only a guess, and nothing rests on it. The split, the
incumbent and the columns are checked against the new problem. A pricing bound is filed under a
digest of its block's data and costs, so it is found only where it still holds.
"""

from __future__ import annotations

import hashlib
import math
import os
import time
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.errors import InputError
from pyomo_dw.master.dual_bound import Certificate, MasterRows
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.resolve import state as states
from pyomo_dw.resolve.pricers import KeptPricers
from pyomo_dw.resolve.state import Names, State
from pyomo_dw.search.context import Context
from pyomo_dw.search.preparation import reduction
from pyomo_dw.search.progress import Progress
from pyomo_dw.search.settings import Settings
from pyomo_dw.search.starts import add_checked
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks

_COLUMNS_PER_ROW = 6  # of the master; the most promising are kept
_MOST_BOUNDS = 20_000
_MOST_CHANGED = 0.1  # the share of rows that may come or go before the split is sought anew
_CHECKPOINT_INTERVAL = 5.0  # seconds


class Memory:
    def __init__(self) -> None:
        self.checkpoint: str | os.PathLike | None = None  # kept up to date during a solve
        self.pricers = KeptPricers()
        self._reduced: Reduced | None = None
        self._state: State | None = None
        self._state_names = self._names = lambda: Names([], [])
        self._reuse_split, self._from_file = True, False
        self._saved_at = 0.0

    def bind(
        self,
        row_names: Callable[[], list[str]],
        col_names: Callable[[], list[str]],
        reuse_split: bool = True,
    ) -> None:
        """Say what the next problem's rows and columns are called; names are slow, so ask late."""
        self._names = cache(lambda: Names(row_names(), col_names()))
        self._reuse_split = reuse_split

    def save(self, path: str | os.PathLike) -> None:
        if self._state is None:
            raise InputError(f"There is no state to save to {path}: solve a model first.")
        states.write(path, self._state, self._state_names())

    @classmethod
    def load(cls, path: str | os.PathLike) -> Memory:
        memory = cls()
        memory._state, names = states.read(path)
        memory._state_names, memory._from_file = lambda: names, True
        return memory

    # Before a solve

    def reduction(self, problem: Problem, settings: Settings, given: Split | None) -> Reduced:
        """As `preparation.reduction`. The last one serves if only sides moved that it left open."""
        last, self._reduced = self._reduced, None
        if given is not None or settings.pricers is not None or "presolve" in settings.disable:
            return reduction(problem, settings, given)
        self._reduced = (last and last.with_sides_of(problem)) or reduction(problem, settings)
        return self._reduced

    def recall(self, problem: Problem) -> Recollection | None:
        state = self._state
        if state is None:
            return None
        if not self._from_file and np.array_equal(state.pattern, _pattern(problem)):
            rows, cols = np.arange(problem.n_rows), np.arange(problem.n_cols)
        else:
            old, new = self._state_names(), self._names()
            rows, cols = _positions(old.rows, new.rows), _positions(old.cols, new.cols)
        return Recollection(
            state, problem, rows, cols, self._reuse_split and bool(state.pattern[0])
        )

    # During and after it

    def store(self, progress: Progress, context: Context | None) -> None:
        presolved, split, nothing = progress.presolved, progress.split, np.zeros(0, dtype=np.int64)
        problem = presolved.original
        if split is None and progress.x is None and self._state is not None:
            return  # stopped before it learned anything
        blocks, columns = nothing, csr_array((0, problem.n_cols))
        priced: tuple[Ints, Floats, Ints, Floats] = nothing, np.zeros((0, 0)), nothing, np.zeros(0)
        context = None if progress.refuted else context  # its pricing bounds may be wrong too
        if context is not None and context.centre is not None and problem.nonlinear is None:
            blocks, columns = _best_columns(context, context.centre)
            priced = _pricing_rounds(context, context.centre)
        self._state = State(
            np.array(problem.matrix.shape),
            _pattern(problem) * self._reuse_split,
            nothing if split is None else split.row_block,
            np.zeros(0) if progress.x is None else presolved.users_values(progress.x),
            blocks,
            columns.indptr,
            columns.indices,
            columns.data,
            *priced,
        )
        self._state_names, self._from_file = self._names, False
        if self.checkpoint is not None:
            try:
                self.save(self.checkpoint)
            except InputError as error:  # no reason to lose the solve as well
                progress.note(str(error))
        self._saved_at = time.perf_counter()

    def keep_up(self, context: Context) -> None:
        if (
            self.checkpoint is not None
            and time.perf_counter() > self._saved_at + _CHECKPOINT_INTERVAL
        ):
            self.store(context.progress, context)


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
        if (col_block == SHARED).any() and not np.array_equal(state.pattern, _pattern(problem)):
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
        blocks = {block: k for k, block in enumerate(_users_blocks(context).tolist())}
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
            place.get(row, -1) for row in np.append(self._rows, ties)[_users_rows(context)].tolist()
        ]
        if -1 in where and where.count(-1) > max(2, _MOST_CHANGED * len(where)):
            return
        proved = dict(zip(state.bound_keys.tolist(), state.bound_values.tolist(), strict=True))
        digests, certificates = _block_digests(context), []
        for stored in state.prices:
            context.clock.check()
            prices = rows.clip(np.append(stored, 0.0)[where] / _price_units(context))
            reduced = rows.reduced_costs(prices)
            bounds = np.array(
                [proved.get(key, -np.inf) for key in _keys(context, digests, reduced)]
            )
            certificates.append(
                Certificate(prices, bounds, rows.bound(prices, reduced, bounds, form.root))
            )
        if certificates:
            context.generation.root_certificates.extend(reversed(certificates))
            context.centre = max(certificates, key=lambda certificate: certificate.value)
            context.raise_root_bound(context.centre.value)


def _best_columns(context: Context, centre: Certificate) -> tuple[Ints, csr_array]:
    """The points of least reduced cost, over the problem's columns, and their blocks."""
    form, pool = context.form, context.master.pool
    ids = np.flatnonzero(~pool.is_ray[: len(pool)])
    values = pool.columns(ids) @ (form.cost - centre.prices @ form.linking)
    least = np.full(len(form.groups), np.inf)
    np.minimum.at(least, pool.group[ids], values)
    most = 300 + _COLUMNS_PER_ROW * (len(centre.prices) + len(least))
    ids = ids[np.argsort(values - least[pool.group[ids]], kind="stable")[:most]]
    columns, blocks = pool.columns(ids), np.array([block.index for block in form.blocks])
    presolved, users_blocks = context.progress.presolved, _users_blocks(context)[blocks]
    cols = form.source[form.original][columns.indices]
    arrays = columns.data * presolved.scaling.cols[cols], presolved.cols[cols], columns.indptr
    shape = len(ids), presolved.original.n_cols
    return users_blocks[pool.group[ids]], csr_array(arrays, shape=shape)


def _pricing_rounds(context: Context, centre: Certificate) -> tuple[Ints, Floats, Ints, Floats]:
    rows, digests = MasterRows(context.form), _block_digests(context)
    rounds = sorted(
        context.generation.root_certificates, key=lambda certificate: -certificate.value
    )
    distinct = {c.prices.tobytes(): c.prices for c in (centre, *rounds)}
    prices = np.array(list(distinct.values())[: 1 + _MOST_BOUNDS // len(digests)])
    proved: dict[int, float] = {}
    # What the user's own pricer claimed is not kept, as that pricer may change.
    # Nor is a bound that rests on the linking rows as they are now.
    is_lasting = not (context.pricing.is_custom or context.pricing.uses_dominance)
    for certificate in [centre, *rounds][: 2 * len(prices)] if is_lasting else []:
        reduced = rows.reduced_costs(certificate.prices)
        for key, bound in zip(_keys(context, digests, reduced), certificate.bounds, strict=True):
            if math.isfinite(bound):
                proved[key] = max(bound, proved.get(key, bound))
    keys, bounds = (
        np.array(list(proved), dtype=np.int64),
        np.array(list(proved.values()), dtype=float),
    )
    return _users_rows(context), prices * _price_units(context), keys, bounds


def _users_blocks(context: Context) -> Ints:
    """Per block that presolve has left: its number in the user's split."""
    assert context.progress.split is not None
    users = context.progress.split.row_block[context.progress.presolved.rows]
    return np.unique(users[context.split.row_block >= 0])


def _users_rows(context: Context) -> Ints:
    """Per linking row: its number in the user's problem, after whose rows come copies' ties."""
    presolved = context.progress.presolved
    ties = np.arange(context.form.problem.n_rows - len(presolved.rows))
    return np.append(presolved.rows, presolved.original.n_rows + ties)[context.form.linking_rows]


def _price_units(context: Context) -> Floats:
    """Per linking row: the user's price for a scaled price of one."""
    scaling = context.progress.presolved.scaling
    rows = np.append(scaling.rows, np.ones(context.form.problem.n_rows - len(scaling.rows)))
    return rows[context.form.linking_rows] / scaling.cost


def _block_digests(context: Context) -> list[Ints]:
    digests = []
    for block in context.form.blocks:
        p, matrix = block.problem, block.problem.matrix
        sides = p.row_lower, p.row_upper, p.lower, p.upper
        digests.append(np.array([_digest(_pattern(p), matrix.data, p.integer, *sides)]))
    return digests


def _keys(context: Context, digests: list[Ints], reduced: Floats) -> list[int]:
    span = context.form.root.layout.span
    return [_digest(digest, reduced[span(g)] + 0.0) for g, digest in enumerate(digests)]


def _pattern(problem: Problem) -> Ints:
    arrays = np.array(problem.matrix.shape), problem.matrix.indptr, problem.matrix.indices
    return np.array([_digest(*(array.astype(np.int64) for array in arrays))])


def _digest(*arrays: np.ndarray) -> int:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return int.from_bytes(digest.digest()[:8], "little", signed=True)


def _positions(old: list[str], new: list[str]) -> Ints:
    position = {name: k for k, name in enumerate(old)}
    return np.array([position.get(name, -1) for name in new], dtype=int)
