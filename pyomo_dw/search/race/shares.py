"""Who gets the cores: the side that is closing the gap, by what each has measurably done."""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

_LEAD = 2.0  # the ratio of the two gaps, or of the two forecasts, that makes a leader
_NEAR = 3.0  # doublings of its time within which a side's forecast is believed
_GRACE = 1.5  # seconds in which the decomposition need not show anything yet
_SLOW_ROOT = 5.0  # seconds after which a root that is still behind has had its chance
_CLEAR = 0.01  # of the bound: the difference that counts while there is no incumbent
# The parts of the time that a side may run. Neither ever stops: a forecast can be wrong.
_BEHIND, _LEVEL, _FOLLOWING, _DISPLACED = 0.1, 0.5, 0.35, 0.15
_IMPROVER_WAITS, _PAYING, _IDLE = 2.0, 0.5, 0.03  # in seconds; then its parts of the time


class Shares(NamedTuple):
    decomposition: float
    highs: float
    pricing_takes_all: bool = False  # whether pricing may use the core that HiGHS runs on
    is_behind: bool = False  # the decomposition would do better to seek solutions
    improver: float = 0.0  # it runs while one of the two rests


class Side:
    """A side's bound, against the time for which it has run."""

    def __init__(self) -> None:
        self.seconds, self.bound = 0.0, -math.inf
        self._times, self._bounds = [0.0], [-math.inf]

    def observe(self, ran: float, bound: float) -> None:
        self.seconds += ran
        if bound > self.bound:
            self.bound = bound
            self._times.append(self.seconds)
            self._bounds.append(bound)

    def forecast(self, target: float) -> float:
        """Seconds until the bound is there; a search gains alike in each doubling of its time."""
        rise = self.bound - self._bounds[bisect.bisect(self._times, self.seconds / 2.0) - 1]
        if not 0.0 < rise < math.inf or target - self.bound > _NEAR * rise:
            return math.inf
        return self.seconds * (2.0 ** (max(target - self.bound, 0.0) / rise) - 1.0)


class Standing(NamedTuple):
    ours: Side
    theirs: Side
    cutoff: float  # the bound that would end the solve; infinite without an incumbent
    hope: float  # what our root's bound can still become; -inf once the root is over
    is_aggregated: bool  # the decomposition is free of a symmetry that HiGHS has to search
    is_parallel: bool  # pricing could use more cores
    highs_branches: bool  # until then HiGHS uses a single core


def shares(standing: Standing, threads: int) -> Shares:
    lead = _lead(standing)
    if threads == 1:
        return Shares((0.15, 0.3, 0.8)[1 + lead], (0.85, 0.7, 0.2)[1 + lead], is_behind=lead < 0)
    if lead > 0 and standing.is_parallel:
        return Shares(1.0, _DISPLACED if math.isfinite(standing.cutoff) else _LEVEL, True)
    if not standing.highs_branches:
        is_early = standing.ours.seconds < _GRACE and not math.isfinite(standing.cutoff)
        # Even a spare core is not free: on shared hardware, using it slows the other.
        return Shares(_FOLLOWING if lead < 0 else 1.0, 1.0, is_early, lead < 0)
    if lead > 0:
        return Shares(1.0, _FOLLOWING if math.isfinite(standing.cutoff) else 1.0)
    return Shares(_LEVEL if lead == 0 else _BEHIND, 1.0, is_behind=lead < 0)


def with_improver(given: Shares, standing: Standing, is_paying: bool) -> Shares:
    """Make room for the improver at the cost of the side that lags, unless the end is in sight."""
    ours, theirs, cutoff = standing.ours, standing.theirs, standing.cutoff
    lead = -1 if given.is_behind else _lead(standing)
    ahead = ours if lead > 0 else theirs
    if ahead.seconds < (_IMPROVER_WAITS if lead else _SLOW_ROOT) or not math.isfinite(cutoff):
        return given
    share = _PAYING if is_paying else _IDLE
    if lead > 0:
        share *= not given.pricing_takes_all
        return given._replace(highs=min(given.highs, 1.0 - share), improver=share)
    if standing.highs_branches and theirs.forecast(cutoff) < theirs.seconds:
        return given
    left = given.decomposition * (0.5 if lead < 0 else 1.0 - share)
    if lead < 0 and not standing.highs_branches:  # the core is spare
        share = 1.0 - left if is_paying else _FOLLOWING
    return given._replace(decomposition=left, improver=share)


def _lead(standing: Standing) -> int:
    """1 if the decomposition leads, -1 if HiGHS does, and otherwise 0."""
    ours, theirs, cutoff = standing.ours, standing.theirs, standing.cutoff
    if not math.isfinite(ours.bound):
        return -1 if ours.seconds > _SLOW_ROOT and math.isfinite(theirs.bound) else 0
    if not math.isfinite(cutoff):
        cutoff = max(ours.bound, theirs.bound) + _CLEAR * (1.0 + abs(ours.bound))
    else:
        our_time = ours.forecast(cutoff) if standing.hope == -math.inf else math.inf
        their_time = theirs.forecast(cutoff) if standing.highs_branches else math.inf
        if _LEAD * our_time < their_time:
            return 1
        if their_time < math.inf:
            return -1 if _LEAD * their_time < our_time and theirs.bound >= ours.bound else 0
    if _LEAD * (cutoff - ours.bound) < cutoff - theirs.bound:
        return 1
    if standing.is_aggregated and ours.bound >= theirs.bound and standing.hope == -math.inf:
        return 1
    reach = max(ours.bound, standing.hope) if ours.seconds < _SLOW_ROOT else ours.bound
    return -1 if reach <= theirs.bound and ours.seconds > _GRACE else 0
