"""What the modeller's components say about structure: families, blocks and index sets."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import ConstraintList
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.core.kernel.block import IBlock

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.split import MASTER

_GROUPINGS = 6
_INDEX = re.compile(r"\[.*?\]|\(.*?\)|\d+")


class Hints:
    """Worked out on first use, since most models are settled by their numbers alone."""

    def __init__(self, compiled: Compiled | None = None, rows: Ints | None = None) -> None:
        self._compiled = compiled
        self._rows = slice(None) if rows is None else rows  # those that presolve has kept

    @cached_property
    def families(self) -> Ints | None:
        """Per row, its constraint family; None if names do not sort the rows into a few."""
        if self._compiled is None:
            return None
        families = labels(np.array(family_names(self._compiled), dtype=object)[self._rows].tolist())
        return families if 2 <= families.max(initial=0) + 1 <= len(families) / 3 else None

    def groupings(self) -> Iterator[Ints]:
        """Ways to give each row a group or MASTER: by Pyomo block, then by index set."""
        if self._compiled is None:
            return
        constraints = self._compiled.constraints
        by_depth: dict[Hashable, dict[int, Hashable]] = defaultdict(dict)
        by_set: dict[Hashable, dict[int, Hashable]] = defaultdict(dict)
        indexing = Indexing()
        for rows in _rows_by_component(constraints):
            for depth, block in enumerate(enclosing_blocks(constraints[rows[0]])[:2]):
                by_depth[depth].update(dict.fromkeys(rows, id(block)))
            if not _is_list(constraints[rows[0]]):
                for row in rows:
                    for index_set, element in indexing.elements(constraints[row]):
                        by_set[id(index_set)].setdefault(row, element)
        found = [*by_depth.values(), *sorted(by_set.values(), key=len, reverse=True)]
        for groups in found[:_GROUPINGS]:
            if len(groups) >= len(constraints) / 10:
                yield labels([groups.get(row) for row in range(len(constraints))])[self._rows]


def labels(keys: Sequence[Hashable]) -> Ints:
    """Number the keys in order of first appearance; None becomes MASTER."""
    seen: dict[Hashable, int] = {}
    return np.array([MASTER if k is None else seen.setdefault(k, len(seen)) for k in keys], int)


def stem(name: str) -> str:
    """A name without its indices and numbers."""
    return _INDEX.sub("", name).rstrip("_;#,.")


def family_names(compiled: Compiled) -> list[str]:
    """Per row, its component's name without indices; for a file's rows, their own stems."""
    constraints = compiled.constraints
    families = _rows_by_component(constraints)
    if len(families) == 1 and not _is_list(constraints[0]):
        return [stem(name) for name in compiled.row_names()]
    names = np.empty(len(constraints), dtype=object)
    for rows in families:
        names[rows] = stem(_component(constraints[rows[0]]).local_name or "")
    return names.tolist()


def _rows_by_component(constraints: list[Any]) -> list[list[int]]:
    rows = defaultdict(list)
    for row, constraint in enumerate(constraints):
        rows[id(_component(constraint))].append(row)
    return list(rows.values())


def _is_list(constraint: Any) -> bool:
    """A ConstraintList's indices only count its rows."""
    return isinstance(_component(constraint), ConstraintList)


def is_block(item: Any) -> bool:
    return isinstance(item, BlockData | IBlock)


def enclosing_blocks(member: Any) -> list[Any]:
    """The blocks around a component, outermost first, without the model."""
    return [ancestor for ancestor in _ancestors(member) if is_block(ancestor)][-2::-1]


def model_of(member: Any) -> Any:
    return [member, *_ancestors(member)][-1]


def _ancestors(member: Any) -> Iterator[Any]:
    while member is not None:
        member = member.parent if isinstance(member, ICategorizedObject) else member.parent_block()
        if member is not None:
            yield member


def _component(member: Any) -> Any:
    """The indexed component, or the kernel container, that `member` is an element of."""
    if isinstance(member, ICategorizedObject):
        return member if is_block(member.parent) else member.parent
    return member.parent_component()


class Indexing:
    """Reads which element of which set a variable or constraint is indexed by."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[list, list]] = {}  # per component: its layout, its block's
        self._unnamed: dict[frozenset, Any] = {}

    def elements(self, member: Any) -> list[tuple[Any, tuple]]:
        """Each set that indexes `member` or a block around it, with the element."""
        if (
            not isinstance(member, ComponentData)
            or (component := member.parent_component()) is None
        ):
            return []
        if id(component) not in self._known:
            layout = self._layout(component.index_set(), 0) if component.is_indexed() else []
            self._known[id(component)] = layout, self.elements(member.parent_block())
        layout, outer = self._known[id(component)]
        if not layout:
            return outer
        index = member.index()
        index = index if isinstance(index, tuple) else (index,)
        return [(subset, index[part]) for subset, part in layout] + outer

    def _layout(self, index_set: Any, start: int) -> list[tuple[Any, slice]]:
        layout = []
        for subset in index_set.subsets():
            if not isinstance(subset.dimen, int) or not subset.isfinite():
                break
            layout.append((self._canonical(subset), slice(start, start + subset.dimen)))
            domain = subset.domain
            if domain is not subset and domain.isfinite() and domain.dimen == subset.dimen:
                layout += self._layout(domain, start)  # declared within other sets
            start += subset.dimen
        return layout

    def _canonical(self, subset: Any) -> Any:
        """Pyomo makes a new set each time a list or range indexes something; treat them as one."""
        return (
            subset if is_declared(subset) else self._unnamed.setdefault(frozenset(subset), subset)
        )


def is_declared(index_set: Any) -> bool:
    """Whether the user named the set."""
    owner = index_set.parent_block()
    return owner is not None and owner.component(index_set.local_name) is index_set
