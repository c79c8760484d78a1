"""A cut on the original variables, which leaves pricing as it is."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyomo_dw.model.problem import Floats, Ints


class Cut(NamedTuple):
    """`values @ totals[variables] >= side`, for every integer solution of the whole problem.

    `totals` are the compact variables, each summed over the members of its group.
    """

    variables: Ints
    values: Floats
    side: float


# Given the totals of a master solution: cuts that it violates, the most violated first.
Separator = Callable[[Floats], list[Cut]]
