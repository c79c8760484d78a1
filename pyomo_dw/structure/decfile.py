"""GCG's .dec format: the constraints of each block, by name."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from pyomo.core.base.label import cpxlp_label_from_name

from pyomo_dw.errors import InputError, warn
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.files.saving import save_text
from pyomo_dw.model.files.text import read_text
from pyomo_dw.model.problem import Ints, Problem
from pyomo_dw.structure.manual import checked
from pyomo_dw.structure.split import MASTER, SHARED, Split

_BLOCK = {"BLOCK", "BLOCKCONSS", "BLOCKCONS"}
_NUMBERED = _BLOCK | {"PRESOLVED", "NBLOCKS", "CONSDEFAULTMASTER", "INCOMPLETE"}
_MASTER = {"MASTERCONSS", "MASTERCONS"}
_VARIABLES = {
    f"{kind}VAR{s}" for kind in ("BLOCK", "MASTER", "STATIC", "LINKING") for s in ("", "S")
}
_KEYWORDS = _NUMBERED | _MASTER | _VARIABLES
_UNLISTED = -3
_PRESOLVED = (
    "this split was written for GCG's presolved model, whose constraints differ from the "
    "model's own ({}). Write it again with presolving off"
)


def write(compiled: Compiled, split: Split, path: str | os.PathLike) -> None:
    names = compiled.row_names()
    lines = ["PRESOLVED", "0", "NBLOCKS", str(split.n_blocks)]
    for block, rows in enumerate(split.block_rows(), start=1):
        lines += [f"BLOCK {block}", *(names[row] for row in rows)]
    lines += ["MASTERCONSS", *(names[row] for row in split.linking_rows)]
    if len(shared := np.flatnonzero(split.col_block == SHARED)):
        names = compiled.col_names()
        lines += ["LINKINGVARS", *(names[col] for col in shared)]
    try:
        save_text(path, "\n".join(lines) + "\n")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read(compiled: Compiled, path: str | os.PathLike) -> Split:
    """Constraints that the file does not list are linking, as in GCG, unless it says that it is
    incomplete: then they join the block that they touch, or form new ones.

    Its lists of variables are skipped, since the constraints settle where each variable is.
    A file marked as presolved is read only if it lists exactly the model's constraints.
    """
    return _Reader(compiled, path).read()


class _Reader:
    def __init__(self, compiled: Compiled, path: str | os.PathLike) -> None:
        self._compiled, self._path = compiled, path
        self._rows = {name: row for row, name in enumerate(compiled.row_names())}
        self._line = 0
        self._presolved_at = 0  # the line that says so
        self._words = self._scan()

    def read(self) -> Split:
        row_block = np.full(len(self._rows), _UNLISTED)
        blocks: dict[int, int] = {}  # the file's number, and its position
        stated: dict[str, int] = {}  # the number after each keyword that has one
        section, block = "", MASTER
        for word in self._words:
            keyword = word.upper()
            if keyword in _KEYWORDS and (word == keyword or word not in self._rows):
                section = keyword
                value = self._number(keyword) if keyword in _NUMBERED else 0
                if keyword == "PRESOLVED" and value:
                    self._presolved_at = self._line
                stated[keyword] = value
                if keyword in _BLOCK:
                    section, block = "BLOCK", blocks.setdefault(value, len(blocks))
            elif section == "BLOCK" or section in _MASTER:
                row, label = self._row(word), block if section == "BLOCK" else MASTER
                if row_block[row] not in (_UNLISTED, label):
                    raise self._error(f"constraint {word} is listed in two places: keep one")
                row_block[row] = label
            elif section not in _VARIABLES:
                raise self._error(f"expected a keyword such as NBLOCKS or BLOCK, not {word[:80]!r}")
        is_partial = stated.get("INCOMPLETE") or stated.get("CONSDEFAULTMASTER") == 0
        is_partial = is_partial or (
            not blocks and MASTER in row_block and not stated.get("NBLOCKS")
        )
        if not is_partial:
            self._check_blocks(stated, blocks, set(row_block.tolist()))
        if self._presolved_at and len(absent := np.flatnonzero(row_block == _UNLISTED)):
            self._line = self._presolved_at
            raise self._error(_PRESOLVED.format(f"it lacks {list(self._rows)[absent[0]]}"))
        listed = row_block >= 0
        row_block[listed] = np.argsort(np.argsort(list(blocks)))[row_block[listed]]
        if is_partial:
            _complete(self._compiled.problem, row_block)
        return checked(self._compiled, np.where(row_block == _UNLISTED, MASTER, row_block))

    def _check_blocks(self, stated: dict[str, int], blocks: dict[int, int], used: set[int]) -> None:
        declared = stated.get("NBLOCKS", len(blocks))
        if not blocks:
            raise InputError(f"{self._path} has no BLOCK section: is it a .dec file?")
        # GCG skips blocks that are left out, but a file that ends early has lost some.
        is_whole = bool(stated.keys() & (_MASTER | _VARIABLES))
        if declared < len(blocks) or (declared > len(blocks) and not is_whole):
            raise InputError(
                f"{self._path} has NBLOCKS {declared} but lists {len(blocks)}: is it cut short?"
            )
        empty = [number for number, block in blocks.items() if block not in used]
        if empty and not stated.keys() & {"BLOCKVARS", "BLOCKVAR"}:
            raise InputError(f"{self._path}: BLOCK {empty[0]} lists no constraints")
        if (filled := len(blocks) - len(empty)) < declared:
            warn(f"{self._path}: only {filled} of its {declared} blocks list constraints.")

    def _scan(self) -> Iterator[str]:
        """The words outside comments. A line that is one constraint's name may hold anything."""
        lines = read_text(Path(self._path)).split("\n")
        for self._line, line in enumerate(map(str.strip, lines), start=1):  # noqa: B020
            if line not in self._rows:
                line = "" if line.startswith("#") else line.partition("\\")[0].strip()
            yield from [line] if line in self._rows else line.split()

    def _number(self, keyword: str) -> int:
        word = next(self._words, "")
        if not re.fullmatch(r"\+?[0-9]{1,9}", word):
            raise self._error(f"{keyword} must be followed by a whole number, not {word[:80]!r}")
        return int(word)

    def _row(self, name: str) -> int:
        row = self._rows.get(name)
        if row is None and (row := self._lp_labels.get(name)) is None:
            fault = f"the model has no active constraint named {name[:200]!r}"
            raise self._error(_PRESOLVED.format(fault) if self._presolved_at else fault)
        return row

    @cached_property
    def _lp_labels(self) -> dict[str, int]:
        """The names in the LP file that Pyomo writes, which is what GCG will have seen."""
        return {
            f"{prefix}_{cpxlp_label_from_name(name)}_": row
            for name, row in self._rows.items()
            for prefix in ("c_e", "c_l", "c_u", "r_l", "r_u")
        }

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._path}, line {self._line}: {message}")


def _complete(problem: Problem, row_block: Ints) -> None:
    """Place each connected group of unlisted rows, unless it would tie blocks together."""
    from scipy.sparse import block_array
    from scipy.sparse.csgraph import connected_components  # slow to import

    unlisted, listed = np.flatnonzero(row_block == _UNLISTED), np.flatnonzero(row_block >= 0)
    if not len(unlisted):
        return
    rows = problem.matrix[unlisted]
    n_groups, group = connected_components(block_array([[None, rows], [rows.T, None]]), False)
    of_row, of_col = group[: len(unlisted)], group[len(unlisted) :]
    entries = problem.matrix[listed].tocoo()
    lowest, highest = np.full(n_groups, np.iinfo(int).max), np.full(n_groups, -1)
    np.minimum.at(lowest, of_col[entries.col], row_block[listed[entries.row]])
    np.maximum.at(highest, of_col[entries.col], row_block[listed[entries.row]])
    new = max(row_block.max(), -1) + 1 + np.arange(n_groups)
    block = np.where(highest < 0, new, np.where(lowest == highest, highest, MASTER))
    row_block[unlisted] = np.where(np.diff(rows.indptr) > 0, block[of_row], MASTER)
