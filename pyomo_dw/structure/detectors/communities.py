"""Links that look like any other row or column, but lie between well-knit communities."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence

_COARSE_LEVELS = 3  # proposed beside the finest: the borders that last longest are the likeliest
_MOST_CUT = 0.5  # of the rows or columns; a longer border is no pattern


def community_borders(evidence: Evidence) -> Iterator[Cut]:
    coupling, (finest, *coarser) = evidence.coupling, evidence.graph.communities
    for community in (finest, *coarser[-_COARSE_LEVELS:]):
        border = coupling.between(community)
        for among in (coupling.is_row, ~coupling.is_row):
            if border[among].mean() <= _MOST_CUT:
                yield coupling.cut(border & among)
