"""Rounded capacity cuts (Laporte and Nobert, 1983).

Customers that must be visited, and whose loads fill more than k vehicles, are entered at least
k + 1 times. Sets are grown greedily from every customer, and then improved one customer at a time.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.master.cuts.cut import Cut, Separator
from pyomo_dw.master.fleet import Fleet, read_fleet
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.pricing.pricers.routes.network import EARLIEST, LATEST, STEP, Network

_VIOLATION = 0.02  # the least that is worth a row
_OVERFULL = 1e-5  # of a vehicle: a smaller excess could hide in the rows' tolerance
_MOST_CUTS = 30
_MOST_CUSTOMERS = 300  # separation is cubic in them
_IMPROVED, _MOVES = 4, 4  # sets per customer that are improved, and by how many moves
_LOAD_PULLS = (1e-3, 1.0)  # how far a customer's load, beside its arcs, draws it into a set
_OVERLAP = 0.85  # of their union: two sets that share more make much the same cut


def separator(form: Reformulation) -> Separator | None:
    fleet = read_fleet(form)
    if fleet is None or not 2 <= fleet.is_required.sum() <= _MOST_CUSTOMERS:
        return None
    cuts = _CapacityCuts(form, fleet)
    return cuts.separate if cuts.loads.sum() > 1.0 + _OVERFULL else None


class _CapacityCuts:
    """Numbers the required customers from 0. All other nodes get the next number."""

    def __init__(self, form: Reformulation, fleet: Fleet) -> None:
        size = int(fleet.is_required.sum())
        number = np.append(
            np.where(fleet.is_required, np.cumsum(fleet.is_required) - 1, size), size
        )
        loads, arcs = np.full(size + 1, np.inf), []
        for group, route in enumerate(fleet.routes):
            network, own = route.network, number[fleet.customers(group)]
            np.minimum.at(loads, own, _shares(network))
            variables = form.root.layout.start[group] + route.arcs
            arcs.append(
                np.array([variables, own[network.tail], own[network.head]])[:, network.usable]
            )
        self.loads: Floats = loads[:size]  # in vehicles of the kind that each fills least
        self._variables, self._tail, self._head = np.hstack(arcs)

    def separate(self, totals: Floats) -> list[Cut]:
        size = len(self.loads)
        places = self._tail * (size + 1) + self._head
        counted = np.bincount(places, totals[self._variables], (size + 1) ** 2)
        flow = counted.reshape(size + 1, -1).astype(float)
        support = _Support(flow.sum(axis=0)[:size], (flow + flow.T)[:size, :size], self.loads)
        sets = _distinct(np.vstack([support.grown(pull) for pull in _LOAD_PULLS]))
        promising = np.argsort(-support.violations(sets), kind="stable")[: _IMPROVED * size]
        sets = _distinct(np.vstack([sets[promising], support.improved(sets[promising])]))
        violations, chosen = support.violations(sets), np.zeros((0, size), dtype=bool)
        for k in np.lexsort((sets.sum(axis=1), -violations.round(3))).tolist():
            if violations[k] < _VIOLATION or len(chosen) == _MOST_CUTS:
                break
            if not (
                (chosen & sets[k]).sum(axis=1) > _OVERLAP * (chosen | sets[k]).sum(axis=1)
            ).any():
                chosen = np.vstack([chosen, sets[k]])
        return [self._cut(members) for members in chosen]

    def _cut(self, members: Bools) -> Cut:
        inside = np.append(members, False)
        variables = np.sort(self._variables[inside[self._head] & ~inside[self._tail]])
        return Cut(variables, np.ones(len(variables)), float(_vehicles(self.loads[members].sum())))


class _Support:
    """A master solution on the customers. Sets of them are the rows of Boolean matrices."""

    def __init__(self, visits: Floats, edges: Floats, loads: Floats) -> None:
        self._visits, self._edges, self._loads = visits, edges, loads

    def violations(self, sets: Bools) -> Floats:
        _, entering, load = self._measure(sets)
        return _vehicles(load) - entering

    def grown(self, pull: float) -> Bools:
        """The sets on the way from each customer to all, where they are close to a violation."""
        size = len(self._loads)
        sets, ties, seeds = np.eye(size, dtype=bool), self._edges.copy(), np.arange(size)
        entering, load, found = self._visits.copy(), self._loads.copy(), []
        for _ in range(size - 1):
            appeal = ties - self._visits + pull * self._loads * (ties > 0)
            added = np.where(sets, -np.inf, appeal).argmax(axis=1)
            entering += self._visits[added] - ties[seeds, added]
            load += self._loads[added]
            ties += self._edges[added]
            sets[seeds, added] = True
            found.append(sets[entering < load + 1.0])
        return np.vstack(found)

    def improved(self, sets: Bools) -> Bools:
        """Each set at its most violated, during a few additions and removals, none undone."""
        sets, best, each = sets.copy(), sets.copy(), np.arange(len(sets))
        record, moved = self.violations(sets), np.zeros_like(sets)
        for _ in range(_MOVES):
            (ties, entering, load), signs = self._measure(sets), 1.0 - 2.0 * sets
            after = _vehicles(load[:, None] + signs * self._loads) - entering[:, None]
            after = np.where(moved, -np.inf, after - signs * (self._visits - ties))
            move = after.argmax(axis=1)
            sets[each, move], moved[each, move] = ~sets[each, move], True
            better = after[each, move] > record
            best[better], record[better] = sets[better], after[each, move][better]
        return best

    def _measure(self, sets: Bools) -> tuple[Floats, Floats, Floats]:
        """Per set: each customer's flow to and from it, the flow that enters it, and its load."""
        ties = np.einsum("si,ij->sj", sets.astype(float), self._edges)
        entering = (sets * (self._visits - 0.5 * ties)).sum(axis=1)
        return ties, entering, (sets * self._loads).sum(axis=1)


def _vehicles(load: Floats) -> Floats:
    return np.ceil(load - _OVERFULL)


def _distinct(sets: Bools) -> Bools:
    keys = sets @ np.random.default_rng(0).integers(2**50, size=sets.shape[1])
    return sets[np.unique(keys, return_index=True)[1]]


def _shares(network: Network) -> Floats:
    """Per node: a share of a vehicle, such that those of any route add up to one at most.

    It is the least step into the node over the span of a resource, in whichever resource and
    direction gives most.
    """
    best = np.zeros(network.size)
    for star in network.stars:
        starts, ends = star.tail == 0, star.head == 0
        for limits in star.limits.transpose(1, 2, 0) if starts.any() and ends.any() else ():
            steps, first = np.full((2, network.size), np.inf)
            np.minimum.at(steps, star.head[~(starts | ends)], limits[STEP, ~(starts | ends)])
            np.minimum.at(first, star.head[starts], limits[EARLIEST, starts])
            only_first = np.isinf(steps)
            steps[only_first] = 0.0
            base = (first - steps).min()
            steps = np.where(only_first & np.isfinite(first), first - base, steps)
            span = limits[LATEST, ends].max() - base
            if span > 0 and steps.min() >= 0 and steps.sum() / span > best.sum():
                best = steps / span
    return best
