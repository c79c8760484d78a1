"""A set of arrays that compiled code receives as a single pointer.

numba passes a tuple of arrays word by word at every call, which for the dozens that a
branch-and-bound needs makes compiling three times slower. `bundle_type.py` has the other half.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Bundle:
    """Subclasses hold contiguous arrays, named tuples of them, records and other bundles.

    Each field has the same type in all instances of a class.
    """

    @cached_property
    def address(self) -> int:
        """Of a table with the address and shape of each array. It lives as long as the bundle."""
        words = [word for value in self.contents().values() for word in _words(value)]
        table = vars(self)["_table"] = np.array(words, dtype=np.intp)
        return table.ctypes.data

    def contents(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __reduce__(self) -> Any:
        raise TypeError("a bundle holds addresses, and cannot be copied")


def _words(value: Any) -> Iterator[int]:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        yield value.ctypes.data
        yield from value.shape
    elif isinstance(value, tuple):
        for item in value:
            yield from _words(item)
    else:
        yield value.address if isinstance(value, Bundle) else value.base.ctypes.data
