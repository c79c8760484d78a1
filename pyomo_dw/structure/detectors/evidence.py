"""What a detector is given, and the sweep that turns a ranking of nodes into cuts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.structure.coupling import Coupling, Cut
from pyomo_dw.structure.graph import Graph
from pyomo_dw.structure.hints import Hints
from pyomo_dw.structure.kinds import Kinds

_CUTS_PER_SWEEP = 5


@dataclass(frozen=True, eq=False)
class Evidence:
    coupling: Coupling
    kinds: Kinds
    hints: Hints
    clock: Clock
    graph: Graph


def sweep(evidence: Evidence, suspicion: Floats | Ints, among: Bools) -> Iterator[Cut]:
    """The smallest cuts that separate the graph by taking its most suspicious nodes `among`.

    Nodes are put back in batches, least suspicious first, so the whole sweep reads each edge
    once. Nodes that tie stay together, which keeps their order in the model out of it.
    """
    coupling = evidence.coupling
    nodes = np.flatnonzero(among & coupling.free)
    nodes = nodes[np.argsort(-suspicion[nodes], kind="stable")]
    steps = np.flatnonzero(np.diff(suspicion[nodes])) + 1
    if not len(steps):
        return
    wanted = 1.4 ** np.arange(np.log(len(nodes)) / np.log(1.4) + 1)
    counts = np.unique(steps[np.minimum(np.searchsorted(steps, wanted.round()), len(steps) - 1)])
    cuts = [coupling.cut(among)]
    end = len(nodes)
    for count in counts[::-1]:
        evidence.clock.check()
        cut = coupling.restore(cuts[-1], nodes[count:end])
        if not coupling.separates(cut):
            break
        cuts.append(cut)
        end = count
    yield from cuts[:0:-1][:_CUTS_PER_SWEEP]
