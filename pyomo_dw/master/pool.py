"""Every column found so far, stored once, as sparse rows over the compact variables."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Ints
from pyomo_dw.structure.region import Columns, ranges


class Pool:
    def __init__(self, width: int) -> None:
        self._width = width
        self._ids: dict[tuple[int, bool, bytes, bytes], int] = {}
        self._indptr = np.zeros(1, dtype=np.int64)
        self._indices, self._data = np.zeros(0, dtype=np.int64), np.zeros(0)
        self.group = np.zeros(0, dtype=np.int64)  # these two may be longer than the pool
        self.is_ray = np.zeros(0, dtype=bool)

    def __len__(self) -> int:
        return len(self._ids)

    def add(self, columns: csr_array, groups: Ints, is_ray: Bools) -> Ints:
        """The columns' numbers; one that is here already keeps its own."""
        size, known = len(self), self._ids
        where = columns.indices.astype(np.int64).tobytes()
        what = (np.round(columns.data, 10) + 0.0).tobytes()
        edges = (8 * columns.indptr.astype(np.int64)).tolist()
        spans = zip(groups.tolist(), is_ray.tolist(), edges, edges[1:], strict=False)
        keys = ((group, ray, where[a:b], what[a:b]) for group, ray, a, b in spans)
        ids = np.array([known.setdefault(key, len(known)) for key in keys], dtype=np.int64)
        fresh = np.flatnonzero(ids > np.maximum.accumulate(np.append(size - 1, ids))[:-1])

        lengths = np.diff(columns.indptr)[fresh]
        entries, used = ranges(columns.indptr[fresh], lengths), self._indptr[size]
        self._indices = _extended(self._indices, used, columns.indices[entries])
        self._data = _extended(self._data, used, columns.data[entries])
        self._indptr = _extended(self._indptr, size + 1, used + np.cumsum(lengths))
        self.group = _extended(self.group, size, groups[fresh])
        self.is_ray = _extended(self.is_ray, size, is_ray[fresh])
        return ids

    def columns(self, ids: Ints) -> csr_array:
        lengths = self._indptr[ids + 1] - self._indptr[ids]
        entries, indptr = ranges(self._indptr[ids], lengths), np.append(0, np.cumsum(lengths))
        shape = (len(ids), self._width)
        return csr_array((self._data[entries], self._indices[entries], indptr), shape=shape)

    def view(self, ids: Ints) -> Columns:
        return Columns(self._indptr, self._indices, self._data, ids.astype(np.int64))


def _extended(array: np.ndarray, used: int, values: np.ndarray) -> np.ndarray:
    if used + len(values) > len(array):
        array = np.concatenate([array[:used], np.zeros(used + 2 * len(values), dtype=array.dtype)])
    array[used : used + len(values)] = values
    return array
