"""What the modeller's components say about structure: families, blocks and index sets."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.split import MASTER

_GROUPINGS = 6
_INDEX = re.compile(r"\[.*?\]|\(.*?\)|\d+")


class Hints:
    """Worked out on first use, since most models are settled by their numbers alone."""

    def __init__(self, compiled: Compiled | None = None) -> None:
        self._compiled = compiled

    @cached_property
    def families(self) -> Ints | None:
        """Per row, its constraint family; None if names do not sort the rows into a few."""
        if self._compiled is None:
            return None
        families = labels(family_names(self._compiled))
        return families if 2 <= families.max(initial=0) + 1 <= len(families) / 3 else None

    def groupings(self) -> Iterator[Ints]:
        """Ways to give each row a group or MASTER: by Pyomo block, then by index set."""
        if self._compiled is None:
            return
        constraints = self._compiled.constraints
        by_depth: dict[Hashable, dict[int, Hashable]] = defaultdict(dict)
        by_set: dict[Hashable, dict[int, Hashable]] = defaultdict(dict)
        indexing = Indexing()
        for row, constraint in enumerate(constraints):
            for depth, block in enumerate(enclosing_blocks(constraint)[:2]):
                by_depth[depth][row] = id(block)
            for index_set, element in indexing.elements(constraint):
                by_set[id(index_set)].setdefault(row, element)
        found = [*by_depth.values(), *sorted(by_set.values(), key=len, reverse=True)]
        for groups in found[:_GROUPINGS]:
            if len(groups) >= len(constraints) / 10:
                yield labels([groups.get(row) for row in range(len(constraints))])


def labels(keys: Sequence[Hashable]) -> Ints:
    """Number the keys in order of first appearance; None becomes MASTER."""
    seen: dict[Hashable, int] = {}
    return np.array([MASTER if k is None else seen.setdefault(k, len(seen)) for k in keys], int)


def stem(name: str) -> str:
    """A name without its indices and numbers."""
    return _INDEX.sub("", name).rstrip("_;#,.")


def family_names(compiled: Compiled) -> list[str]:
    """Per row, its component's name without indices; the stem of its own in a flat list."""
    stems: dict[int, str] = {}
    names = []
    for constraint in compiled.constraints:
        component = _component(constraint)
        if id(component) not in stems:
            stems[id(component)] = stem(getattr(component, "local_name", None) or "")
        names.append(stems[id(component)])
    return names if len(stems) > 1 else [stem(name) for name in compiled.row_names()]


def enclosing_blocks(member: Any) -> list[Any]:
    """The blocks or kernel containers around a component, outermost first, without the model."""
    blocks = []
    while member is not None:
        member = member.parent_block() if hasattr(member, "parent_block") else member.parent
        if hasattr(member, "component_objects") or hasattr(member, "child_ctypes"):
            blocks.append(member)
    return blocks[-2::-1]


def _component(member: Any) -> Any:
    """The indexed component, or the kernel container, that `member` is an element of."""
    if hasattr(member, "parent_component"):
        return member.parent_component()
    parent = getattr(member, "parent", None)
    return member if hasattr(parent, "child_ctypes") else parent


class Indexing:
    """Reads which element of which set a variable or constraint is indexed by."""

    def __init__(self) -> None:
        self._layouts: dict[int, list[tuple[Any, slice]]] = {}
        self._unnamed: dict[frozenset, Any] = {}

    def elements(self, member: Any) -> list[tuple[Any, tuple]]:
        """Each set that indexes `member` or a block around it, with the element."""
        found = []
        while hasattr(member, "parent_component"):
            component = member.parent_component()
            if component is not None and component.is_indexed():
                if id(component) not in self._layouts:
                    self._layouts[id(component)] = self._layout(component.index_set(), 0)
                index = member.index()
                index = index if isinstance(index, tuple) else (index,)
                found += [(subset, index[part]) for subset, part in self._layouts[id(component)]]
            member = member.parent_block()
        return found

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
        owner = subset.parent_block()
        if owner is not None and owner.component(subset.local_name) is subset:
            return subset
        return self._unnamed.setdefault(frozenset(subset), subset)
