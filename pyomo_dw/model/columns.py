"""Which variables become columns, and their bounds and integrality."""

from __future__ import annotations

import math
from itertools import chain, compress
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.components import BAD_DATA, describe
from pyomo_dw.model.problem import Bools, Floats, Ints

INFINITE = 1e20  # a bound this large is no bound, as in HiGHS and in model files


def ids(objects: list[Any]) -> Ints:
    return np.fromiter(map(id, objects), np.uintp, len(objects))


def number_columns(model: Any, uses: list[Any], kept: Ints) -> tuple[list[Any], Ints, Ints] | None:
    """The distinct variables, the model's own first; their ids; and the column of each use.

    The ids in `kept` count as further uses. None if one of those is not the model's own, as
    variables from outside are numbered in the order of their use.
    """
    variables, use_ids = declared(model), np.append(ids(uses), kept)
    own = ids(variables)
    places = _places(own, use_ids)
    if len(outside := np.flatnonzero(places < 0)):
        if outside[-1] >= len(uses):
            return None
        variables += {id(uses[k]): uses[k] for k in outside.tolist()}.values()
        own = ids(variables)
        places = _places(own, use_ids)
    used = np.bincount(places, minlength=len(variables)) > 0
    if used.all():
        return variables, own, places
    columns = np.cumsum(used, dtype=np.int32) - 1
    return list(compress(variables, used.tolist())), own[used], columns[places]


def declared(model: Any) -> list[Any]:
    """As Pyomo lists them, without looking each up by its index where that can be spared."""
    if isinstance(model, BlockData):
        families = list(model.component_objects(Var, descend_into=True))
        if not any(family.is_reference() for family in families):
            members = (f._data.values() if f._dense else f.values() for f in families)
            return list(chain.from_iterable(members))
    return list(model.component_data_objects(Var, descend_into=True))


def _places(among: Ints, wanted: Ints) -> Ints:
    """Where each of the wanted ids is, or -1."""
    if not len(among):
        return np.full(len(wanted), -1, dtype=np.int32)
    order = np.argsort(among, kind="stable").astype(np.int32)
    places = order.take(np.searchsorted(among[order], wanted), mode="clip")
    places[among[places] != wanted] = -1
    return places


def widen(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    return np.where(lower > -INFINITE, lower, -np.inf), np.where(upper < INFINITE, upper, np.inf)


def read_columns(variables: list[Any], clock: Clock) -> tuple[Floats, Floats, Bools, Bools]:
    """Lower and upper bounds, which are integer, and which are fixed."""
    is_usual = all(map(_keeps_slots, set(map(type, variables))))
    starts = _runs(variables) if is_usual else list(range(len(variables)))
    known: dict[Any, tuple[Any, ...]] = {}  # `bounds` asks the domain each time, which is slow
    kinds = []
    for k, j in enumerate(starts):
        if not k % 4096:
            clock.check()
        variable = variables[j]
        key: Any = j
        if is_usual and not variable._fixed:
            lower, upper = variable._lb, variable._ub
            if lower.__class__ in native_types and upper.__class__ in native_types:
                key = id(variable._domain), lower, upper
        kinds.append(known.get(key) or known.setdefault(key, _read_column(variable)))
    table = np.array(kinds, dtype=float).reshape(-1, 4).T  # None reads as NaN
    (lower, upper), (integer, fixed) = widen(table[0], table[1]), table[2:] > 0
    lower[integer] = np.ceil(lower[integer] - 1e-9) + 0.0  # adding zero turns -0.0 into 0.0
    upper[integer] = np.floor(upper[integer] + 1e-9)
    run = np.repeat(np.arange(len(starts)), np.diff([*starts, len(variables)]))
    return lower[run], upper[run], integer[run], fixed[run]


def _keeps_slots(kind: Any) -> bool:
    return issubclass(kind, VarData) and (kind.bounds, kind.fixed) == (
        VarData.bounds,
        VarData.fixed,
    )


def _runs(variables: list[Any]) -> list[int]:
    """Where each run of free variables with the very same bounds and domain begins."""
    starts: list[int] = []
    lower = upper = domain = unlike = object()
    for j, v in enumerate(variables):
        if v._domain is not domain or v._lb is not lower or v._ub is not upper or v._fixed:
            starts.append(j)
            lower, upper, domain = v._lb, v._ub, unlike if v._fixed else v._domain
    return starts


def _read_column(variable: Any) -> tuple[Any, Any, bool, bool]:
    if variable.fixed:  # a constant, whatever its bounds and domain: Pyomo's convention
        return fixed_value(variable), fixed_value(variable), False, True
    is_integer = _is_integer(variable)
    try:
        lower, upper = variable.bounds
    except BAD_DATA as error:
        raise InputError(f"The bounds of {describe(variable)} are invalid: {error}") from error
    return lower, upper, is_integer, False


def _is_integer(variable: Any) -> bool:
    if variable.is_integer():
        return True
    if variable.is_continuous():
        return False
    raise InputError(
        f"The domain of {describe(variable)} is not a range of reals or of consecutive integers. "
        "Write it in terms of an integer variable, or of one binary variable per value."
    )


def fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        state = "has no value" if variable.value is None else f"is {spell(variable.value)}"
        raise InputError(
            f"The {describe(variable)} is fixed but {state}. Fix it at a number, or unfix it."
        )
    return float(variable.value)


def spell(value: float) -> str:
    return "NaN" if math.isnan(value) else "infinite"
