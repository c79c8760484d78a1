"""Splits that the user lays down, and the checks that they must pass."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.component import ComponentBase

from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.coupling import Coupling
from pyomo_dw.structure.hints import Indexing, enclosing_blocks, is_block, labels, model_of
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks


def checked(compiled: Compiled, row_block: Ints) -> Split:
    """The split with these row labels, renumbered in order and without holes."""
    problem, row_block = compiled.problem, _with_objective_rows(compiled, row_block)
    inside = row_block >= 0
    if not inside.any():
        raise InputError("the split has no blocks: leave some constraints out of the linking ones")
    row_block = np.where(inside, np.searchsorted(np.unique(row_block[inside]), row_block), MASTER)
    col_block = column_blocks(problem, row_block)
    for row in () if problem.nonlinear is None else problem.nonlinear.rows:
        if not inside[row]:
            raise InputError(
                f"constraint {compiled.row_names()[row]} is nonlinear and cannot be linking: "
                "put it in a block"
            )
        cols = problem.matrix.indices[problem.matrix.indptr[row] : problem.matrix.indptr[row + 1]]
        if len(shared := cols[col_block[cols] == SHARED]):
            raise InputError(
                f"variable {compiled.col_names()[shared[0]]} of the nonlinear constraint "
                f"{compiled.row_names()[row]} occurs in several blocks: keep it in one"
            )
    return Split(row_block, col_block)


def _with_objective_rows(compiled: Compiled, row_block: Ints) -> Ints:
    """The user cannot list the rows of a nonlinear objective, so each follows its variables."""
    rows = [i for i in compiled.nonlinear if compiled.constraints[i] is compiled.objective]
    if not rows:
        return row_block
    row_block, matrix = row_block.copy(), compiled.problem.matrix
    col_block = column_blocks(compiled.problem, row_block)
    for row in (row for row in rows if row_block[row] == MASTER):
        blocks = col_block[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]]
        row_block[row] = blocks.max() if blocks.max() >= 0 else row_block.max() + 1
    return row_block


def from_links(compiled: Compiled, constraints: Any, variables: Any) -> Split:
    """The blocks that the rest of the model falls into."""
    problem = compiled.problem
    linking, shared = np.zeros(problem.n_rows, bool), np.zeros(problem.n_cols, bool)
    linking[_Finder(compiled, "constraint").positions(constraints)] = True
    shared[_Finder(compiled, "variable").positions(variables)] = True
    coupling = Coupling(problem, np.where(linking, -1, compiled.bundle))
    coupling.free |= np.r_[linking, shared]  # the user's word stands, and is checked below
    split = coupling.split(coupling.cut(np.r_[linking, shared]))
    row_block = np.where(linking, MASTER, split.row_block)
    if not split.n_blocks:  # rows with one entry count as bounds, unless nothing else is left
        rows = np.flatnonzero(~linking & (np.diff(problem.matrix.indptr) == 1))
        row_block[rows] = problem.matrix.indices[problem.matrix.indptr[rows]]
    return checked(compiled, row_block)


def from_blocks(compiled: Compiled, blocks: Any) -> Split:
    """One block per Pyomo block or collection of constraints; the other rows are linking."""
    if blocks is None:
        outermost = [enclosing_blocks(constraint)[:1] for constraint in compiled.constraints]
        if not any(outermost):
            raise InputError("the model has no constraints inside a Block: list the blocks")
        return checked(compiled, labels([id(b[0]) if b else None for b in outermost]))
    finder = _Finder(compiled, "constraint")
    row_block = np.full(compiled.problem.n_rows, MASTER)
    for k, block in enumerate(_each_block(blocks)):
        rows = finder.positions(block)
        if not len(rows):
            raise InputError(f"block {getattr(block, 'name', k)} has no active constraints")
        if len(taken := rows[row_block[rows] != MASTER]):
            name = compiled.row_names()[taken[0]]
            raise InputError(f"constraint {name} is in two blocks: keep it in one")
        row_block[rows] = k
    return checked(compiled, row_block)


def from_index(compiled: Compiled, index_set: Any) -> Split:
    """One block per element: the rows whose indexed variables all have that element."""
    element_of = _element_reader(index_set)
    elements = [element_of(variable) for variable in compiled.variables]
    if not any(elements):
        name = getattr(index_set, "name", index_set)
        raise InputError(f"no variable is indexed by {name}: pass a set that indexes variables")
    matrix = compiled.problem.matrix
    touched: dict[Hashable, set] = defaultdict(set)  # per row, or per SOS or disjunction
    units = [row if b < 0 else (b,) for row, b in enumerate(compiled.bundle.tolist())]
    for row, unit in enumerate(units):
        cols = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        touched[unit].update(elements[col] for col in cols.tolist() if elements[col])
    found = [
        touched[unit] or {element_of(constraint)}
        for unit, constraint in zip(units, compiled.constraints, strict=True)
    ]
    return checked(compiled, labels([next(iter(f)) if len(f) == 1 else None for f in found]))


def carried_over(old: Compiled, split: Split, new: Compiled) -> Split:
    """`split` on a later state of the same model, or on a clone.

    A new constraint joins a block that holds all its variables, and is otherwise linking.
    """
    if list(map(id, old.constraints)) == list(map(id, new.constraints)):
        return checked(new, split.row_block)
    same_model = not {id(c) for c in old.constraints if c is not None}.isdisjoint(
        map(id, new.constraints)
    )
    key: Callable[[Any], Hashable] = id if same_model else lambda c: getattr(c, "name", None)
    blocks_of: dict[Hashable, set[int]] = defaultdict(set)
    for constraint, block in zip(old.constraints, split.row_block.tolist(), strict=True):
        blocks_of[key(constraint)].add(block)
    keys = [key(constraint) for constraint in new.constraints]
    if not same_model and (unknown := blocks_of.keys() ^ set(keys)):
        raise InputError(
            f"the decomposition was made for another model: only one of them has constraint "
            f"{min(map(str, unknown))}. Detect or build it again for this model"
        )
    found = [blocks_of.get(k, ()) for k in keys]
    row_block = np.array([min(blocks) if len(blocks) == 1 else MASTER for blocks in found], int)
    col_block, matrix = column_blocks(new.problem, row_block), new.problem.matrix
    for row in (row for row, blocks in enumerate(found) if len(blocks) != 1):
        touched = set(col_block[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]])
        touched.discard(SHARED)
        if len(touched) == 1:
            row_block[row] = touched.pop()
    return checked(new, row_block)


def _each_block(blocks: Any) -> Iterator[Any]:
    """An indexed Block stands for its elements, alone or in a list."""
    for item in [blocks] if is_block(blocks) else _items(blocks):
        if isinstance(item, IndexedBlock):
            yield from (block for block in item.values() if block.active)
        else:
            yield item


def _is_collection(item: Any) -> bool:
    if isinstance(item, ComponentBase):
        return item.is_indexed()
    return isinstance(item, Iterable) and not isinstance(item, str)


def _items(collection: Any) -> Iterable[Any]:
    if not _is_collection(collection):
        raise InputError(f"expected a collection, not {getattr(collection, 'name', collection)}")
    return collection.values() if isinstance(collection, ComponentBase | Mapping) else collection


class _Finder:
    """The rows or columns that components, their names, or nested collections of them denote."""

    def __init__(self, compiled: Compiled, noun: str) -> None:
        is_row = noun == "constraint"
        self._noun = noun
        self._names = compiled.row_names if is_row else compiled.col_names
        self._named: dict[str, int] = {}
        self._model = model_of(compiled.objective)
        self._found: dict[int, list[int]] = defaultdict(list)
        for position, member in enumerate(compiled.constraints if is_row else compiled.variables):
            for holder in (member, *enclosing_blocks(member)):
                self._found[id(holder)].append(position)

    def positions(self, wanted: Any) -> Ints:
        return np.unique(np.fromiter(self._walk(wanted), int))

    def _walk(self, item: Any) -> Iterator[int]:
        if item is not None and id(item) in self._found:
            yield from self._found[id(item)]
        elif isinstance(item, str):
            yield from self._by_name(item)
        elif _is_collection(item):
            for member in _items(item):
                yield from self._walk(member)
        elif not self._left_out(item):
            name = getattr(item, "name", repr(item))
            raise InputError(f"{name} is not a {self._noun} of this model")

    def _by_name(self, name: str) -> Iterable[int]:
        self._named = self._named or {name: k for k, name in enumerate(self._names())}
        if name in self._named:
            return [self._named[name]]
        if (family := getattr(self._model, name, None)) is None:
            raise InputError(f"the model has no active {self._noun} named {name}")
        return self._walk(family)

    def _left_out(self, item: Any) -> bool:
        """Whether `item` is the model's own, but deactivated, constant, fixed or unused."""
        if not hasattr(item, "ctype") or model_of(item) is not self._model:
            return False
        if self._noun == "variable":
            return hasattr(item, "fixed")
        return hasattr(item, "body") or is_block(item) or not item.active


def _element_reader(index_set: Any) -> Callable[[Any], tuple | None]:
    """A function giving the element of `index_set` that indexes a variable or constraint."""
    indexing = Indexing()
    values = None if hasattr(index_set, "subsets") else frozenset(_items(index_set))
    matches: dict[int, bool] = {}

    def is_wanted(subset: Any) -> bool:
        if id(subset) not in matches:
            matches[id(subset)] = subset is index_set or (
                values is not None and values == frozenset(subset)
            )
        return matches[id(subset)]

    def element_of(member: Any) -> tuple | None:
        found = {element for subset, element in indexing.elements(member) if is_wanted(subset)}
        if len(found) > 1:
            raise InputError(
                f"{member.name} is indexed twice by that set, so its block is ambiguous: "
                "use from_linking_constraints or from_blocks"
            )
        return found.pop() if found else None

    return element_of
