"""What the master asks of a subproblem solver, and what it gets back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.structure.region import Pair


class SubsetRow(NamedTuple):
    """A subset-row cut as a pricer sees it: a point pays `penalty * floor(sum(x[cols]) / 2)`."""

    cols: Ints
    penalty: float  # positive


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
    effort: float = math.inf  # the `work` after which a long search should return what it has
    subset_rows: tuple[SubsetRow, ...] = ()  # only for a pricer that `carries_subset_rows`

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


# What a pricer may offer besides. It also has a `name` for the report, such as "route labelling",
# and sets `carries_subset_rows = True` if its costs and bounds include those of the request.


@runtime_checkable
class Fixer(Protocol):
    def conditional_optima(self, request: Request, clock: Clock) -> tuple[Floats, Floats] | None:
        """Per variable: proved bounds on the optimum with it at zero, and at one or more.

        They are -inf where nothing is known, and read only for variables between 0 and 1.
        """


@runtime_checkable
class Enumerator(Protocol):
    def points_within(
        self, request: Request, limit: float, most: int, clock: Clock
    ) -> csr_array | None:
        """All points that cost at most `limit`, a row each; None if there are more than `most`.

        Of points with the same entries in `Block.linking`, only one that is cheapest in the
        block's own objective is needed. It also gives up, with None, after work in proportion
        to `most`.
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
    linking: csr_array | None = None  # per column of `problem`: its entries in the linking rows
    single_use: Bools | None = None  # per column: whether it is in a linking row "at most one"


# Makes a block's pricer. The second argument is the built-in choice, to fall back on or to wrap.
PricerFactory = Callable[[Block, Callable[[Block], Pricer]], Pricer]
