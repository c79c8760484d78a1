"""Clique cuts: of binaries that exclude each other in pairs, at most one is used (Padberg, 1973).

Two binaries exclude each other if they share a set-packing row, whether it links or lies in a
block. Cliques are grown greedily, by value and then among the variables that are at zero.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.master.cuts.cut import Cut, Separator
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Bools, Floats, Ints

_SEEDS = 200  # per round, the variables nearest to one half
_MOST_FRACTIONAL = 3_000  # their conflicts are held as a dense matrix
_VIOLATION = 0.02


def separator(form: Reformulation) -> Separator | None:
    linking = form.linking[form.demand.at_most_one]
    # With one such linking row per variable, every clique lies in that row or in one block.
    if np.bincount(linking.indices, minlength=1).max() < 2:
        return None
    rows = csr_array(vstack([linking, _packing_rows_of_blocks(form)]) != 0, dtype=np.int32)
    return partial(_separate, rows, rows.T.tocsr())


def _packing_rows_of_blocks(form: Reformulation) -> csr_array:
    """Per side of a row, the binaries of which no two fit, as in `sum(x) <= y`.

    Only in blocks that stand alone: the totals of a group need not meet such a row.
    """
    rows, root = form.problem.restrict(form.block_rows, form.original), form.root
    entries = vstack([rows.matrix, -rows.matrix], format="coo")
    row, col, size = entries.row, entries.col, entries.data
    least = size * np.where(size > 0, root.lower[col], np.where(size < 0, root.upper[col], 0.0))
    side = np.append(rows.row_upper, -rows.row_lower)
    room = side - np.bincount(row, least, len(side))
    is_binary = form.integer & (root.lower == 0) & (root.upper == 1)
    kept = (is_binary & (root.layout.multiplicity == 1))[col] & (
        2 * size > room[row] * 1.001 + 1e-6
    )
    kept &= size > 0
    return csr_array((size[kept], (row[kept], col[kept])), shape=entries.shape)


def _separate(rows: csr_array, by_variable: csr_array, totals: Floats) -> list[Cut]:
    used = np.flatnonzero((totals > 1e-4) & (totals < 1 - 1e-4) & (np.diff(by_variable.indptr) > 0))
    used = used[np.argsort(-totals[used], kind="stable")[:_MOST_FRACTIONAL]]
    conflicts = (by_variable[used] @ by_variable[used].T).astype(bool).toarray()
    np.fill_diagonal(conflicts, False)
    found: dict[bytes, Ints] = {}
    for seed in np.argsort(np.abs(totals[used] - 0.5), kind="stable")[:_SEEDS].tolist():
        clique = used[_grown(conflicts, seed)]
        if totals[clique].sum() > 1 + _VIOLATION:
            found[np.sort(clique).tobytes()] = clique
    cliques = sorted(found.values(), key=lambda clique: -totals[clique].sum())
    lifted = (_lifted(rows, by_variable, clique) for clique in cliques)
    return [Cut(clique, -np.ones(len(clique)), -1.0) for clique in lifted]


def _grown(conflicts: Bools, seed: int) -> list[int]:
    """The variables are in the order of their values, so the first that fits is the best."""
    clique, fits = [seed], conflicts[seed]
    while fits.any():
        clique.append(int(fits.argmax()))
        fits = fits & conflicts[clique[-1]]
    return clique


def _lifted(rows: csr_array, by_variable: csr_array, clique: Ints) -> Ints:
    """A maximal clique, or else pricing would find a neighbouring column that evades the cut."""
    members, fits = list[int](), np.ones(rows.shape[1], dtype=bool)
    waiting = clique.tolist()
    while waiting or fits.any():
        members.append(variable := waiting.pop() if waiting else int(fits.argmax()))
        excluded = np.zeros(len(fits), dtype=bool)
        for row in _entries(by_variable, variable).tolist():
            excluded[_entries(rows, row)] = True
        fits &= excluded
        fits[variable] = False
    return np.sort(members)


def _entries(matrix: csr_array, row: int) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
