"""What one solve leaves for the next, and the file that holds it.

The file is a NumPy `.npz` archive with an array per field of `State`, the names, and `format`.
Values are the minimisation's, unscaled. Nothing in it is pickled.
"""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.errors import InputError
from pyomo_dw.model.files.saving import replacing
from pyomo_dw.model.problem import Floats, Ints

FORMAT, VERSION = "pyomo-dw state", 1
MAX_BYTES = 2**31  # unpacked


class Names(NamedTuple):
    rows: list[str]
    cols: list[str]


@dataclass(frozen=True, eq=False)
class State:
    shape: Ints  # rows and columns
    pattern: Ints  # a digest of where the matrix has entries; zero if the split is not to be reused
    row_block: Ints  # empty without a split
    incumbent: Floats  # empty without one
    column_block: Ints  # per generated column
    column_indptr: Ints  # the columns, as sparse rows over the problem's columns
    column_indices: Ints
    column_values: Floats
    priced_rows: Ints  # the linking rows, copies' ties included
    prices: Floats  # a row per pricing round, the best first
    bound_keys: Ints  # a digest of a block's data and the costs it was priced at
    bound_values: Floats  # what pricing proved for it

    @property
    def columns(self) -> csr_array:
        arrays = self.column_values, self.column_indices, self.column_indptr
        return csr_array(arrays, shape=(len(self.column_block), self.shape[1]))


def write(path: str | os.PathLike, state: State, names: Names) -> None:
    """Replace the file in one step, so that a killed run leaves the old one or the new one."""
    path, arrays = Path(path), {field.name: getattr(state, field.name) for field in fields(State)}
    arrays["format"] = _encoded({"name": FORMAT, "version": VERSION})
    arrays["names"] = _encoded(names)
    try:
        with replacing(path) as stream:
            np.savez_compressed(stream, **arrays)
    except OSError as error:
        raise InputError(f"Cannot write the state file {path}: {error.strerror}.") from error


def read(path: str | os.PathLike) -> tuple[State, Names]:
    try:
        with open(path, "rb") as stream:
            return _parse(zipfile.ZipFile(stream), path)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read the state file {path}: {error.strerror}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or is no pyomo-dw state file. "
            "Name another file, or delete this one to solve from scratch."
        ) from error


def _parse(archive: zipfile.ZipFile, path: str | os.PathLike) -> tuple[State, Names]:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to more than {MAX_BYTES >> 30} GiB, the limit for a state file."
        )
    stated = json.loads(_array(archive, "format").tobytes())
    if stated["name"] != FORMAT:
        raise ValueError("foreign format")
    if stated["version"] != VERSION:
        raise InputError(
            f"{path} is a state file of version {stated['version']}, and this pyomo-dw reads "
            f"version {VERSION}. Upgrade pyomo-dw, or delete the file to solve from scratch."
        )
    state = State(**{field.name: _array(archive, field.name) for field in fields(State)})
    names = Names(*json.loads(_array(archive, "names").tobytes()))
    _check(state, names)
    return state, names


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read the whole member, which verifies its checksum, and allocate no more than it holds."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
        return np.frombuffer(member.read(), dtype).reshape(shape, order="F" if by_columns else "C")


def _check(state: State, names: Names) -> None:
    for field in fields(State):
        array = getattr(state, field.name)
        kinds, dimensions = "f" if field.type == "Floats" else "iu", 1 + (field.name == "prices")
        if array.dtype.kind not in kinds or array.ndim != dimensions:
            raise ValueError(field.name)
    rows, cols = state.shape
    state.columns.check_format()
    consistent = (
        (len(names.rows), len(names.cols)) == (rows, cols)
        and all(isinstance(name, str) for name in (*names.rows, *names.cols))
        and len(state.row_block) in (0, rows)
        and len(state.incumbent) in (0, cols)
        and ((state.row_block >= -1) & (state.row_block < rows)).all()
        and (state.priced_rows >= 0).all()
        and state.prices.shape[1] == len(state.priced_rows)
        and np.isfinite(state.prices).all()
        and len(state.bound_keys) == len(state.bound_values)
        and np.isfinite(state.bound_values).all()
    )
    if not consistent:
        raise ValueError("inconsistent arrays")


def _encoded(value: object) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)
