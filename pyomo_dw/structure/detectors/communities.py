"""Links that look like any other row or column, but lie between well-knit communities.

Random values, averaged over the graph again and again, even out within a community long before
they do between two. A node whose neighbours still disagree is on a border.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence, sweep

_SAMPLES = 8
_STEPS = 12


def community_borders(evidence: Evidence) -> Iterator[Cut]:
    coupling = evidence.coupling
    m = coupling.n_rows
    mean = coupling.graph.astype(np.float32)
    mean.data /= np.repeat(coupling.degree, coupling.degree)
    over_cols, over_rows = mean[:m, m:], mean[m:, :m]
    random = np.random.default_rng(0)
    for there, back, among in (
        (over_cols, over_rows, coupling.is_row),
        (over_rows, over_cols, ~coupling.is_row),
    ):
        values = random.standard_normal((there.shape[1], _SAMPLES), dtype=np.float32)
        for _ in range(_STEPS):
            evidence.clock.check()
            values = back @ (there @ values)
        precise = values.astype(float)
        disagreement = np.zeros(coupling.n_nodes)
        disagreement[among] = there @ (precise**2).sum(axis=1) - ((there @ precise) ** 2).sum(
            axis=1
        )
        yield from sweep(evidence, disagreement, among)
