"""Ryan-Foster branching: two items go into the same one of some identical blocks, or never do.

It is exact for items that at most one member of the group can hold.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.search.branching.candidate import Candidate, most_fractional
from pyomo_dw.structure.region import Pair, Region

_MOST_PAIRS = 60  # the most fractional; ranking more costs more than it gains


def candidates(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    form, layout = primal.form, primal.form.root.layout
    # Pairs would cost a block with general integers its dynamic program; bounds do not.
    is_binary = np.append(layout.total(form.integer & (form.root.upper > 1)) == 0, False)
    items = np.flatnonzero(form.is_single_use & (layout.multiplicity > 1) & is_binary[layout.part])
    if not len(items):
        return []
    holds = primal.columns.toarray()[:, items]
    items, holds = items[holds.any(axis=0)], holds[:, holds.any(axis=0)]
    weighted, alone = holds * primal.weights[:, None], primal.compact_totals[items]
    together = np.triu(csr_array(holds.T) @ weighted, 1)
    first_item, second_item = np.nonzero(together)
    both = together[first_item, second_item]
    # The up branch must cut something off too, so one of the two has to occur by itself.
    apart = np.maximum(alone[first_item], alone[second_item]) - both
    shares = np.where(apart > 1e-6, both / (both + np.maximum(apart, 1e-6)), 0.0)
    found = []
    for k in most_fractional(shares, max(tolerance, 1e-6))[:_MOST_PAIRS].tolist():
        i, j = int(items[first_item[k]]), int(items[second_item[k]])
        group = int(layout.part[i])
        first = int(layout.start[group])
        found.append(
            Candidate((i, j), "pair", shares[k], partial(_child, group, (i - first, j - first)))
        )
    return found


def _child(group: int, pair: Pair, region: Region, up: bool) -> Region:
    pairs = region.together if up else region.apart
    pairs = {**pairs, group: (*pairs.get(group, ()), pair)}
    return replace(region, together=pairs) if up else replace(region, apart=pairs)
