"""For a solve that ended at a limit: where the time went, and what to try."""

from __future__ import annotations

import math

from pyomo_dw.clock import COMPILING
from pyomo_dw.report.summary import percent
from pyomo_dw.search.result import Result, Status, relative_gap
from pyomo_dw.structure.decomposition import Decomposition

_PHASES = {
    "compile": "compiling the model",
    "detection": "detection",
    "reformulation": "reformulation",
    "pricing": "pricing",
    "master": "the master LP",
}
_NOTICEABLE, _DOMINANT = 0.02, 0.4  # shares of the whole time
_CLOSE = 0.02  # a gap that many users would accept
_SLOW_BLOCK = 3.0  # times the mean


def at_a_limit(result: Result, decomposition: Decomposition | None) -> list[str]:
    if result.status not in (Status.TIME_LIMIT, Status.NODE_LIMIT):
        return []
    if COMPILING in result.notes:
        return ["What to try: the same solve again. This one spent time on compiling inner loops."]
    total = max(result.timings["total"], 1e-9)
    shares = {phase: result.timings.get(phase, 0.0) / total for phase in _PHASES}
    remedies = [*_for_the_answer(result), *_for_the_time(result, shares, decomposition)]
    remedies.append(f"a higher {result.status.value.replace(' ', '_')}")
    return [_where(result, shares), f"What to try: {'; '.join(remedies)}."]


def _where(result: Result, shares: dict[str, float]) -> str:
    largest_first = sorted(shares, key=lambda phase: -shares[phase])
    parts = [f"{shares[p]:.0%} {_PHASES[p]}" for p in largest_first if shares[p] >= _NOTICEABLE]
    if (rest := 1 - sum(shares.values())) >= _NOTICEABLE:
        searches = ["branching and heuristics"] if result.rounds else []
        if not searches or any(step.method == "monolithic" for step in result.history):
            searches.append("HiGHS on the whole model")
        parts.append(f"{rest:.0%} {', or '.join(searches)}")
    return f"Where the time went: {'; '.join(parts)}."


def _for_the_answer(result: Result) -> list[str]:
    if result.x is None:
        return ["a known solution to start from, with warmstart"]
    if (gap := relative_gap(result.objective, result.bound)) <= _CLOSE:
        return [f"a rel_gap above {percent(gap)}, which is already proved"]
    return []


def _for_the_time(
    result: Result, shares: dict[str, float], decomposition: Decomposition | None
) -> list[str]:
    slowest = max(shares, key=shares.__getitem__)
    if shares[slowest] < _DOMINANT:
        if decomposition is None:
            return ["a split of your own, with decomposition, if the model has blocks"]
        if math.isfinite(result.root_bound) and result.nodes > 1:
            return ["larger blocks or a tighter formulation, for a stronger bound"]
        return []
    if slowest == "compile":
        return []
    if slowest == "detection":
        return ["saving the split with `pyomo dw detect --write`, and passing it as decomposition"]
    if slowest != "pricing" or decomposition is None or result.block_seconds is None:
        return ["a split with fewer linking constraints", "method=monolithic"]
    seconds, block = result.block_seconds, int(result.block_seconds.argmax())
    which = "the blocks"
    if seconds.max() >= _SLOW_BLOCK * seconds.mean():
        which = f"block {decomposition.blocks[block].name}"
    if result.pricers:
        which += f", now priced by {result.pricers[block]}"
    return ["more threads", "smaller blocks", f"a pricing_function for {which}"]
