"""Judge the answer of a pricer that is not ours, and finish its proof."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.protocol import Priced, Request


def least_cost(request: Request, points: Sequence[Floats]) -> float:
    """Of these points and the known ones; infinite if there are none."""
    return min((float(request.cost @ x) for x in (*request.known, *points)), default=math.inf)


def beats(cost: float, bound: float) -> bool:
    """Whether a point of this cost shows `bound` to be wrong, beyond solvers' tolerances."""
    return math.isfinite(cost) and bound > cost + 1e-5 * (1.0 + abs(cost))


def is_proved(request: Request, priced: Priced) -> bool:
    """Whether the bound is as close to the best point as the request asks."""
    least = least_cost(request, priced.points)
    if math.isinf(least):
        return priced.bound == math.inf
    return least - priced.bound <= request.gap + 1e-7 * (1.0 + abs(least))


def combined(
    first: Priced, exact: Callable[[Request, Clock], Priced], request: Request, clock: Clock
) -> Priced:
    """Add the answer of `exact`, started from the points of `first`.

    The bound of `first` is kept unless one of the new points beats it.
    """
    known = sorted([*request.known, *first.points], key=lambda x: float(request.cost @ x))
    second = exact(replace(request, known=known), clock)
    least = least_cost(request, second.points)
    is_wrong = bool(second.rays) or beats(least, first.bound)
    bound = second.bound if is_wrong else max(min(first.bound, least), second.bound)
    return Priced(bound, first.points + second.points, second.rays, first.work + second.work)
