"""Which pricer takes which block. A new pricer is added here and nowhere else."""

from __future__ import annotations

from collections.abc import Callable

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.batch import Batch
from pyomo_dw.pricing.pricers.commitment.pricer import Commitment
from pyomo_dw.pricing.pricers.diagrams.enumeration import Enumeration
from pyomo_dw.pricing.pricers.diagrams.pricer import Diagrams
from pyomo_dw.pricing.pricers.flows.acyclic import AcyclicPaths
from pyomo_dw.pricing.pricers.flows.paths import Paths
from pyomo_dw.pricing.pricers.general.block_tree import tree_pricer
from pyomo_dw.pricing.pricers.general.location.pricer import location_pricer
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.general.relaxations import Relaxations
from pyomo_dw.pricing.pricers.general.small_blocks import SmallBlocks
from pyomo_dw.pricing.pricers.lot_sizing.allocations import Allocations
from pyomo_dw.pricing.pricers.lot_sizing.pricer import LotSizing
from pyomo_dw.pricing.pricers.packing.conflicts import conflict_pricer
from pyomo_dw.pricing.pricers.packing.knapsack import Knapsacks
from pyomo_dw.pricing.pricers.recourse.pricer import RecoursePricer, first_stage
from pyomo_dw.pricing.pricers.routes.pricer import route_pricer
from pyomo_dw.pricing.pricers.setups.pricer import SetupKnapsacks
from pyomo_dw.pricing.protocol import Block, Pricer
from pyomo_dw.structure.region import Layout

# A block goes to the first of these that covers it.
BATCHES: tuple[Callable[[list[Block], Layout, Clock, Ints], Batch], ...] = (
    SetupKnapsacks,
    Knapsacks,
    Enumeration,
    LotSizing,
    Allocations,
    AcyclicPaths,
    Paths,
    Commitment,
    Diagrams,
    SmallBlocks,
    Relaxations,
)


def builtin_pricer(block: Block) -> Pricer:
    """The pricer for what no batch settles. A special one falls back on the one it is given."""
    problem = block.problem
    general = HighsPricer(problem)
    if not problem.integer.any():
        return general
    special = conflict_pricer(problem, general) or route_pricer(block, general)
    if special is not None:
        return special
    tree, cols = tree_pricer(problem, general), first_stage(block)
    if cols is not None:
        return RecoursePricer(block, cols, tree)
    return location_pricer(problem, tree) or tree
