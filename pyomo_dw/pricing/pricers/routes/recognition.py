"""Recognising a block as one vehicle's route.

The rows must prove that every feasible point is one elementary route: flow is conserved, at most
one arc leaves the depot, and some level rises along every other cycle. What is read of the other
rows is a relaxation of the block, so points are checked against it afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.routes.arc_rows import ArcRows
from pyomo_dw.pricing.pricers.routes.commodities import Commodities
from pyomo_dw.pricing.pricers.routes.definitions import Definitions
from pyomo_dw.pricing.pricers.routes.graph import Graph, read_graph
from pyomo_dw.pricing.pricers.routes.network import Network
from pyomo_dw.pricing.pricers.routes.resources import Potentials, Rows, forbids_subtours, on_cycles
from pyomo_dw.pricing.protocol import Block

_MAX_KNAPSACKS = 6  # more resources leave hardly any dominance


@dataclass(frozen=True, eq=False)
class RouteBlock:
    definitions: Definitions  # the rest is about its `problem`
    network: Network
    arcs: Ints  # their columns
    expansion: csr_array  # columns by arcs: the binaries that each arc sets
    levels: Ints  # the columns that are not binary
    arc_of: Ints  # per column: the arc whose flow it is, or -1
    spare: Ints  # at most one binary, which a point without arcs may set
    uses_links: bool  # whether it takes the linking rows to rule out the other points

    @cached_property
    def by_arc(self) -> csr_array:
        return csr_array(self.expansion.T)

    def on_arcs(self, cost: Floats) -> Floats:
        """Costs on the block's columns as costs on arcs; those on levels are left out."""
        constant = (cost * self.definitions.shift).sum()
        return self.by_arc @ self.definitions.reduced(cost) + constant * (self.network.tail == 0)

    def on_levels(self, cost: Floats) -> Floats:
        return self.definitions.reduced(cost)[self.levels]


_read: WeakKeyDictionary[Block, RouteBlock | None] = WeakKeyDictionary()


def read_route(block: Block) -> RouteBlock | None:
    """The block as a route, if it is one. Pricing, cuts and heuristics share the answer."""
    if block not in _read:
        _read[block] = _recognise(block) if _may_conserve_flow(block.problem) else None
    return _read[block]


def is_plain_route(block: Block) -> bool:
    """Whether labelling suits the block better than any other pricer can.

    Its graph then has cycles, which a path's or a plan's has not, and its levels cost nothing.
    """
    route = read_route(block)
    if route is None or route.on_levels(block.problem.cost).any():
        return False
    return bool(on_cycles(route.network.tail, route.network.head, route.network.inner).any())


def _binary(problem: Problem) -> Bools:
    return problem.integer & (problem.lower >= 0) & (problem.upper <= 1)


def _may_conserve_flow(problem: Problem) -> bool:
    """A quick look, since most blocks are something else."""
    binary, matrix = _binary(problem), problem.matrix
    if binary.all() or problem.nonlinear is not None:
        return False
    others = np.diff(np.r_[0, np.cumsum(~binary[matrix.indices])][matrix.indptr])
    balances = (problem.row_lower == 0) & (problem.row_upper == 0) & (others <= 1)
    return (balances & (np.diff(matrix.indptr) > others)).sum() >= 2


def _recognise(block: Block) -> RouteBlock | None:
    definitions = Definitions(block.problem, _binary(block.problem))
    problem = definitions.problem
    binary = _binary(problem)
    graph = read_graph(problem, binary)
    if graph is None or not len(graph.arcs):
        return None
    rows, expansion = Rows(problem, binary), graph.expansion(problem.n_cols)
    spare = _spare(problem, graph, rows, expansion)
    if spare is None:
        return None
    potentials = Potentials(rows, rows.binaries @ expansion)
    has_flows = 2 * len(rows.cols) >= len(graph.arcs)
    commodities = Commodities(problem, binary, expansion, spare) if has_flows else None
    timed = np.r_[potentials.arc, commodities.between_rows() if commodities else []].astype(int)
    tail, head = _number_from_depot(graph.tail, graph.head, timed)
    if not (tail == 0).any() or not (head == 0).any():
        return None

    sums = expansion[np.flatnonzero(np.diff(expansion.indptr) > 1)]  # binary, so at most one
    arc_rows = _arc_rows(rows, expansion, spare, sums, tail, head)
    to_own_depot = arc_rows.merge_depots() if (graph.tail > 0).all() else []
    tail, head, once = arc_rows.tail, arc_rows.head, arc_rows.once()
    driving = arc_rows.spare_when_driving() if len(spare) else 0.0
    if driving is None or not once[0]:
        return None
    if driving:
        starts = np.flatnonzero(tail == 0)
        entries = np.ones(len(starts)), (np.repeat(spare, len(starts)), starts)
        expansion = expansion + csr_array(entries, shape=expansion.shape)
        potentials = Potentials(rows, rows.binaries @ expansion)

    resources = list(potentials.resources(tail, head))
    uses_links = not (once.all() or any(forbids_subtours(r, tail, head) for r in resources))
    if commodities and uses_links:  # flows alone would let a route pass a customer twice
        once |= _arc_rows(rows, expansion, spare, _visit_rows(block) @ expansion, tail, head).once()
    if commodities and (once.all() or not uses_links):
        resources += commodities.resources(tail, head)
    if not any(forbids_subtours(resource, tail, head) for resource in resources):
        return None
    resources += [*islice(arc_rows.knapsacks(driving), _MAX_KNAPSACKS), *to_own_depot]
    arc_of = commodities.arc_of if commodities else np.full(problem.n_cols, -1)
    network = Network(tail, head, resources)
    return RouteBlock(
        definitions, network, graph.arcs, expansion, rows.cols, arc_of, spare, uses_links
    )


def _spare(problem: Problem, graph: Graph, rows: Rows, expansion: csr_array) -> Ints | None:
    """The binary, if any, that is no sum of arcs: "stays at home" or "is paid for"."""
    spare = np.flatnonzero(
        _binary(problem) & (problem.upper > 0) & (np.diff(expansion.indptr) == 0)
    )
    spare = np.setdiff1d(spare, [col for col, _ in graph.sums])
    if len(spare) > 1 or any(col in side for col in spare for _, side in graph.sums):
        return None
    weights = rows.binaries[:, spare].sum(axis=1)[(rows.before >= 0) & (rows.after >= 0)]
    return None if (weights < 0).any() else spare  # it could then open a subtour


def _number_from_depot(tail: Ints, head: Ints, timed: Ints) -> tuple[Ints, Ints]:
    """The depot is the node without a row, or else the one with most arcs that set no level."""
    if (tail == 0).any():
        return tail, head
    untimed = np.ones(len(tail))
    untimed[timed] = 0.0
    depot = np.bincount(np.r_[tail, head], np.tile(untimed, 2)).argmax()
    return np.where(tail == depot, 0, tail), np.where(head == depot, 0, head)


def _arc_rows(
    rows: Rows, expansion: csr_array, spare: Ints, sums: csr_array, tail: Ints, head: Ints
) -> ArcRows:
    """The block's rows without levels, and `sums` of arcs that can be one at most."""
    pure = np.flatnonzero((rows.before < 0) & (rows.after < 0))
    on_arcs = vstack([rows.binaries[pure] @ expansion, sums], format="csr")
    extra = np.r_[rows.binaries[pure][:, spare].sum(axis=1), np.zeros(sums.shape[0])]
    return ArcRows(on_arcs, extra, np.r_[rows.limit[pure], np.ones(sums.shape[0])], tail, head)


def _visit_rows(block: Block) -> csr_array:
    """Linking rows that allow one of their variables at most, as a variable in no other shows."""
    linking = block.linking
    if linking is None or block.single_use is None:
        return csr_array((0, block.problem.n_cols))
    telling = np.flatnonzero(block.single_use & (np.diff(linking.indptr) == 1))
    return csr_array(abs(linking[:, np.unique(linking[telling].indices)]).sign().T)
