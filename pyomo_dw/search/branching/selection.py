"""Choose how to branch: pseudocosts, made reliable by probing the restricted master."""

from __future__ import annotations

import math
from collections.abc import Hashable

from pyomo_dw.master.solution import MasterSolution, Optimum
from pyomo_dw.model.problem import TOLERANCE
from pyomo_dw.search.branching import continuous, ryan_foster, splitting, variables, windows
from pyomo_dw.search.branching.candidate import Candidate
from pyomo_dw.search.context import Context
from pyomo_dw.structure.region import Region

# The first rule with a candidate branches. `variables` and `splitting` together are complete.
_RULES = (
    windows.candidates,
    variables.candidates,
    ryan_foster.candidates,
    splitting.candidates,
    continuous.spatial,
)
_RESOURCE_DEPTH = 40  # branching on continuous quantities alone might never end
_PROBES = 6
_PROBE_SHARE = 0.12  # of all work
_FLAT_CHARGE = 5.0  # probes that move no bound, as in a degenerate master, count this many times
_NO_RISE = 1e-6
_PROBE_ITERATIONS = 30
_RELIABLE = 2  # observations of each branch


def candidates(primal: MasterSolution, depth: int, tolerance: float = TOLERANCE) -> list[Candidate]:
    rules = [continuous.resources, *_RULES] if depth < _RESOURCE_DEPTH else list(_RULES)
    if primal.form.priority is not None:
        rules.insert(0, variables.candidates)
    return next((found for rule in rules if (found := rule(primal, tolerance))), [])


class Pseudocosts:
    """The mean rise of the bound per unit that a decision moved the master solution."""

    def __init__(self) -> None:
        self._seen: dict[tuple[Hashable, bool], tuple[float, int]] = {}
        self.probing_work = 0.0

    def update(self, candidate: Candidate, up: bool, rise: float) -> None:
        rate = max(rise, 0.0) / max(_distance(candidate, up), 1e-3)
        for key in (candidate.key, ("kind", candidate.kind), "all"):
            total, count = self._seen.get((key, up), (0.0, 0))
            self._seen[key, up] = total + rate, count + 1

    def is_reliable(self, candidate: Candidate) -> bool:
        counts = (self._seen.get((candidate.key, up), (0.0, 0))[1] for up in (False, True))
        return min(counts) >= _RELIABLE

    def rise(self, candidate: Candidate, up: bool) -> float:
        # A kind that was never tried is rated highly, so that it will be.
        for key, optimism in ((candidate.key, 1.0), (("kind", candidate.kind), 1.0), ("all", 3.0)):
            if (key, up) in self._seen:
                total, count = self._seen[key, up]
                return optimism * total / count * _distance(candidate, up)
        return _distance(candidate, up)


def _distance(candidate: Candidate, up: bool) -> float:
    return 1.0 - candidate.fraction if up else candidate.fraction


def _score(down: float, up: float) -> float:
    return max(down, _NO_RISE) * max(up, _NO_RISE)


def select(
    context: Context,
    found: list[Candidate],
    region: Region,
    optimum: Optimum,
    pseudocosts: Pseudocosts,
) -> Candidate:
    """The candidate expected to raise both children's bounds most. Probing moves the master."""
    found = sorted(
        found, key=lambda c: -_score(pseudocosts.rise(c, False), pseudocosts.rise(c, True))
    )
    shortlist = _shortlist(found)
    if len(found) == 1 or not context.uses("probing") or pseudocosts.is_reliable(found[0]):
        return found[0]
    if pseudocosts.probing_work > _PROBE_SHARE * context.work:
        return found[0]
    master, start = context.master, context.master.snapshot()
    layout, rows = master.region.layout, master.region.rows
    ceiling = context.progress.cutoff() - optimum.value
    ceiling = ceiling if math.isfinite(ceiling) else 1.0 + abs(optimum.value)

    def probe(candidate: Candidate, up: bool) -> float:
        child = candidate.child(region, up)
        if (
            child.layout is layout is master.region.layout
            and child.rows is rows is master.region.rows
        ):
            master.narrow(child)
        else:
            master.load(child, start)
        rise = master.estimate(_PROBE_ITERATIONS) - optimum.value
        # Without new columns the rise is overstated, the more so the larger it is.
        return (
            ceiling * rise / (ceiling + rise) if 0 < rise < math.inf else min(max(rise, 0), ceiling)
        )

    before = context.work
    rises = [(probe(c, False), probe(c, True)) for c in shortlist]
    is_flat = max(map(max, rises)) <= _NO_RISE
    pseudocosts.probing_work += (context.work - before) * (_FLAT_CHARGE if is_flat else 1.0)
    return shortlist[max(range(len(rises)), key=lambda k: _score(*rises[k]))]


def _shortlist(ranked: list[Candidate]) -> list[Candidate]:
    """The best few, and the best of each kind."""
    leaders = list({c.kind: c for c in reversed(ranked)}.values())[-_PROBES // 2 :]
    return list({c.key: c for c in ranked[:_PROBES] + leaders}.values())
