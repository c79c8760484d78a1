"""What a solve is asked to do."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the `pyomo` command reads this file at start-up, so it stays light
    from pyomo_dw.model.problem import Floats
    from pyomo_dw.pricing.protocol import PricerFactory

METHODS = ("auto", "branch_and_price", "price_and_branch", "lagrangian", "monolithic")

# Accelerations that never change what is proved. Each can be switched off, to measure or test it.
FAST_PATHS = (
    "aggregation",
    "special_pricers",
    "smoothing",
    "heuristics",
    "fixing",
    "probing",
    "presolve",
    "cuts",
    "enumeration",
    "lagrangian_tree",
    "dense_tree",
    "benders",
    "volume",
    "colouring",
    "neighbourhoods",
    "trial",
    "unfolding",
)


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    rel_gap: float = 1e-4
    abs_gap: float = 1e-6
    feasibility_tol: float = 1e-6  # on rows and bounds, in the user's units
    integrality_tol: float = 1e-6
    node_limit: int | None = None
    threads: int = 1
    disable: frozenset[str] = frozenset()  # names from FAST_PATHS
    duals: bool = False  # for an LP, also compute a dual value for every row
    priorities: Floats | None = None  # for branching, per column of the caller's problem
    pricers: PricerFactory | None = None
    pricers_take_arrays: bool = False  # not the user's variables, so blocks may be rescaled
    pricing_threads: int | None = None  # pricing calls in flight, when they run on other machines
    highs_options: dict[str, Any] = field(default_factory=dict)  # for HiGHS on the whole problem
