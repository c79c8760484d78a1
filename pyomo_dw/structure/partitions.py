"""A split from a partition of the public graph's nodes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints
from pyomo_dw.structure.hints import labels
from pyomo_dw.structure.manual import checked
from pyomo_dw.structure.rows import per_row
from pyomo_dw.structure.split import MASTER, Split


def from_partition(compiled: Compiled, parts: Any, linking: str) -> Split:
    if linking not in ("constraints", "variables"):
        raise InputError(f"linking must be 'constraints' or 'variables', not {linking!r}")
    label, matrix = _labels(compiled, parts), compiled.problem.matrix
    own, of_entry = label[: matrix.shape[0]], label[matrix.shape[0] :][matrix.indices]
    low = per_row(np.minimum, np.where(of_entry < 0, len(label), of_entry), matrix)
    high = per_row(np.maximum, of_entry + 1, matrix) - 1
    has_rows = (own >= 0).any()
    if has_rows and linking == "variables":
        return checked(compiled, own)
    follows = np.where(high < 0, own, np.where(low == high, high, MASTER))
    return checked(compiled, np.where(has_rows & (own < 0), MASTER, follows))


def _labels(compiled: Compiled, parts: Any) -> Ints:
    """Per row and then per column: its part, or MASTER."""
    nodes = [("constraint", name) for name in compiled.row_names()]
    nodes += [("variable", name) for name in compiled.col_names()]
    place = {node: k for k, node in enumerate(nodes)}
    found: list[Any] = [None] * len(nodes)
    for node, part in _memberships(parts):
        if not isinstance(node, tuple) or node not in place:
            raise InputError(
                f"{node!r} is not a node of this model's graph: give collections of nodes of "
                "`detect(model).graph()`, such as ('constraint', 'fits[1]')"
            )
        if found[place[node]] not in (None, part):
            raise InputError(f"{node[0]} {node[1]} is in two parts: keep it in one")
        found[place[node]] = part
    return labels(found)


def _memberships(parts: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(parts, Mapping):
        return parts.items()
    try:
        return [(node, k) for k, part in enumerate(parts) for node in part]
    except TypeError as error:
        raise InputError(
            "parts must be collections of the graph's nodes, or a mapping from node to label"
        ) from error
