"""Ryan-Foster branching: two items go into the same one of some identical blocks, or never do.

It is exact for items that at most one member of the group can hold.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import diags_array, triu

from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.search.branching.candidate import Candidate, most_fractional
from pyomo_dw.structure.region import Pair, Region


def candidates(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    form, layout = primal.form, primal.form.root.layout
    # Pairs would cost a block with general integers its dynamic program; bounds do not.
    is_binary = np.append(layout.total(form.integer & (form.root.upper > 1)) == 0, False)
    items = np.flatnonzero(form.is_single_use & (layout.multiplicity > 1) & is_binary[layout.part])
    if not len(items):
        return []
    holds = primal.columns[:, items]
    weighted = diags_array(primal.weights) @ holds
    pairs, alone = triu(holds.T @ weighted, 1).tocoo(), weighted.sum(axis=0)
    # The up branch must cut something off too, so one of the two has to occur by itself.
    apart = np.maximum(alone[pairs.row], alone[pairs.col]) - pairs.data
    shares = np.where(apart > 1e-6, pairs.data / (pairs.data + np.maximum(apart, 1e-6)), 0.0)
    found = []
    for k in most_fractional(shares, max(tolerance, 1e-6)).tolist():
        i, j = int(items[pairs.row[k]]), int(items[pairs.col[k]])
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
