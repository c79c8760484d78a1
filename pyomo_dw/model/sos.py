"""Special ordered sets as binary variables and rows.

A set of level k allows nonzeros only within one window of k consecutive members. The logarithmic
encoding is that of Vielma and Nemhauser, "Modeling disjunctive constraints with a logarithmic
number of binary variables and constraints".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.bounds import ImpliedBounds
from pyomo_dw.model.components import describe
from pyomo_dw.model.draft import Draft
from pyomo_dw.model.expressions import number
from pyomo_dw.model.problem import Bools, Problem

AddRow = Callable[..., int]


def members(sos: Any) -> list[Any]:
    """The variables of a set, by increasing weight."""
    items = sos.get_items() if hasattr(sos, "get_items") else sos.items()
    weighted = [(number(weight), variable) for variable, weight in items]
    for _, member in weighted:
        if not (hasattr(member, "is_variable_type") and member.is_variable_type()):
            raise InputError(
                f"The member '{member}' of {describe(sos)} is not a variable. "
                "Set a new variable equal to it, and put that in the set."
            )
    if any(math.isnan(weight) for weight, _ in weighted):
        raise InputError(f"A weight of {describe(sos)} is NaN. Check the data it comes from.")
    return [variable for _, variable in sorted(weighted, key=lambda item: item[0])]


@dataclass(frozen=True, eq=False)
class Encoded:
    draft: Draft  # with the sets' rows and binaries
    sets: list[tuple[int, int, list[int]]]  # of each: its id, level and columns
    asked: Bools  # per column: whether the sides of its rows may have gone into an M

    def holds_for(self, base: Problem) -> bool:
        moved = base.moved_rows(self.draft.base)
        if moved is None or self.asked.all():
            return moved is not None and not len(moved)
        return not self.asked[base.matrix[moved].indices].any()


def encode_sets(
    draft: Draft, sets: list[tuple[Any, list[int]]], clock: Clock, earlier: Encoded | None = None
) -> Encoded:
    """Add the rows and binaries of each set, given with its members' columns in order."""
    # The earlier draft keeps alive every set that has a row, so no other can have that id.
    marks = [(id(sos), int(sos.level), cols) for sos, cols in sets]
    if earlier is not None and earlier.sets == marks and earlier.holds_for(draft.base):
        return Encoded(earlier.draft.after(draft), marks, earlier.asked)
    wanted = np.array([col for _, cols in sets for col in cols], dtype=int)
    bounds = ImpliedBounds(draft.base, wanted, clock)
    for sos, cols in sets:
        clock.check()
        _encode(draft, bounds, sos, cols)
    return Encoded(draft, marks, bounds.asked)


def _encode(draft: Draft, bounds: ImpliedBounds, sos: Any, cols: list[int]) -> None:
    add_row = partial(draft.add_row, sos, draft.new_bundle())
    base, level = draft.base, int(sos.level)
    cols = _around_nonzeros(draft, add_row, cols, level)
    free = [col for col in cols if base.lower[col] or base.upper[col]]
    if len(cols) <= level or len(free) <= 1:
        return
    if level == 1 and all(
        base.integer[col] and (base.lower[col], base.upper[col]) == (0, 1) for col in free
    ):
        add_row([(col, 1.0) for col in free], upper=1.0)
        return
    total = bounds.convex_total(np.array(free))
    # Where no member can take the whole total, its own bound is the tighter M.
    if level <= 2 and math.isfinite(total) and total <= base.upper[free].max():
        _logarithmic(draft, add_row, cols, level, total)
    else:
        limits = [_limits(draft, bounds, sos, col, total) for col in cols]
        _one_binary_per_window(draft, add_row, cols, level, limits)


def _around_nonzeros(draft: Draft, add_row: AddRow, cols: list[int], level: int) -> list[int]:
    """The members that can share a window with all that cannot be zero. The rest are zeroed."""
    base = draft.base
    nonzero = [k for k, col in enumerate(cols) if base.lower[col] > 0 or base.upper[col] < 0]
    if not nonzero:
        return cols
    if nonzero[-1] - nonzero[0] >= level:
        add_row([], lower=1.0)  # no window holds them all
        return []
    first, end = max(nonzero[-1] - level + 1, 0), nonzero[0] + level
    for col in cols[:first] + cols[end:]:
        add_row([(col, 1.0)], lower=0.0, upper=0.0)
    return cols[first:end]


def _limits(
    draft: Draft, bounds: ImpliedBounds, sos: Any, col: int, total: float
) -> tuple[float, float]:
    lower = bounds.prove(col, -1)
    upper = min(total, bounds.upper[col]) if math.isfinite(total) else bounds.prove(col, 1)
    if math.isinf(lower) or math.isinf(upper):
        side = "a lower" if math.isinf(lower) else "an upper"
        raise InputError(
            f"The {describe(draft.variables[col])} in {describe(sos)} needs {side} bound: "
            "it has none, and the constraints imply none."
        )
    return lower, upper


def _logarithmic(draft: Draft, add_row: AddRow, cols: list[int], level: int, total: float) -> None:
    """Each bit of a window's Gray code shuts off the members whose windows all disagree with it."""
    codes = [k ^ (k >> 1) for k in range(len(cols) - level + 1)]
    windows = list(
        pairwise([codes[0], *codes, codes[-1]]) if level == 2 else zip(codes, codes, strict=True)
    )
    for bit, z in enumerate(draft.add_binaries((len(codes) - 1).bit_length())):
        ones = [(col, 1.0) for col, (a, b) in zip(cols, windows, strict=True) if (a & b) >> bit & 1]
        zeros = [
            (col, 1.0) for col, (a, b) in zip(cols, windows, strict=True) if ~(a | b) >> bit & 1
        ]
        add_row([*ones, (z, -total)], upper=0.0)
        add_row([*zeros, (z, total)], upper=total)


def _one_binary_per_window(
    draft: Draft, add_row: AddRow, cols: list[int], level: int, limits: list[tuple[float, float]]
) -> None:
    chosen = draft.add_binaries(len(cols) - level + 1)
    add_row([(z, 1.0) for z in chosen], lower=1.0, upper=1.0)
    for k, (col, (lower, upper)) in enumerate(zip(cols, limits, strict=True)):
        windows = chosen[max(k - level + 1, 0) : k + 1]
        if upper > 0:
            add_row([(col, 1.0), *((z, -upper) for z in windows)], upper=0.0)
        if lower < 0:
            add_row([(col, 1.0), *((z, -lower) for z in windows)], lower=0.0)
