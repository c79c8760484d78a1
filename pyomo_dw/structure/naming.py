"""A split in the user's own words."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pyomo.core.base.component import ComponentData

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.hints import Indexing, enclosing_blocks, is_declared, stem
from pyomo_dw.structure.split import SHARED, Split, joining_rows

_LISTED = 6


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def members(components: list[Any], positions: Ints) -> list[Any]:
    """The user's components at these rows or columns, each once."""
    found = (components[position] for position in positions.tolist())
    return list({id(member): member for member in found if member is not None}.values())


def summary(compiled: Compiled, split: Split) -> str:
    constraints = len(members(compiled.constraints, joining_rows(compiled.problem, split)))
    parts = [count(split.n_blocks, "block"), count(constraints, "linking constraint")]
    if variables := int((split.col_block == SHARED).sum()):
        parts.append(count(variables, "linking variable"))
    return ", ".join(parts)


def families(names: Iterable[str]) -> str:
    """Names with their families folded up: "assign (48), budget"."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(stem(name), []).append(name)
    return listed(
        [
            ", ".join(group) if len(group) <= 2 else f"{family or group[0]} ({len(group):,})"
            for family, group in groups.items()
        ]
    )


def block_names(compiled: Compiled, split: Split) -> list[str]:
    """Per block, the first that tells them all apart: Pyomo block, index, or start of names."""
    rows = split.block_rows()
    constraints = [members(compiled.constraints, block) for block in rows]
    row_names = compiled.row_names()
    if names := _by_block(constraints):
        return names
    if all(len(block) == 1 for block in rows):
        return [row_names[block[0]] for block in rows]
    variables = [members(compiled.variables, cols) for cols in split.block_cols()]
    if names := _by_index(constraints) or _by_index(variables):
        return names
    if names := _by_position(constraints) or _by_position(variables):
        return names
    for names, parts in (row_names, rows), (compiled.col_names(), split.block_cols()):
        prefixes = [os.path.commonprefix([names[k] for k in part]) for part in parts]
        if len(set(prefixes)) == len(parts) and all(prefixes):
            return [p + "*" * (len(part) > 1) for p, part in zip(prefixes, parts, strict=True)]
    return [f"block of {row_names[block[0]]}" for block in rows]


def _by_block(blocks: list[list[Any]]) -> list[str] | None:
    found = _one_each(blocks, lambda member: enumerate(enclosing_blocks(member)))
    return None if found is None else [block.name for block in found[1]]


def _by_index(blocks: list[list[Any]]) -> list[str] | None:
    indexing, sets = Indexing(), {}

    def tags(member: Any) -> Iterator[tuple[int, tuple]]:
        for index_set, element in indexing.elements(member):
            if is_declared(index_set):
                sets[id(index_set)] = index_set
                yield id(index_set), element

    if (found := _one_each(blocks, tags)) is None:
        return None
    name = sets[found[0]].local_name
    return [f"{name if name.isidentifier() else 'index'}={','.join(map(str, e))}" for e in found[1]]


def _by_position(blocks: list[list[Any]]) -> list[str] | None:
    """A `range` or list has no name, so show what it indexes: "make[bolts,*]"."""

    def tags(member: Any) -> Iterator[tuple[tuple[str, int, int], Any]]:
        if (
            isinstance(member, ComponentData)
            and (component := member.parent_component()) is not None
        ):
            index = member.index()
            index = index if isinstance(index, tuple) else () if index is None else (index,)
            for position, value in enumerate(index):
                yield (component.local_name, position, len(index)), value

    if (found := _one_each(blocks, tags)) is None:
        return None
    name, position, length = found[0]
    before, after = "*," * position, ",*" * (length - position - 1)
    return [f"{name}[{before}{value}{after}]" for value in found[1]]


def _one_each(blocks: list[list[Any]], tags: Callable) -> tuple[Any, list[Any]] | None:
    """Of the (kind, value) `tags`, the commonest kind of which each block has its own one value."""
    values: dict[Any, list[set]] = defaultdict(lambda: [set() for _ in blocks])
    uses: Counter[Any] = Counter()
    for k, block in enumerate(blocks):
        for member in block:
            for kind, value in tags(member):
                if k == 0 or kind in values:
                    values[kind][k].add(value)
                    uses[kind] += 1
    for kind, _ in uses.most_common():
        own = [value for found in values[kind] if len(found) == 1 for value in found]
        if len(set(own)) == len(blocks):
            return kind, own
    return None
