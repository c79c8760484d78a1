"""What the master asks of a subproblem solver, and what it gets back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.structure.region import Pair


@dataclass(frozen=True, eq=False)
class Request:
    """Minimise `cost @ x` over one block, within the bounds and pairs that branching set."""

    cost: Floats
    lower: Floats
    upper: Floats
    together: tuple[Pair, ...] = ()  # Ryan-Foster: x[i] == x[j]
    apart: tuple[Pair, ...] = ()  # Ryan-Foster: x[i] + x[j] <= 1
    exact: bool = True  # False asks only for what is cheap; an empty answer is then fine
    gap: float = 0.0  # the bound may stay this far below the best point
    known: Sequence[Floats] = ()  # feasible points, cheapest first
    relaxed: bool = False  # True lets a pricer answer for the block's LP relaxation instead

    def admits(self, x: Floats) -> bool:
        """Whether `x` respects the branching decisions."""
        return (
            bool(np.all((x >= self.lower - TOLERANCE) & (x <= self.upper + TOLERANCE)))
            and all(abs(x[i] - x[j]) < 0.5 for i, j in self.together)
            and all(x[i] + x[j] < 1.5 for i, j in self.apart)
        )


@dataclass(eq=False)
class Priced:
    """`bound` is proved: +inf for an infeasible block, -inf when nothing was proved."""

    bound: float = -math.inf
    points: list[Floats] = field(default_factory=list)  # feasible for the block and the request
    rays: list[Floats] = field(default_factory=list)  # directions in which the cost falls for ever
    work: float = 0.0  # a repeatable estimate of the seconds spent; the search budgets by it


class Pricer(Protocol):
    def price(self, request: Request, clock: Clock) -> Priced:
        """Answer the request; when the clock runs out, return what there is so far.

        Pricers of different blocks run in different threads, but one pricer never runs twice
        at once.
        """


@dataclass(frozen=True, eq=False)
class Block:
    """One subproblem. It stands for all the blocks identical to it."""

    index: int  # its number in the split
    problem: Problem
    rows: Ints  # per row of `problem`: the row of the whole problem
    cols: Ints  # per column of `problem`: the column of the whole problem (for a copy, its source)
    cost_scale: float = 1.0  # requests carry the objective multiplied by this
    linked: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # columns in linking rows


# Makes a block's pricer. The second argument is the built-in choice, to fall back on or to wrap.
PricerFactory = Callable[[Block, Callable[[Block], Pricer]], Pricer]
