"""Parts of the model that share nothing at all."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence


def independent_parts(evidence: Evidence) -> Iterator[Cut]:
    import networkx

    if networkx.number_connected_components(evidence.graph.contracted) > 1:
        yield evidence.coupling.cut(np.zeros(evidence.coupling.n_nodes, dtype=bool))
