"""The modeller's own grouping of rows: Pyomo blocks, or an index that constraints share."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence
from pyomo_dw.structure.split import MASTER, SHARED, column_blocks


def modelled_groups(evidence: Evidence) -> Iterator[Cut]:
    """Rows outside the groups are linking, and so are the columns that several groups use."""
    coupling = evidence.coupling
    for row_group in evidence.hints.groupings():
        evidence.clock.check()
        shared = column_blocks(coupling.problem, row_group) == SHARED
        if shared.mean() < 0.5:
            yield coupling.cut(np.r_[row_group == MASTER, shared])
