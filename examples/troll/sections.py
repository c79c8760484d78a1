"""The tables of a TOML file, read with errors that name the place."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

from examples.troll.headings import fold
from examples.troll.rows import LARGEST
from pyomo_dw.errors import InputError


def suggest(name: str, known: Iterable[str]) -> str:
    by_fold = {fold(other): other for other in known}
    close = difflib.get_close_matches(fold(name)[:100], by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


class Section:
    """One TOML table, whose errors say where it is."""

    def __init__(self, where: str, values: Any, keys: Iterable[str]) -> None:
        self.where, self.values, keys = where, values, list(keys)
        if not isinstance(values, dict):
            raise self.error("must be a table of keys and values.")
        for key in values:
            if key not in keys:
                raise self.error(f"unknown key {key!r}.{suggest(key, keys)}")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def get(self, key: str, kind: Any, description: str) -> Any:
        if key not in self.values:
            raise self.error(f"{key} is missing. Give {description}.")
        value = self.values[key]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(f"{key} must be {description}, not {value!r}.")
        return value

    def number(self, key: str, positive: bool = True) -> float:
        value = self.get(key, int | float, "a number")
        if not 0 <= value <= LARGEST or (positive and value == 0):
            least = "above 0" if positive else "0 or more"
            raise self.error(f"{key} must be {least} and at most {LARGEST:g}, not {value}.")
        return float(value)

    def text(self, key: str) -> str:
        return self.get(key, str, "text in quotes").strip()

    def names(self, key: str) -> list[str]:
        names = self.get(key, list, "a list of names")
        if not all(isinstance(name, str) for name in names):
            raise self.error(f"{key} must be a list of names in quotes.")
        return [name.strip() for name in names]

    def sections(self, key: str, keys: Iterable[str]) -> list[Section]:
        tables = self.get(key, list, f"one or more {key} sections")
        if not tables:
            raise self.error(f"needs at least one {key}.")
        return [Section(f"{self.where}, {key} {k}", t, keys) for k, t in enumerate(tables, 1)]
