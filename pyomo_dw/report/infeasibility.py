"""A diagnosis of infeasibility, as sentences in the user's own names."""

from __future__ import annotations

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.report.diagnosis import Diagnosis
from pyomo_dw.structure.decomposition import Decomposition
from pyomo_dw.structure.naming import listed

_ROWS_SHOWN = 10


def explain(found: Diagnosis, compiled: Compiled, split: Decomposition | None) -> list[str]:
    rows, cols = compiled.row_names(), compiled.col_names()
    blocks = [] if split is None else [block.name for block in split.blocks]
    causes: list[tuple[Ints, list[str], str]] = [
        (found.crossed_cols, cols, "No value lies within the bounds of {}."),
        (found.crossed_rows, rows, "The lower side exceeds the upper side in {}."),
        (found.blocks, blocks, "Infeasible by itself, whatever the other blocks do: {}."),
        (found.disputed_cols, cols, "The blocks cannot agree on the linking variables {}."),
    ]
    lines = [
        sentence.format(listed([names[k] for k in places]))
        for places, names, sentence in causes
        if len(places)
    ]
    if len(found.rows):
        lines += _misses(found, rows, _cause(bool(blocks), compiled.problem.nonlinear is None))
    return lines or ["The model is proved infeasible, but a short search found no single cause."]


def undecided(rows: list[int], compiled: Compiled) -> str:
    names = compiled.row_names()
    return (
        "Floating point cannot decide this model: the answer turns on differences within the "
        f"solvers' tolerances, in {listed([names[row] for row in rows])}. Give their variables "
        "bounds, use a smaller big M or fewer digits, or raise feasibility_tol."
    )


def _cause(has_blocks: bool, is_linear: bool) -> str:
    if not is_linear:  # the diagnosis has not looked at the nonlinear rows
        return "Even without the nonlinear constraints, the others"
    return (
        "Each block is feasible, but the linking constraints" if has_blocks else "The constraints"
    )


def _misses(found: Diagnosis, names: list[str], cause: str) -> list[str]:
    point = "The closest point" if found.is_least else "The closest point found"
    lines = [f"{cause} cannot all be met. {point} has:"]
    for row, amount in zip(found.rows[:_ROWS_SHOWN], found.amounts, strict=False):
        side = "above its upper" if amount > 0 else "below its lower"
        lines.append(f"  {names[row]} {side} limit by {abs(amount):.6g}")
    if (rest := len(found.rows) - _ROWS_SHOWN) > 0:
        lines.append(f"  and {rest:,} more")
    return lines
