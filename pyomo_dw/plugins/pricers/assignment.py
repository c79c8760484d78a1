"""An option that holds one value for all blocks, or a mapping from blocks to values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any

from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure import decomposition
from pyomo_dw.structure.naming import listed


class Choice:
    """A key is a block's number or name, or a component for all blocks with a part of it.

    `convert` checks a value, and is called once for each distinct one.
    """

    def __init__(
        self,
        option: str,
        value: Any,
        convert: Callable[[Any], Any],
        compiled: Compiled,
        block_name: Callable[[int], str],
    ) -> None:
        self._option, self._compiled, self._block_name = option, compiled, block_name
        self.per_block = isinstance(value, Mapping)
        self.common = None if self.per_block or value is None else convert(value)
        self._entries: dict[Any, tuple[str, Any]] = {}  # by tag: the key as shown, and its value
        self._unmatched: set[Any] = set()
        self._seen: set[int] = set()
        converted: dict[Any, Any] = {}
        for key, given in value.items() if self.per_block else ():
            same = given if isinstance(given, str) else id(given)
            if same not in converted:
                converted[same] = None if given is None else convert(given)
            self._entries[self._tag(key)] = _show(key), converted[same]
        self._unmatched = set(self._entries)
        if any(kind == "component" for kind, _ in self._entries):
            present = _tags([*compiled.constraints, *compiled.variables])
            self._refuse({tag for tag in self._entries if tag[0] == "component"} - present, "")

    def _tag(self, key: Any) -> tuple[str, Any]:
        if isinstance(key, Integral) and not isinstance(key, bool):
            return "number", int(key)
        if isinstance(key, str):
            return "name", key
        if isinstance(key, decomposition.Block):
            return "component", id(key.constraints[0])
        if hasattr(key, "is_component_type"):
            return "component", id(key)
        raise InputError(
            f"{self._option} has the key {key!r}. A key must be a block's number, its name, "
            "or one of its Pyomo components."
        )

    def of(self, block: Block) -> Any:
        """The block's value, or None."""
        if not self.per_block:
            return self.common
        if not self._seen:  # the split is known only now
            labels = {tag for k, name in enumerate(self._names) for tag in _labels(k, name)}
            unknown = {tag for tag in self._entries if tag[0] != "component"} - labels
            shown = [f"{k} '{name}'" for k, name in enumerate(self._names)]
            self._refuse(unknown, f" The blocks are {listed(shown)}.")
        tags = _labels(block.index, self._block_name(block.index)) | _tags(self._members(block))
        matches = [self._entries[tag] for tag in tags if tag in self._entries]
        self._unmatched -= tags
        self._seen.add(block.index)
        if len(self._seen) == len(self._names):
            self._refuse(self._unmatched, " It belongs to the master.")
        if any(value is not matches[0][1] for _, value in matches):
            keys = " and ".join(sorted(shown for shown, _ in matches))
            raise InputError(
                f"{self._option} gives block '{self._block_name(block.index)}' different values, "
                f"under the keys {keys}. Keep one."
            )
        return matches[0][1] if matches else None

    def _members(self, block: Block) -> list[Any]:
        constraints, variables = self._compiled.constraints, self._compiled.variables
        return [constraints[i] for i in block.rows] + [variables[j] for j in block.cols]

    @cached_property
    def _names(self) -> list[str]:
        names: list[str] = []
        with suppress(IndexError):
            while len(names) < self._compiled.problem.n_rows:
                names.append(self._block_name(len(names)))
        return names

    def _refuse(self, tags: set[Any], detail: str) -> None:
        if tags:
            key = min(self._entries[tag][0] for tag in tags)
            raise InputError(
                f"{self._option} has the key {key}, which matches no block of this model.{detail} "
                "Print pyomo_dw.detect(model) to see the split."
            )


def _show(key: Any) -> str:
    return repr(getattr(key, "name", key))


def _labels(number: int, name: str) -> set[tuple[str, Any]]:
    # JSON has no other keys than strings, so a number may come as one.
    return {("number", number), ("name", name), ("name", str(number))}


def _tags(members: list[Any]) -> set[tuple[str, Any]]:
    return {("component", id(owner)) for member in members for owner in _owners(member)}


def _owners(component: Any) -> Iterator[Any]:
    """The component and all that contain it: its indexed family, its block, and so on upwards."""
    while component is not None:
        yield component
        if hasattr(component, "parent_component"):
            yield component.parent_component()
            component = component.parent_block()
        else:  # pyomo.kernel
            component = component.parent
