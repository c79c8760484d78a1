"""Reliability branching (Achterberg, Koch and Martin 2005) on the mean of a node's solutions.

A candidate is a variable or a cluster of set-ups; clusters are numbered after the variables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.lagrangian_tree.arrays import FREE, LEAST, LOWER, MOST, UPPER, Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation

_PROBE = Plan(20, 4, 5.0)
_RELIABLE = 8  # observations of each branch, from which a candidate is no longer probed
_MOST_PROBED, _LOOKAHEAD = 8, 3  # candidates per node; and in a row that fail to be the best
_FRACTIONAL, _CLEARLY = 0.02, 0.2  # the mean is rough: how far from a whole number it must be
_LEAST_GAIN = 0.01  # of the node's gap, so that a product of gains tells them apart
_PRIOR = 0.01  # the weight of the mean gain, in observations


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
        self._n, self._n_items = len(model.cost), int(model.start[-1])
        self._rows = slice(relaxation.translation.first_cluster, len(model.largest))
        starts = model.row_start[self._rows.start :].astype(int)
        self._members = model.row_variable[starts[0] :].astype(int) - self._n_items
        self._starts = starts[:-1] - starts[0]
        # Per branch and candidate, with all candidates together last:
        self._gains, self._counts = np.zeros((2, 2, self._n + len(self._starts) + 1))
        self._counts[:, -1] = self._gains[:, -1] = 1e-9

    def learn(self, branch: Branch, gain: float) -> None:
        fraction = branch.value % 1.0
        gain = max(gain, 0.0) / max(1.0 - fraction if branch.up else fraction, _CLEARLY)
        for candidate in (branch.candidate, -1):
            self._gains[branch.up, candidate] += gain
            self._counts[branch.up, candidate] += 1.0

    def children(self, node: Node, bound: float, cutoff: float, probing: bool) -> list[Child]:
        """Of the node that was bounded last, the more promising one last."""
        candidates, values = self._candidates(node)
        least, fractions = _LEAST_GAIN * (cutoff - bound), values % 1.0
        mean = self._gains[:, -1:] / self._counts[:, -1:]
        rates = (self._gains[:, candidates] + _PRIOR * mean) / (
            self._counts[:, candidates] + _PRIOR
        )
        scores = (rates[0] * fractions + least) * (rates[1] * (1.0 - fractions) + least)
        best, best_score, failures = [], -1.0, 0
        for k in np.argsort(-scores, kind="stable")[:_MOST_PROBED]:
            branches = [Branch(int(candidates[k]), float(values[k]), up) for up in (0, 1)]
            if fractions[k] < 0.5:
                branches.reverse()
            if not probing or self._counts[:, candidates[k]].min() >= _RELIABLE:
                if scores[k] <= best_score:
                    break
                nodes = [(self._child(node, branch), branch) for branch in branches]
                return [Child(child, bound, branch) for child, branch in nodes if child is not None]
            probed = [self._probe(node, branch, bound, cutoff) for branch in branches]
            children = [child for child in probed if child is not None]
            if len(children) < 2:
                return children
            score = (children[0].bound - bound + least) * (children[1].bound - bound + least)
            failures += 1
            if score > best_score:
                best, best_score, failures = children, score, 0
            if failures == _LOOKAHEAD:
                break
        return best

    def _candidates(self, node: Node) -> tuple[Ints, Floats]:
        """With their values. Set-ups and their clusters come before any item."""
        sub = self._relaxation.sub
        n_items, count = sub.counts[1:3]
        variables = sub.variable[:count]
        shares, is_free = np.clip(sub.share[:count], 0.0, 1.0 - 1e-9), node.value[variables] == FREE
        distance = np.where(is_free, np.minimum(shares, 1.0 - shares), -1.0)
        chosen = n_items + np.flatnonzero(distance[n_items:] > _CLEARLY)
        if len(chosen) and len(self._starts):
            opened = (node.value[self._n_items :] == 1).astype(float)
            free = n_items + np.flatnonzero(is_free[n_items:])
            opened[variables[free] - self._n_items] = shares[free]
            clusters, totals = self._clusters(node, opened)
            return np.append(variables[chosen], self._n + clusters), np.append(
                shares[chosen], totals
            )
        if not len(chosen):
            chosen = np.flatnonzero(distance >= min(_FRACTIONAL, distance.max()))
        return variables[chosen], shares[chosen]

    def _clusters(self, node: Node, opened: Floats) -> tuple[Ints, Floats]:
        """Those with a fractional count that their sides leave open; the smallest per count."""
        totals, state = (
            np.add.reduceat(opened[self._members], self._starts),
            node.state[:, self._rows],
        )
        below = np.floor(totals)
        fits = (np.abs(totals - below - 0.5) < 0.5 - _CLEARLY) & (state[MOST] - state[LEAST] > 1)
        fits &= (below >= state[LOWER]) & (below < state[UPPER])
        clusters = np.flatnonzero(fits)
        clusters = clusters[np.unique(totals[clusters].round(9), return_index=True)[1]]
        return clusters, totals[clusters]

    def _child(self, node: Node, branch: Branch) -> Node | None:
        if branch.candidate < self._n:
            return self._relaxation.with_values(node, np.array([branch.candidate]), branch.up)
        row, side = self._rows.start + branch.candidate - self._n, branch.value // 1.0 + branch.up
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
