"""A split in the user's own words."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.hints import Indexing, enclosing_blocks, stem
from pyomo_dw.structure.split import SHARED, Split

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
    constraints = len(members(compiled.constraints, split.linking_rows))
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
    if names := _distinctive(constraints, lambda c: [b.name for b in enclosing_blocks(c)]):
        return names
    if all(len(block) == 1 for block in rows):
        return [row_names[block[0]] for block in rows]
    indexing = Indexing()
    variables = [members(compiled.variables, cols) for cols in split.block_cols()]
    for blocks in constraints, variables:
        if names := _distinctive(blocks, lambda m: [_index(*e) for e in indexing.elements(m)]):
            return names
    prefixes = [os.path.commonprefix([row_names[row] for row in block]) for block in rows]
    if len(set(prefixes)) == len(rows) and all(prefixes):
        return [p + "*" * (len(block) > 1) for p, block in zip(prefixes, rows, strict=True)]
    return [f"block of {row_names[block[0]]}" for block in rows]


def _index(index_set: Any, element: tuple) -> str:
    name = index_set.local_name if index_set.local_name.isidentifier() else "index"
    return f"{name}={','.join(map(str, element))}"


def _distinctive(blocks: list[list[Any]], tags: Any) -> list[str] | None:
    """Per block, a tag that all its members have and that no other block has throughout."""
    common = []
    for block in blocks:
        shared = tags(block[0]) if block else []
        for member in block[1:]:
            if shared:
                own = tags(member)
                shared = [tag for tag in shared if tag in own]
        if not shared:
            return None
        common.append(shared)
    uses = Counter(tag for shared in common for tag in set(shared))
    names = [next((tag for tag in shared if uses[tag] == 1), "") for shared in common]
    return names if all(names) else None
