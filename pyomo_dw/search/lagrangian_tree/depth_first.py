"""A depth-first search for solutions below a guessed cutoff, which can be paused at any node."""

from __future__ import annotations

import numpy as np

from pyomo_dw.search.lagrangian_tree.arrays import FREE, Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.branching import Branching, Child, aim
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation

_NODE = Plan(60, 3, 5.0)
_AGAIN = 0.2  # the share of its variables that fixing must take for a node to be bounded again
_NODE_WORK = 1e-4  # the Python of a node


class DepthFirst:
    def __init__(
        self,
        relaxation: Relaxation,
        branching: Branching,
        root: Node,
        bound: float,
        guess: float,
        probing: bool = True,
    ) -> None:
        self._relaxation, self._branching, self._guess = relaxation, branching, guess
        self._open = [Child(root.copy(), bound, None)]
        self._fixing = relaxation.context.uses("fixing")
        self._probing = probing and relaxation.context.uses("probing")
        self.work = 0.0

    @property
    def is_done(self) -> bool:
        """If so, no solution is left below `cutoff`."""
        return not self._open

    def cutoff(self) -> float:
        return min(self._guess, self._relaxation.cutoff())

    def run(self, work: float, most_nodes: float) -> int:
        """Go on until about this much work is done. Returns the number of nodes."""
        relaxation, nodes = self._relaxation, 0
        began = relaxation.work
        while self._open and nodes < most_nodes and relaxation.work - began < work:
            child = self._open.pop()
            if child.bound < self.cutoff():
                nodes += 1
                relaxation.other_work += _NODE_WORK
                self._open += self._visit(child)
        self.work += relaxation.work - began
        return nodes

    def _visit(self, child: Child) -> list[Child]:
        relaxation, sub = self._relaxation, self._relaxation.sub
        node, bound, branch = child
        while True:
            cutoff, before = self.cutoff(), bound
            bound = max(bound, relaxation.bound(node, _NODE, cutoff, aim(bound, cutoff)))
            if branch is not None:
                self._branching.learn(branch, min(bound, cutoff) - before)
            cutoff, branch, count = self.cutoff(), None, sub.counts[2]
            if bound >= cutoff or (self._fixing and not relaxation.fix(node, cutoff)):
                return []
            if np.count_nonzero(node.value == FREE) > (1.0 - _AGAIN) * count:
                return self._branching.children(node, bound, cutoff, self._probing)
