"""Whole classes of rows or columns are linking: assignment rows, capacities, first stages."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_dw.model.problem import Bools, Ints
from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence

_CLASSES = 16  # smaller classes stay cut, unless their rows touch a single block
_SEEDS = 4
_CUTS_PER_SEED = 3
_COLUMN_CLASSES = 4


def row_classes(evidence: Evidence) -> Iterator[Cut]:
    """Classes by sense, sides, coefficients, variable types and length; then by neighbours too."""
    coupling, kinds = evidence.coupling, evidence.kinds
    coarse, fine = (
        _members(c, coupling.is_row & coupling.free) for c in (kinds.coarse, kinds.fine)
    )
    start = coupling.cut(coupling.is_row)
    yield from grow_blocks(evidence, start, coarse)
    if len(coarse) < len(fine) <= _CLASSES:
        yield from grow_blocks(evidence, start, fine)


def constraint_families(evidence: Evidence) -> Iterator[Cut]:
    """Classes as the modeller named them."""
    coupling, families = evidence.coupling, evidence.hints.families
    if families is not None:
        classes = _members(families, coupling.free[: coupling.n_rows])
        yield from grow_blocks(evidence, coupling.cut(coupling.is_row), classes)


def column_classes(evidence: Evidence) -> Iterator[Cut]:
    """A small class of columns is linking, alone or together with classes of rows."""
    coupling, kinds = evidence.coupling, evidence.kinds
    columns = ~coupling.is_row & coupling.free & (coupling.degree > 1)
    small = [c for c in _members(kinds.coarse, columns) if len(c) <= coupling.problem.n_cols / 3]
    small.sort(key=lambda nodes: -coupling.degree[nodes].mean())
    for rank, nodes in enumerate(small[:_COLUMN_CLASSES]):
        shared = np.zeros(coupling.n_nodes, dtype=bool)
        shared[nodes] = True
        cut = coupling.cut(shared)
        if coupling.separates(cut):
            yield cut
        elif rank == 0 and len(nodes) <= coupling.problem.n_cols / 20:  # a makespan, say
            rows = _members(kinds.coarse, coupling.is_row & coupling.free)
            yield from grow_blocks(evidence, coupling.cut(shared | coupling.is_row), rows)


def grow_blocks(evidence: Evidence, start: Cut, classes: list[Ints]) -> Iterator[Cut]:
    """From a seed class, put back every other class that does not fuse the blocks into one.

    Large classes go first, as a family written per block has more rows than one written across
    blocks. Each seed is a class that no earlier run could take, and so gives other blocks.
    """
    coupling, classes = evidence.coupling, classes[:_CLASSES]
    seeds = list(range(len(classes)))
    runs = 0
    while seeds and runs < _SEEDS:
        seed, cuts = seeds.pop(0), [start]
        for index in [seed, *range(seed), *range(seed + 1, len(classes))]:
            evidence.clock.check()
            cut = coupling.restore(cuts[-1], classes[index])
            if coupling.separates(cut):
                fused = cuts[-1].component.max() - cut.component.max() > len(classes[index])
                cuts[len(cuts) - (not fused and len(cuts) > 1) :] = [cut]
                seeds = [other for other in seeds if other != index]
            elif index == seed:
                break
        runs += len(cuts) > 1
        yield from cuts[:0:-1][:_CUTS_PER_SEED]


def _members(classes: Ints, among: Bools) -> list[Ints]:
    """The nodes `among` of each class, largest class first."""
    nodes = np.flatnonzero(among)
    nodes = nodes[np.argsort(classes[nodes], kind="stable")]
    groups = np.split(nodes, np.flatnonzero(np.diff(classes[nodes])) + 1) if len(nodes) else []
    return sorted(groups, key=len, reverse=True)
