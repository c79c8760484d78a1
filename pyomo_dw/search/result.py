"""What a solve tells its caller, on the way and at the end. All of it is for a minimisation."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_dw.model.problem import Floats
from pyomo_dw.structure.split import Split


class Status(enum.Enum):
    OPTIMAL = "optimal"  # within the requested gap, proved
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    NODE_LIMIT = "node limit"
    INTERRUPTED = "interrupted"
    UNPROVED = "unproved"  # the method ran its course and the gap is still open
    ERROR = "error"  # HiGHS failed, also with safer settings, and there is no solution


class Step(NamedTuple):
    """The state after one round or node. The bound is valid for the whole problem."""

    time: float
    objective: float  # +inf without an incumbent
    bound: float
    gap: float
    columns: int
    rounds: int
    nodes: int
    method: str


class Listener:
    """Told of progress, from worker threads but one call at a time. This one stays silent."""

    def split(self, split: Split | None) -> None:
        """The structure is known; None if there is no useful one."""

    def step(self, step: Step) -> None:
        """A round or node has ended, or the incumbent has improved."""

    def solution(self, x: Floats) -> None:
        """A new incumbent, on the caller's columns. Its step follows."""

    def note(self, text: str) -> None:
        """Something the user should know, as a sentence."""


@dataclass(eq=False)
class Result:
    status: Status
    method: str  # what produced the answer; never "auto"
    x: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    root_bound: float = -math.inf
    split: Split | None = None
    prices: Floats | None = None  # per row; meaningful on the linking rows of `split`
    duals: Floats | None = None  # per row, for an LP: reduced costs are cost - duals @ matrix
    rounds: int = 0
    nodes: int = 0
    columns: int = 0
    history: list[Step] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)  # seconds per phase
    block_seconds: Floats | None = None  # pricing time per block of `split`
    notes: list[str] = field(default_factory=list)
    finder: str = ""  # the method that found `x`, or "start"; empty without a solution
    prover: str = ""  # the method that proved `bound`; empty without one
    pricers: list[str] = field(default_factory=list)  # per block of `split`, if pricing began
    undecided_rows: list[int] = field(default_factory=list)  # why floating point left a gap


def relative_gap(objective: float, bound: float) -> float:
    """The proved gap as a share of the incumbent's value."""
    if not (math.isfinite(objective) and math.isfinite(bound)):
        return math.inf
    if bound >= objective:
        return 0.0
    return (objective - bound) / abs(objective) if objective else math.inf
