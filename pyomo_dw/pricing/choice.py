"""Which pricer takes which block. A new pricer is added here and nowhere else."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.batch import Batch
from pyomo_dw.pricing.block_tree import TreePricer
from pyomo_dw.pricing.conflicts import conflict_pricer
from pyomo_dw.pricing.diagrams import Diagrams
from pyomo_dw.pricing.enumeration import Enumeration
from pyomo_dw.pricing.knapsack import Knapsacks
from pyomo_dw.pricing.lot_sizing import LotSizing
from pyomo_dw.pricing.milp import HighsPricer
from pyomo_dw.pricing.paths import Paths
from pyomo_dw.pricing.protocol import Block, Pricer
from pyomo_dw.pricing.recourse import RecoursePricer, first_stage
from pyomo_dw.pricing.region import Layout
from pyomo_dw.pricing.relaxations import Relaxations
from pyomo_dw.pricing.routes import route_pricer

# A block goes to the first of these that covers it.
BATCHES: tuple[Callable[[list[Block], Layout, Clock, Ints], Batch], ...] = (
    Knapsacks,
    Enumeration,
    LotSizing,
    Paths,
    Diagrams,
    Relaxations,
)


def builtin_pricer(block: Block) -> Pricer:
    """The pricer for what no batch settles. A special one falls back on the one it is given."""
    problem = block.problem
    general = HighsPricer(problem)
    if not problem.integer.any():
        return general
    special = conflict_pricer(problem, general) or route_pricer(problem, general)
    if special is not None:
        return special
    tree, cols = TreePricer(problem, general), first_stage(block)
    return tree if cols is None else RecoursePricer(block, cols, tree)
