"""GCG's .dec format: the constraints of each block, by name."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from pyomo.core.base.label import cpxlp_label_from_name

from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.files.text import read_text
from pyomo_dw.structure.manual import checked
from pyomo_dw.structure.split import MASTER, SHARED, Split

_NUMBERED = {"PRESOLVED", "NBLOCKS", "BLOCK", "BLOCKCONSS", "CONSDEFAULTMASTER", "INCOMPLETE"}
_MASTER = {"MASTERCONSS", "MASTERCONS"}
_VARIABLES = {"BLOCKVARS", "MASTERVARS", "MASTERVAR", "LINKINGVARS", "LINKINGVAR"}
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
        Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read(compiled: Compiled, path: str | os.PathLike) -> Split:
    """Constraints that the file does not list are linking, as in GCG.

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
        declared, section, block = None, "", MASTER
        for word in self._words:
            keyword = word.upper()
            if keyword in _KEYWORDS and (word == keyword or word not in self._rows):
                section = keyword
                value = self._number(keyword) if keyword in _NUMBERED else 0
                if keyword == "PRESOLVED" and value:
                    self._presolved_at = self._line
                if keyword == "NBLOCKS":
                    declared = value
                elif keyword.startswith("BLOCK") and keyword in _NUMBERED:
                    section, block = "BLOCK", blocks.setdefault(value, len(blocks))
            elif section == "BLOCK" or section in _MASTER:
                row, label = self._row(word), block if section == "BLOCK" else MASTER
                if row_block[row] not in (_UNLISTED, label):
                    raise self._error(f"constraint {word} is listed in two places: keep one")
                row_block[row] = label
            elif section not in _VARIABLES:
                raise self._error(f"expected a keyword such as NBLOCKS or BLOCK, not {word[:80]!r}")
        self._check_blocks(declared, blocks, set(row_block.tolist()))
        if self._presolved_at and len(absent := np.flatnonzero(row_block == _UNLISTED)):
            self._line = self._presolved_at
            raise self._error(_PRESOLVED.format(f"it lacks {list(self._rows)[absent[0]]}"))
        by_number = np.argsort(np.argsort(list(blocks)))
        row_block = np.where(row_block >= 0, by_number[np.maximum(row_block, 0)], MASTER)
        return checked(self._compiled, row_block)

    def _check_blocks(self, declared: int | None, blocks: dict[int, int], used: set[int]) -> None:
        if not blocks:
            raise InputError(f"{self._path} has no BLOCK section: is it a .dec file?")
        if declared not in (None, len(blocks)):
            raise InputError(
                f"{self._path} has NBLOCKS {declared} but lists {len(blocks)}: is it cut short?"
            )
        for number, block in blocks.items():
            if block not in used:
                raise InputError(f"{self._path}: BLOCK {number} lists no constraints")

    def _scan(self) -> Iterator[str]:
        """The words outside comments. A line that is one constraint's name may hold anything."""
        lines = read_text(Path(self._path)).split("\n")
        for self._line, line in enumerate(map(str.strip, lines), start=1):  # noqa: B020
            if line not in self._rows:
                line = "" if line.startswith("#") else line.partition("\\")[0].strip()
            yield from [line] if line in self._rows else line.split()

    def _number(self, keyword: str) -> int:
        word = next(self._words, "")
        if not (word.isascii() and word.isdigit() and len(word) < 10):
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
