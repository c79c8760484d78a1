"""Two shortcuts that show whether a field is hard: ignoring its pipes, and not choosing routes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

from examples.troll.field import Field
from examples.troll.model import formulate


def wells_only(field: Field) -> float:
    """The oil of an LP with no pipes and no routing: each well at any mix of its curve's points."""
    wells = [well for _, _, well in field.wells() if well.in_service]
    gas, oil, water = np.vstack([well.rates for well in wells]).T
    shares = block_diag(*(np.ones(len(well.rates)) for well in wells))
    limited = [k for k, well in enumerate(wells) if well.max_liquid is not None]
    rows = np.vstack([gas, water, shares, shares[limited] * (oil + water)])
    sides = [field.gas_capacity, field.water_capacity, *[1.0] * len(wells)]
    return -linprog(-oil, rows, [*sides, *(wells[k].max_liquid for k in limited)]).fun


def alternating(field: Field) -> Any:
    """The model with each cluster's wells dealt to its lines in turn. Any may still be shut in."""
    m = formulate(field)
    m.line_order.deactivate()
    for cluster in field.clusters:
        for k, well in enumerate(cluster.wells()):
            for line in cluster.lines:
                if line != cluster.lines[k % len(cluster.lines)]:
                    m.route[well.name, line].setub(0)
    return m
