"""Pyomo's `priority` suffix: fractional variables of a higher priority are branched on first."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import Suffix

from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Floats


def priorities(model: Any, compiled: Compiled) -> Floats | None:
    """Per column, zero where none is given; None if the model gives none that differ."""
    if not hasattr(model, "component_map"):  # a kernel model
        return None
    given: dict[int, float] = {}
    for suffix in model.component_objects(Suffix, active=True):
        for component, priority in suffix.items() if suffix.local_name == "priority" else ():
            if not isinstance(priority, Real) or not np.isfinite(float(priority)):
                raise InputError(
                    f"The priority of '{component.name}' is {priority!r}. Give a number."
                )
            members = component.values() if component.is_indexed() else [component]
            given |= dict.fromkeys(map(id, members), float(priority))
    if not given:
        return None
    values = np.array([given.get(id(variable), 0.0) for variable in compiled.variables])
    return values if len(np.unique(values[compiled.problem.integer])) > 1 else None
