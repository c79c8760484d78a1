"""Prices for a root, where no cutoff is near enough to aim the steps at."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.lagrangian_tree.arrays import PRICE, Model, Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.relaxation import ONCE, Relaxation

_LEVEL = Plan(50, 8, math.inf)
_SIGHT = 3.0  # once the prices have come near their end
_MOST_LEVELS = 80
_REACHED, _NEARED = 0.7, 0.2  # shares of the way to a level, which double its distance or keep it


def first_prices(relaxation: Relaxation, node: Node) -> None:
    """Those of an earlier solve, or else each job's least cost.

    With rejections, those give the bound of all capacities together, which steps would hardly find.
    """
    model, translation, centre = relaxation.model, relaxation.translation, relaxation.context.centre
    if centre is not None and translation.makespan is None and not translation.has_rejections:
        prices = centre.prices[translation.source] / translation.scale
        node.state[PRICE, : len(prices)] = prices
    elif model.n_jobs:
        node.state[PRICE, : model.n_jobs] = cheapest_costs(model)


def cheapest_costs(model: Model) -> Floats:
    starts = model.row_start[: model.n_jobs + 1].astype(int)
    return np.minimum.reduceat(model.cost[model.row_variable[: starts[-1]]], starts[:-1])


def climb(
    relaxation: Relaxation, node: Node, distance: float, precision: float, guess: float
) -> Iterator[float]:
    """Rising bounds, by aiming at a level whose distance adapts (Goffin and Kiwiel 1999)."""
    bound = relaxation.bound(node, ONCE, math.inf, 0.0)
    yield bound
    for _ in range(_MOST_LEVELS):
        cutoff = min(guess, relaxation.cutoff())
        if distance < precision or bound >= cutoff:
            return
        before, enough = bound, min(bound + _REACHED * distance, cutoff)
        plan = _LEVEL._replace(sight=_SIGHT) if distance < relaxation.unit else _LEVEL
        bound = max(bound, relaxation.bound(node, plan, enough, bound + distance))
        distance *= 2.0 if bound >= enough else 1.0 if bound - before > _NEARED * distance else 0.5
        yield bound


def certificate(relaxation: Relaxation, node: Node) -> Certificate | None:
    """The prices of the node that was bounded last, as the LP master and the report read them."""
    translation, model = relaxation.translation, relaxation.model
    if translation.makespan is not None:
        return relaxation.context.centre
    own = node.state[PRICE, : len(translation.source)].copy()
    if 0 <= model.kept < len(own):
        own[model.kept] += relaxation.kept_price(node)
    if translation.has_rejections:  # the cover is a sum over the jobs
        own[: model.n_jobs] += relaxation.kept_price(node) * model.weight[-model.n_jobs :]
    prices = np.zeros(len(own))
    prices[translation.source] = own * translation.scale
    form = relaxation.context.form
    prices = np.clip(
        prices,
        np.where(np.isfinite(form.row_upper), -np.inf, 0.0),
        np.where(np.isfinite(form.row_lower), np.inf, 0.0),
    )
    return Certificate(prices, np.full(len(form.groups), -np.inf), -math.inf)
