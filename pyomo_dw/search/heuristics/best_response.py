"""Blocks take turns to answer the others, under an augmented Lagrangian (Yao and others, 2019).

Each block in turn is priced with the linking rows' prices, plus a penalty on what the others leave
uncovered or cover twice. Prices follow the imbalance, and the penalty grows until the blocks agree.
It needs no master LP, and suits rosters, whose dives go wrong only at the last few members.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.master.column_generation import Relaxation
from pyomo_dw.master.solution import Optimum
from pyomo_dw.model.problem import TOLERANCE, Floats
from pyomo_dw.pricing.pricers.diagrams.pricer import Diagrams
from pyomo_dw.search.context import Context

_PENALTIES = 0.4, 10.0  # of the first sweep and of the last, times a typical cost
_PRICE_STEP = 0.3  # of the penalty
_SWEEPS, _MOST_SWEEPS = 2, 40  # of the first run: per block, and in all
_GROWTH = 1.5  # of the sweeps from run to run, as slower runs end better
_NEAR = 0.01  # an incumbent this near the master's value is seldom beaten


def best_response(context: Context) -> BestResponse | None:
    """For blocks with diagrams, under rows that count binaries and may have slacks."""
    form, pricing, n = context.form, context.pricing, len(context.form.master_only)
    diagrams = pricing.batches[0] if pricing.batches else None
    if not (isinstance(diagrams, Diagrams) and diagrams.covers.all()):
        return None
    uses = np.bincount(form.linking.indices, minlength=len(form.cost))
    is_slack = (uses <= 1) & (form.root.lower == 0) & (form.cost >= 0)
    is_counted = (uses == 0) | (form.integer & (form.root.lower >= 0) & (form.root.upper <= 1))
    own = form.linking[:, n:]
    adds_up = own.nnz and np.allclose(abs(own.sum(axis=1)), abs(own).sum(axis=1))
    applies = is_slack[:n].all() and is_counted[n:].all() and adds_up
    return BestResponse(context, diagrams) if applies and not form.is_aggregated else None


class BestResponse:
    """Rows are divided by their mean coefficient, so that a block adds about one to each."""

    def __init__(self, context: Context, diagrams: Diagrams) -> None:
        self._context, form, n = context, context.form, len(context.form.master_only)
        self._diagrams, self._random = diagrams, np.random.default_rng(0)
        self._sweeps = float(min(_SWEEPS * form.n_blocks, _MOST_SWEEPS))
        own = form.linking[:, n:]
        unit = own.sum(axis=1) / np.maximum(np.diff(own.indptr), 1)
        self._unit = unit = np.where(unit == 0, 1.0, unit)
        self._sides = np.sort([form.row_lower / unit, form.row_upper / unit], axis=0)
        spans = map(form.root.layout.span, range(len(form.groups)))
        self._uses = [(form.linking[:, span] / unit[:, None]).tocsr() for span in spans]
        # Per row, for a shortfall and for a surplus: the cheapest slack, and its cost per unit.
        self._slack, self._rate = np.full((2, len(unit)), -1), np.full((2, len(unit)), np.inf)
        self._step = np.zeros((2, len(unit)))
        slacks = form.linking[:, :n].tocoo()
        for i, j, a in zip(slacks.row, slacks.col, slacks.data / unit[slacks.row], strict=True):
            if form.cost[j] / abs(a) < self._rate[place := (int(a < 0), i)]:
                self._slack[place], self._step[place] = j, 1 / abs(a)
                self._rate[place] = form.cost[j] / abs(a)
        costs = [np.abs(c[c != 0]) for c in (form.cost[n:][form.is_linked[n:]], form.cost, unit)]
        self._typical = float(np.median(next(c for c in costs if len(c))))

    def run(self, relaxation: Relaxation, optimum: Optimum) -> None:
        """Start from the master's solution and the best prices."""
        context, layout = self._context, self._context.form.root.layout
        if context.progress.objective - optimum.value <= _NEAR * abs(optimum.value):
            return
        prices = relaxation.certificate.prices[: len(self._unit)] * self._unit
        x = optimum.primal.compact_totals.copy()
        x[: layout.start[0]] = 0.0
        total = context.form.linking @ x / self._unit
        penalties = self._typical * np.geomspace(*_PENALTIES, int(self._sweeps))
        self._sweeps *= _GROWTH
        for sweep, penalty in enumerate(penalties):
            for group in self._random.permutation(layout.n_parts).tolist():
                span = layout.span(group)
                total -= self._uses[group] @ x[span]
                x[span] = self._answer(group, self._moved(prices, penalty, total + 0.5), x[span])
                total += self._uses[group] @ x[span]
                if sweep:  # by then every block has a point of its own
                    self._offer(x, total)
            if relaxation.bound >= context.progress.cutoff():
                return
            prices = self._moved(prices, _PRICE_STEP * penalty, total)

    def _moved(self, prices: Floats, penalty: float, total: Floats) -> Floats:
        """The slope of the augmented Lagrangian at these totals. A slack caps it."""
        nearest = np.clip(total - prices / penalty, *self._sides)
        return np.clip(prices + penalty * (nearest - total), -self._rate[1], self._rate[0])

    def _answer(self, group: int, prices: Floats, old: Floats) -> Floats:
        context, form = self._context, self._context.form
        cost, span = np.zeros(len(form.cost)), form.root.layout.span(group)
        cost[span] = form.cost[span] - prices @ self._uses[group]
        point, work = self._diagrams.good_point(cost, form.root, group, context.clock)
        context.other_work += work
        return old if point is None else point

    def _offer(self, x: Floats, total: Floats) -> None:
        context, form = self._context, self._context.form
        missed = np.array([self._sides[0] - total, total - self._sides[1]])
        off = missed > TOLERANCE
        value = form.cost @ x + missed[off] @ self._rate[off] + form.problem.offset
        if value < context.progress.cutoff():
            values = np.empty(form.problem.n_cols)
            values[form.original] = x
            values[form.master_only[self._slack[off]]] = missed[off] * self._step[off]
            context.offer(values)
