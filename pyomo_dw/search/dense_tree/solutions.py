"""From an LP solution whose counts are whole to a solution of the problem."""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.programs import RELAXED
from pyomo_dw.search.context import Context
from pyomo_dw.search.dense_tree.master import Master

_WHOLE = 1e-6


class Solutions:
    def __init__(self, context: Context, master: Master) -> None:
        self._context, self._master = context, master
        self._known: tuple[Floats | None, Floats] = None, np.zeros(0)

    def counts(self) -> Floats | None:
        """Those of the incumbent, whoever found it."""
        x, form, model = self._context.progress.x, self._context.form, self._master.model
        if x is not None and x is not self._known[0]:
            full = x[form.source]
            blocks = [full[group.cols].sum(axis=0) for group in form.groups]
            totals = np.concatenate([full[form.master_only], *blocks])[model.compact]
            self._known = x, np.round(model.counts.matrix @ totals)
        return None if x is None else self._known[1]

    def offer(self) -> None:
        context, master, form = self._context, self._master, self._context.form
        totals = master.model.compact_totals(master.arrays.totals)
        x = np.empty(form.problem.n_cols)
        x[form.original] = totals
        names, weights = master.weights()
        groups = master.model.blocks[master.arrays.owner[names] - master.model.first_block]
        is_complete = True
        for g in np.flatnonzero(form.root.layout.count > 1).tolist():
            columns, span = form.groups[g].cols, form.root.layout.span(g)
            if g not in groups:  # it is dissolved, and has no integers
                x[columns] = totals[span] / len(columns)
                continue
            points = master.arrays.points[names[groups == g], : columns.shape[1]]
            plans = _whole_plans(points, weights[groups == g], form.integer[span])
            is_complete &= plans is not None
            x[columns] = self._peeled(g, totals[span]) if plans is None else plans
        if not (is_complete and context.offer(x)):
            context.polish(x)
        master.now["cutoff"] = min(context.progress.cutoff(), master.now["cutoff"])

    def _peeled(self, group: int, totals: Floats) -> Floats:
        """A plan per member, if possible such that their binaries add up to the totals.

        Each is to meet with equality the rows that what is left of the totals meets so. That always
        works for minimum up and down times (Knueven, Ostrowski and Watson 2018).
        """
        form, programs = self._context.form, self._master.model.programs
        problem, span = form.blocks[group].problem, form.root.layout.span(group)
        is_pure = abs(problem.matrix) @ ~problem.integer == 0
        left, plans = np.round(totals), []
        table, optimum, job = np.zeros((5, problem.n_cols)), np.zeros(1), np.array([[group, 0, 0]])
        table[0], table[1] = programs.lower[span], programs.upper[span]
        for members in range(form.root.layout.count[group], 0, -1):
            mean = problem.matrix @ left / members
            pull = 1.0 * (mean <= problem.row_lower + _WHOLE) - (mean >= problem.row_upper - _WHOLE)
            cost = (pull * is_pure) @ problem.matrix + (left <= 0) - (left >= members)
            programs.run(RELAXED, job, cost * problem.integer, table, optimum, self._context.clock)
            plans.append(table[2].copy())
            left = left - table[2]
        return np.array(plans)


def _whole_plans(points: Floats, weights: Floats, integer: np.ndarray) -> Floats | None:
    """A plan per member, if the points with the same binaries have whole weights together."""
    _, kinds = np.unique(points[:, integer], axis=0, return_inverse=True)
    shares = (kinds.ravel() == np.arange(kinds.max() + 1)[:, None]) * weights
    members = shares.sum(axis=1)
    if np.abs(members - np.round(members)).max() > _WHOLE:
        return None
    return np.repeat(shares @ points / members[:, None], np.round(members).astype(int), axis=0)
