"""The public view of a split: blocks and links as the user's own Pyomo components."""

from __future__ import annotations

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Block as PyomoBlock
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct

from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.structure import decfile, manual, naming, partitions
from pyomo_dw.structure.copies import copy_linking_variables
from pyomo_dw.structure.hints import model_of
from pyomo_dw.structure.identical import identical_groups
from pyomo_dw.structure.score import Candidate
from pyomo_dw.structure.split import SHARED, Split, joining_rows

if TYPE_CHECKING:
    import networkx

_BLOCKS_SHOWN = 10
_RUNNERS_UP = 3


def compiled_model(model: Any) -> Compiled:
    """Structure does not depend on linearity, so nonlinear constraints are let through."""
    return compile_model(model, nonlinear=True)


@dataclass(frozen=True, eq=False, repr=False)
class Block:
    """One subproblem. Its `variables` occur in no other block."""

    name: str
    constraints: list[Any]
    variables: list[Any]

    def __repr__(self) -> str:
        return f"<Block {self.name}: {_size(self)}>"


class Decomposition:
    """Blocks of a model, and the constraints and variables that link them.

    Get one from `detect`, `read` or a `from_` method, and pass it to the solver as the option
    `decomposition`. Printing it explains the split.
    """

    def __init__(
        self,
        compiled: Compiled,
        split: Split | None,
        origin: str = "",
        candidates: Sequence[Candidate] = (),
    ) -> None:
        self._compiled = compiled
        self._owners = _owners(compiled)
        self._split = split
        self._origin = origin  # where the split came from, or why there is none
        self._candidates = candidates[: 1 + _RUNNERS_UP]

    @classmethod
    def from_linking_constraints(
        cls, model: Any, constraints: Any, variables: Any = ()
    ) -> Decomposition:
        """The blocks left when these constraints, and these variables, are taken out.

        Give components, indexed or not, their names, or collections of either.
        """
        compiled = compiled_model(model)
        split = manual.from_links(compiled, constraints, variables)
        return cls(compiled, split, "Built from the given linking constraints.")

    @classmethod
    def from_blocks(cls, model: Any, blocks: Any = None) -> Decomposition:
        """One block per Pyomo block or collection of constraints; by default, per top-level Block.

        Other constraints are linking, and so are the variables that several blocks use.
        """
        compiled = compiled_model(model)
        return cls(compiled, manual.from_blocks(compiled, blocks), "Built from the given blocks.")

    @classmethod
    def from_index(cls, model: Any, index_set: Any) -> Decomposition:
        """One block per element of `index_set`; constraints that span elements are linking."""
        compiled = compiled_model(model)
        return cls(compiled, manual.from_index(compiled, index_set), "Built from an index set.")

    @classmethod
    def from_partition(cls, model: Any, parts: Any, linking: str = "constraints") -> Decomposition:
        """One block per part of `graph()`, as networkx's components and communities give them.

        `parts` holds collections of nodes, or maps each node to a label. A node in no part is
        linking. Where an edge joins two parts, `linking` says which of its ends gives way:
        "constraints" or "variables".
        """
        compiled = compiled_model(model)
        split = partitions.from_partition(compiled, parts, linking)
        return cls(compiled, split, "Built from a partition of the graph.")

    @classmethod
    def read(cls, model: Any, path: str | os.PathLike) -> Decomposition:
        """The split in a .dec file, GCG's format."""
        compiled = compiled_model(model)
        return cls(compiled, decfile.read(compiled, path), f"Read from {path}.")

    def write(self, path: str | os.PathLike) -> None:
        """Save the split as a .dec file."""
        if self._split is None:
            raise InputError(f"there is no split to write to {path}: {self.summary()}")
        decfile.write(self._compiled, self._split, path)

    @cached_property
    def blocks(self) -> list[Block]:
        """Identical blocks are listed one by one. Empty if there is no useful structure."""
        compiled, split = self._compiled, self._split
        if split is None:
            return []
        names = naming.block_names(compiled, split)
        constraints = (naming.members(compiled.constraints, rows) for rows in split.block_rows())
        variables = (naming.members(compiled.variables, cols) for cols in split.block_cols())
        return list(map(Block, names, constraints, variables))

    @property
    def linking_constraints(self) -> list[Any]:
        """The constraints that are in no block, but have a variable of one.

        In a split that you gave, they are all the constraints outside the blocks.
        """
        if self._split is None:
            return []
        problem, split = self._compiled.problem, self._split
        is_given = self._origin and not self._candidates
        rows = split.linking_rows if is_given else joining_rows(problem, split)
        return naming.members(self._compiled.constraints, rows)

    @property
    def linking_variables(self) -> list[Any]:
        """The variables in the constraints of several blocks."""
        if self._split is None:
            return []
        shared = np.flatnonzero(self._split.col_block == SHARED)
        return naming.members(self._compiled.variables, shared)

    def graph(self) -> networkx.Graph:
        """The bipartite graph with nodes ("constraint", name) and ("variable", name).

        Each node has a `block` (its position in `blocks`, or None), its Pyomo `component`, and
        `bipartite` (0 or 1). Each edge has its `coefficient`.
        """
        import networkx

        compiled, split = self._compiled, self._split
        rows = [("constraint", name) for name in compiled.row_names()]
        cols = [("variable", name) for name in compiled.col_names()]
        components = compiled.constraints + compiled.variables
        labels = np.r_[split.row_block, split.col_block].tolist() if split else []
        graph = networkx.Graph()
        for k, (node, component) in enumerate(zip(rows + cols, components, strict=True)):
            block = labels[k] if labels and labels[k] >= 0 else None
            graph.add_node(node, block=block, component=component, bipartite=int(k >= len(rows)))
        entries = compiled.problem.matrix.tocoo()
        edges = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
        graph.add_weighted_edges_from(((rows[i], cols[j], a) for i, j, a in edges), "coefficient")
        return graph

    def summary(self) -> str:
        """One line, such as "8 blocks, 48 linking constraints"."""
        if self._split is None:
            return f"no useful structure: {self._origin}"
        return naming.summary(self._compiled, self._split)

    def __repr__(self) -> str:
        return f"<Decomposition: {self.summary()}>"

    def __str__(self) -> str:
        lines = [self.summary()]
        for heading, items in self._sections():
            lines += [heading, *(f"  {item}" for item in items)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self.summary())}</strong></p>"]
        for heading, items in self._sections():
            entries = "".join(f"<li>{html.escape(item)}</li>" for item in items)
            parts.append(f"<p>{html.escape(heading)}</p>" + (entries and f"<ul>{entries}</ul>"))
        return f"<div>{''.join(parts)}</div>"

    def _best_rejected(self) -> Decomposition | None:
        """Where no split was thought useful, the best of them all the same."""
        if not self._candidates:
            return None
        return from_split(self._compiled, self._candidates[0].split)

    def _sections(self) -> list[tuple[str, list[str]]]:
        """The explanation, as headings with their items."""
        split, names = self._split, self._compiled.row_names()
        others = [self._describe(c, names) for c in self._candidates if c.split is not split]
        if split is None:
            return [("Rejected:", others)] if others else []
        sections = [
            ("Linking:", self._links(split, names)),
            ("Touching no block:", self._idle(split, names)),
            ("Blocks:", self._groups(split, names)),
            ("Runners-up:", others),
        ]
        merits = "".join(f" {c.merits}" for c in self._candidates[:1])
        merits += self._trial(split, " It proved {}.")
        sections = [section for section in sections if section[1]]
        return [(self._origin + merits, []), *sections] if self._origin else sections

    def _trial(self, split: Split, sentence: str) -> str:
        if split.contest is None or split not in split.contest.bounds:
            return ""
        bound = self._compiled.sign * split.contest.bounds[split]
        return sentence.format(f"a bound of {bound:.7g} in a short trial")

    def _links(self, split: Split, row_names: list[str]) -> list[str]:
        links = []
        if len(rows := joining_rows(self._compiled.problem, split)):
            links.append("constraints " + naming.families(row_names[row] for row in rows))
        if len(cols := np.flatnonzero(split.col_block == SHARED)):
            col_names = self._compiled.col_names()
            links.append("variables " + naming.families(col_names[col] for col in cols))
        return links

    def _idle(self, split: Split, row_names: list[str]) -> list[str]:
        rows = np.setdiff1d(split.linking_rows, joining_rows(self._compiled.problem, split))
        names = [row_names[row] for row in rows]
        return ["constraints " + naming.families(names)] if names else []

    def _groups(self, split: Split, row_names: list[str]) -> list[str]:
        """A line per group of identical blocks."""
        groups = identical_groups(*copy_linking_variables(self._compiled.problem, split)[:2])
        rows, lines = split.block_rows(), []
        for group in groups[:_BLOCKS_SHOWN]:
            first, copies = group.blocks[0], len(group.blocks)
            name = naming.listed([self.blocks[k].name for k in group.blocks])
            line = f"{name}: " + (f"{copies:,} identical blocks, each " if copies > 1 else "")
            line += _size(self.blocks[first])
            if len(rows[first]) > 1:
                line += "; " + naming.families(row_names[row] for row in rows[first])
            lines.append(line)
        if rest := sum(len(group.blocks) for group in groups[_BLOCKS_SHOWN:]):
            lines.append(f"and {naming.count(rest, 'more block')}")
        return lines

    def _describe(self, candidate: Candidate, row_names: list[str]) -> str:
        links = "; ".join(self._links(candidate.split, row_names))
        best = max(c.score for c in self._candidates if not c.flaw or c is self._candidates[0])
        verdict = candidate.flaw or f"scores {candidate.score / best:.2g} of the best"
        verdict += self._trial(candidate.split, "; {}")
        line = naming.summary(self._compiled, candidate.split)
        return f"{line}, by {links}: {verdict}" if links else f"{line}: {verdict}"


# The other packages work on the arrays behind a decomposition, which users never see.


def from_split(compiled: Compiled, split: Split | None) -> Decomposition:
    if split is None or split.contest is None or split not in split.contest.entrants:
        return Decomposition(compiled, split, "" if split else "none was found")
    ranked = sorted(split.contest.ranked, key=lambda candidate: candidate.split is not split)
    return Decomposition(compiled, split, f"Found from {ranked[0].detector}.", ranked)


def split_of(decomposition: Decomposition) -> Split | None:
    return decomposition._split


def compiled_of(decomposition: Decomposition) -> Compiled:
    return decomposition._compiled


def _owners(compiled: Compiled) -> list[Any]:
    """The model and its indexed components, which their members refer to only weakly."""
    model = model_of(compiled.objective)
    if not isinstance(model, BlockData):
        return [model]
    return [model, *model.component_objects(descend_into=(PyomoBlock, Disjunct))]


def _size(block: Block) -> str:
    constraints, variables = len(block.constraints), len(block.variables)
    return f"{naming.count(constraints, 'constraint')}, {naming.count(variables, 'variable')}"
