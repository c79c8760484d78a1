"""One search for solutions below a guessed cutoff, which can be paused at any node."""

from __future__ import annotations

import heapq
import itertools
import math

from pyomo_dw.search.lagrangian_tree.arrays import Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.branching import Branching, Child, aim
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation

_NODE = Plan(60, 4, 5.0)
_SIGHT = 3.0  # where fixing would remove few items, the dear ones are not even listed
_AGAIN = 0.2  # the share of its variables that fixing must take for a node to be bounded again
_PLUNGE = 0.5  # of the way from the least bound to the cutoff: up to there, a child comes next
_MEMORY = 2e8  # bytes of waiting nodes; beyond them the search is depth first
_BRIEF = 40  # nodes
_NODE_WORK = 1e-4  # the Python of a node


class Sweep:
    """Takes the node of least bound, and plunges from it. A `quick` one is all plunge."""

    def __init__(
        self,
        relaxation: Relaxation,
        branching: Branching,
        root: Node,
        bound: float,
        guess: float,
        quick: bool = False,
    ) -> None:
        self._relaxation, self._branching, self._guess = relaxation, branching, guess
        self._stack = [Child(root.copy(), bound, None)]
        self._waiting: list[tuple[float, int, Child]] = []
        self._order = itertools.count(step=-1)
        self._most_waiting = 0 if quick else _MEMORY / (root.value.nbytes + root.state.nbytes)
        self._fixing = relaxation.context.uses("fixing")
        self._probing = not quick and relaxation.context.uses("probing")
        self._plan = _NODE if relaxation.packs_items else _NODE._replace(sight=_SIGHT)
        self.work = 0.0

    @property
    def is_done(self) -> bool:
        return not (self._stack or self._waiting)

    def cutoff(self) -> float:
        return min(self._guess, self._relaxation.cutoff())

    def bound(self) -> float:
        """On all solutions but those that the incumbent makes needless."""
        least = self._waiting[0][0] if self._waiting else math.inf
        return min(self.cutoff(), least, *(child.bound for child in self._stack))

    def next_node(self) -> Node:
        return (self._stack[-1] if self._stack else self._waiting[0][2]).node

    def run(self, work: float, most_nodes: float) -> int:
        """Go on until about this much work is done. Returns the number of nodes."""
        relaxation, nodes, began = self._relaxation, 0, self._relaxation.work
        while not self.is_done and nodes < most_nodes and relaxation.work - began < work:
            child = self._stack.pop() if self._stack else heapq.heappop(self._waiting)[2]
            if child.bound < (cutoff := self.cutoff()):
                nodes += 1
                relaxation.other_work += _NODE_WORK
                self._file(self._visit(child, cutoff), cutoff)
        self.work += relaxation.work - began
        return nodes

    def _file(self, children: list[Child], cutoff: float) -> None:
        if len(self._waiting) < self._most_waiting and children:
            least = self._waiting[0][0] if self._waiting else cutoff
            plunges = children[-1].bound <= least + _PLUNGE * (cutoff - least)
            for child in children[: len(children) - plunges]:
                heapq.heappush(self._waiting, (child.bound, next(self._order), child))
            children = children[len(children) - plunges :]
        self._stack += children

    def _visit(self, child: Child, cutoff: float) -> list[Child]:
        relaxation = self._relaxation
        _, bound, branch = child
        if (node := relaxation.below(child.node, cutoff)) is None:
            return []
        while True:
            before = bound
            bound = max(bound, relaxation.bound(node, self._plan, cutoff, aim(bound, cutoff)))
            if branch is not None:
                self._branching.learn(branch, min(bound, cutoff) - before)
            cutoff, branch = self.cutoff(), None
            if bound >= cutoff or relaxation.finish(node):
                return []
            if self._fixing and not relaxation.fix(node, cutoff):
                return []
            if not relaxation.has_shrunk(node, _AGAIN):
                return self._branching.children(node, bound, cutoff, self._probing)


def search_briefly(
    relaxation: Relaxation, branching: Branching, node: Node, bound: float, guess: float
) -> bool:
    """For heuristics. Says whether the search came to its end."""
    search = Sweep(relaxation, branching, node, bound, guess, quick=True)
    search.run(math.inf, _BRIEF)
    return search.is_done
