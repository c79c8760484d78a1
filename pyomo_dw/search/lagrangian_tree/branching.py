"""Reliability branching (Achterberg, Koch and Martin 2005) on the mean of a node's solutions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import call
from pyomo_dw.search.lagrangian_tree.arrays import Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.candidates import Ranking, rank
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation

_PROBE = Plan(20, 4, 5.0, 2.0)
_RELIABLE = 2, 8  # observations of each branch that end the probing of a variable, and a cluster
_MOST_PROBED, _LOOKAHEAD = 12, 4  # candidates per node; and in a row that fail to be the best
_LEAST_CHANGE = 0.2  # the mean is rough, so a gain is put down to at least this much
# A cluster's score is raised by a factor that falls with its size. Its gain lasts, whereas a
# neighbour soon makes up for a single set-up; but a wide count says little about any one place.
_FAVOUR, _POWER = 6.0, -0.3
_ASIDE = 1e-6  # the factor for an item that its knapsack alone decides
_LEAST_GAIN = 0.01  # of the node's gap, so that a product of gains tells them apart


class Branch(NamedTuple):
    candidate: int
    value: float  # in the mean solution
    up: int


class Child(NamedTuple):
    node: Node
    bound: float
    branch: Branch | None  # what to learn from its bound, if that is still to be done


class Branching:
    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, model = relaxation, relaxation.model
        self._n, self._first_cluster = len(model.cost), relaxation.translation.first_cluster
        gains, counts = np.zeros((2, 2, self._n + len(model.largest) - self._first_cluster + 1))
        gains[:, -1] = counts[:, -1] = 1e-9
        listed, values, scores = np.zeros((3, _MOST_PROBED + 1))
        favour = np.append(
            np.ones(self._n), _FAVOUR * np.diff(model.row_start)[self._first_cluster :] ** _POWER
        )
        favour[np.flatnonzero(relaxation.is_aside)] = _ASIDE
        opened = np.zeros(len(model.start))
        self._ranking = Ranking(
            gains, counts, favour, listed.astype(np.int64), values, scores, opened
        )

    def learn(self, branch: Branch, gain: float) -> None:
        gain = max(gain, 0.0) / max(abs(branch.up - branch.value % 1.0), _LEAST_CHANGE)
        for candidate in (branch.candidate, -1):
            self._ranking.gains[branch.up, candidate] += gain
            self._ranking.counts[branch.up, candidate] += 1.0

    def children(self, node: Node, bound: float, cutoff: float, probing: bool) -> list[Child]:
        """Of the node that was bounded last, the more promising one last."""
        relaxation, ranking, least = self._relaxation, self._ranking, _LEAST_GAIN * (cutoff - bound)
        arguments = relaxation.model, node, relaxation.sub, ranking, self._first_cluster, least
        listed = call(relaxation.context.clock, rank, *arguments)
        best, best_score, failures = [], -1.0, 0
        for k in range(listed):
            candidate, value = ranking.candidate.item(k), ranking.value.item(k)
            branches = [Branch(candidate, value, up) for up in ((0, 1), (1, 0))[value % 1.0 < 0.5]]
            if not probing or min(ranking.counts[:, candidate]) >= _RELIABLE[candidate >= self._n]:
                if ranking.score[k] <= best_score:
                    break
                nodes = [(self._child(node, branch), branch) for branch in branches]
                return [Child(child, bound, branch) for child, branch in nodes if child is not None]
            probed = [self._probe(node, branch, bound, cutoff) for branch in branches]
            children = [child for child in probed if child is not None]
            if len(children) < 2:
                return children
            score = (children[0].bound - bound + least) * (children[1].bound - bound + least)
            score *= ranking.favour[candidate]
            failures += 1
            if score > best_score:
                best, best_score, failures = children, score, 0
            if failures == _LOOKAHEAD:
                break
        return best

    def _child(self, node: Node, branch: Branch) -> Node | None:
        if branch.candidate < self._n:
            return self._relaxation.with_values(node, np.array([branch.candidate]), branch.up)
        row, side = (
            self._first_cluster + branch.candidate - self._n,
            branch.value // 1.0 + branch.up,
        )
        return self._relaxation.with_side(node, row, side, bool(branch.up))

    def _probe(self, node: Node, branch: Branch, bound: float, cutoff: float) -> Child | None:
        """The child after a few steps; None if they show that it holds nothing of use."""
        child, reached = self._child(node, branch), cutoff
        if child is not None:
            reached = self._relaxation.bound(child, _PROBE, cutoff, aim(bound, cutoff))
        self.learn(branch, min(reached, cutoff) - bound)
        return (
            None if child is None or reached >= cutoff else Child(child, max(reached, bound), None)
        )


def aim(bound: float, cutoff: float) -> float:
    """Steps towards the cutoff itself would only ever approach it."""
    return cutoff + (cutoff - bound)
