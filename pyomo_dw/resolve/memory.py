"""Re-solving: carry over from the last solve whatever is still true.

Matching old rows and columns to new ones is only a guess, and nothing rests on it. The split, the
incumbent and the columns are checked against the new problem. A pricing bound is filed under a
digest of its block's data and costs, so it is found only where it still holds.
"""

from __future__ import annotations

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
from pyomo_dw.resolve.filing import (
    block_digests,
    bound_keys,
    pattern,
    price_units,
    users_blocks,
    users_rows,
)
from pyomo_dw.resolve.pricers import KeptPricers
from pyomo_dw.resolve.recollection import Recollection
from pyomo_dw.resolve.state import Names, State
from pyomo_dw.search.context import Context
from pyomo_dw.search.preparation import reduction
from pyomo_dw.search.progress import Progress
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.split import Split

_COLUMNS_PER_ROW = 6  # of the master; the most promising are kept
_MOST_BOUNDS = 20_000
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
        if not self._from_file and np.array_equal(state.pattern, pattern(problem)):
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
            pattern(problem) * self._reuse_split,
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
    presolved, blocks = context.progress.presolved, users_blocks(context)[blocks]
    cols = form.source[form.original][columns.indices]
    arrays = columns.data * presolved.scaling.cols[cols], presolved.cols[cols], columns.indptr
    shape = len(ids), presolved.original.n_cols
    return blocks[pool.group[ids]], csr_array(arrays, shape=shape)


def _pricing_rounds(context: Context, centre: Certificate) -> tuple[Ints, Floats, Ints, Floats]:
    rows, digests = MasterRows(context.form), block_digests(context)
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
        for key, bound in zip(
            bound_keys(context, digests, reduced), certificate.bounds, strict=True
        ):
            if math.isfinite(bound):
                proved[key] = max(bound, proved.get(key, bound))
    keys, bounds = (
        np.array(list(proved), dtype=np.int64),
        np.array(list(proved.values()), dtype=float),
    )
    return users_rows(context), prices * price_units(context), keys, bounds


def _positions(old: list[str], new: list[str]) -> Ints:
    position = {name: k for k, name in enumerate(old)}
    return np.array([position.get(name, -1) for name in new], dtype=int)
