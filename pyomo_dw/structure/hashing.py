"""Vectorised 64-bit hashes, for telling rows, columns and blocks apart by what they hold."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pyomo_dw.model.problem import Bools, Ints

Hashes = NDArray[np.uint64]


def mix(*arrays: NDArray) -> Hashes:
    """Per position, a hash of the arrays' values there."""
    state = np.full(len(arrays[0]), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for array in arrays:
        is_float = array.dtype.kind == "f"
        state += (array + 0.0).view(np.uint64) if is_float else array.astype(np.uint64)  # no -0.0
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state ^= state >> np.uint64(31)
            state *= np.uint64(multiplier)
        state ^= state >> np.uint64(29)
    return state


def multisets(values: Hashes, indptr: Ints) -> Hashes:
    """Per slice of `indptr`, a hash of its values that ignores their order."""
    running = np.zeros(len(values) + 1, dtype=np.uint64)
    np.cumsum(values, out=running[1:])
    return np.diff(running[indptr])


def multisets_by_label(values: Hashes, labels: Ints, count: int) -> Hashes:
    """Per label below `count`, a hash of its values that ignores their order."""
    total = np.zeros(count, dtype=np.uint64)
    np.add.at(total, labels, values)
    return total


def number(keys: NDArray) -> Ints:
    """Replace the keys by 0, 1, ... in order of first appearance."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def repeated(keys: NDArray) -> Bools:
    """Which keys occur more than once."""
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse] > 1
