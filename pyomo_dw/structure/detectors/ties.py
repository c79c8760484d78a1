"""Rows that only make two variables equal, as non-anticipativity does between scenarios."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence


def tied_copies(evidence: Evidence) -> Iterator[Cut]:
    """First the ties among three copies or more, since a block may have a few of its own."""
    coupling, ties = evidence.coupling, np.flatnonzero(evidence.kinds.tie)
    cols = coupling.edges(ties)[1].reshape(-1, 2)
    for rows in (ties[(np.bincount(cols.ravel())[cols] > 1).any(axis=1)], ties):
        if len(rows):
            cut = coupling.cut(np.bincount(rows, minlength=coupling.n_nodes) > 0)
            if coupling.separates(cut):
                yield cut
                return
