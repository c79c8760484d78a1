"""Units as the oil industry writes them, converted by pint to those of `field.py`."""

from __future__ import annotations

import importlib
import re
import unicodedata
from functools import cache
from typing import Any, NamedTuple

from pyomo_dw.errors import InputError


class Unit(NamedTuple):
    kind: str  # pressure, drop, gas or liquid
    name: str
    definition: str  # for pint
    spellings: str  # a pattern for what needs no conversion, as `_plain` writes it


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0

    def apply(self, value: float) -> float:
        return value if self == SAME else float(f"{value * self.factor + self.offset:.12g}")


SAME = Conversion()
PRESSURE = Unit("pressure", "bar", "bar", r"bar(s?a|s|abs|absolute)?")
DROP = PRESSURE._replace(kind="drop")
LIQUID = Unit("liquid", "Sm3/day", "m**3/day", r"s?m3/d(ay)?")
GAS = Unit("gas", "thousand Sm3/day", "1000*m**3/day", r"(k|thousand|1000|103|1?e3)s?m3/d(ay)?")

_PRESSURES = {"bar": "bar", "psi": "psi", "kpa": "kPa", "mpa": "MPa", "pa": "Pa", "atm": "atm"}
_PRESSURES |= {"kg/cm2": "kgf/cm**2", "kgf/cm2": "kgf/cm**2"}
_PRESSURE = re.compile(f"({'|'.join(_PRESSURES)})s?(a|abs|absolute|g|gauge|d)?")
# In oilfield units M is a thousand and MM a million.
_MULTIPLES = dict.fromkeys(("k", "m", "thousand", "1000", "103", "e3", "1e3"), 1e3)
_MULTIPLES |= dict.fromkeys(("mm", "mill", "million", "106", "e6", "1e6"), 1e6)
_VOLUMES = dict.fromkeys(("sm3", "m3", "scm", "stdm3"), "m**3")
_VOLUMES |= {"nm3": "288.15/273.15*m**3"}  # normal cubic metres are at 0 Celsius, standard at 15
_VOLUMES |= dict.fromkeys(("scf", "cf", "ft3", "sft3"), "ft**3")
_VOLUMES |= dict.fromkeys(("stb", "bbl", "bbls", "barrels", "b", "bo", "bw"), "oil_barrel")
_TIMES = {"d": "day", "day": "day", "h": "hour", "hr": "hour", "hour": "hour", "s": "second"}
_RATE = re.compile(
    f"({'|'.join(_MULTIPLES)})??({'|'.join(_VOLUMES)})(?:/|per|p)?({'|'.join(_TIMES)})"
)


def library(name: str, purpose: str) -> Any:
    """A module of the `troll` extra, which plain CSV in the model's own units does without."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{purpose} needs {name}: pip install {name}") from None


def _plain(text: str) -> str:
    return re.sub(
        r"[\W_]", lambda c: "/" * (c[0] == "/"), unicodedata.normalize("NFKC", text)
    ).lower()


def is_unit(text: str) -> bool:
    return any(pattern.fullmatch(_plain(text)) for pattern in (_PRESSURE, _RATE))


def conversion(written: str, unit: Unit) -> Conversion:
    """From the unit as written. An `InputError` says why that cannot be done."""
    text = _plain(written)
    if not text or re.fullmatch(unit.spellings, text):
        return SAME
    if unit.kind in ("pressure", "drop") and (found := _PRESSURE.fullmatch(text)):
        name, datum = _PRESSURES[found[1]], found[2]
        if unit.kind == "pressure" and (
            datum == "d" or (not datum and name in ("psi", "kgf/cm**2"))
        ):
            raise InputError(f"it could be gauge or absolute. Write {found[1]}g or {found[1]}a.")
        is_gauge = unit.kind == "pressure" and datum in ("g", "gauge")
        return Conversion(_factor(name, "bar"), _factor("atm", "bar") if is_gauge else 0.0)
    if unit.kind in ("gas", "liquid") and (found := _RATE.fullmatch(text)):
        multiple, volume = found[1], _VOLUMES[found[2]]
        if multiple == "m" and "m**3" in volume:
            raise InputError("M could mean a thousand or a million. Write kSm3/d or 1e6 Sm3/d.")
        if unit.kind == "gas" or found[2] != "nm3":
            rate = f"{_MULTIPLES.get(multiple, 1.0)}*{volume}/{_TIMES[found[3]]}"
            if volume != ("oil_barrel" if unit.kind == "gas" else "ft**3"):
                return Conversion(_factor(rate, unit.definition))
    known = {"gas": "kSm3/d, Sm3/d or Mscf/d", "liquid": "Sm3/d or STB/d"}
    raise InputError(
        f"not a known unit for this column. Use {known.get(unit.kind, 'bara, barg, psia or psig')}."
    )


@cache
def _registry() -> Any:
    return library("pint", "converting units").UnitRegistry()


@cache
def _factor(source: str, target: str) -> float:
    ratio = _registry()(f"1.0*{source}") / _registry()(target)
    return float(f"{ratio.to('dimensionless').magnitude:.14g}")
