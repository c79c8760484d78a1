"""What more of a capacity yields, found by solving again.

Dual values do not tell: with routing decisions, a capacity can have one and yet yield nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

_STEPS = (0.01, 0.1)  # the least and greatest share by which a capacity is raised for its price
_STEP_IN_GAPS = 20  # so that the gain stands clear of the two solves' own shortfall
_USED_UP = 0.99  # only decides which solve to try first
_NOISE = 1e-6  # of the objective, or of a capacity


class Outcome(NamedTuple):
    """A solve at some capacity."""

    used: float
    objective: float
    bound: float
    is_finished: bool


class Worth(NamedTuple):
    binds: bool | None  # None where the solves were cut short
    extra: float = 0.0  # the added capacity that gave the gain
    gain: float = 0.0
    at_most: float = 0.0  # proved: of that gain or, if it does not bind, of any added capacity
    is_lumpy: bool = False  # a small step showed no gain, but a large one did

    @property
    def price(self) -> float | None:
        if self.binds is None:
            return None
        return self.gain / self.extra if self.binds else 0.0


def appraise(
    base: Outcome,
    capacity: float,
    ample: float,
    rel_gap: float,
    solve: Callable[[float, float], Any],
) -> Worth:
    """A capacity binds if a plan with more of it beats the bound on all plans without.

    `ample` is all that the wells can give. `solve(capacity, gap)` gives an `Outcome` or None.
    """
    if capacity >= ample:
        return Worth(False)
    size = max(abs(base.objective), 1.0)
    noise, gap = _NOISE * size, (base.bound - base.objective) / size
    share = min(max(_STEP_IN_GAPS * gap, _STEPS[0]), _STEPS[1])
    step, fine = share * (capacity or ample), min(rel_gap, max(gap, rel_gap / 10))

    def proved(more: Outcome | None, extra: float) -> Worth | None:
        if more is None or more.objective <= base.bound + noise or extra <= 0:
            return None
        return Worth(True, extra, more.objective - base.objective, more.bound - base.objective)

    is_used_up = base.used >= _USED_UP * capacity
    near = solve(capacity + step, fine) if is_used_up else None
    if worth := proved(near, step):
        return worth
    free = solve(ample, rel_gap)
    if free is None:
        return Worth(None)
    extra = free.used - capacity
    if extra > _NOISE * capacity and not proved(free, extra):
        # Either solve's own shortfall may hide the gain, or pass for one.
        if free.bound > free.objective + noise:
            free = solve(ample, rel_gap / 10) or free
        if free.objective > base.objective + noise:
            again = solve(capacity, rel_gap / 10) or base
            base = base._replace(
                objective=max(base.objective, again.objective), bound=min(base.bound, again.bound)
            )
        extra = free.used - capacity
    if far := proved(free, extra):
        near = near or solve(capacity + step, fine)
        return proved(near, step) or far._replace(is_lumpy=extra > step)
    if not (free.is_finished and base.is_finished):
        return Worth(None)
    return Worth(False, at_most=max(free.bound - base.objective, 0.0))
