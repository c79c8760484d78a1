"""A horizon for variables that only push one another, as start times and tour positions do.

Propagation finds no bound where precedences form cycles. But nothing is lost by closing every idle
gap, and then no value exceeds the latest release plus all the durations.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Problem
from pyomo_dw.presolve.entries import NOISE, Entries

_ROUNDS = 10  # of striking out variables that other rows push


def horizon(problem: Problem, rows: Entries, side: Floats, lower: Floats, upper: Floats) -> Floats:
    """Upper bounds that keep an optimal solution of `rows @ x <= side` within the given bounds."""
    from scipy.sparse.csgraph import connected_components

    chosen = (problem.cost >= 0) & np.isfinite(lower) & ~(problem.integer & (upper <= lower + 1))
    for _ in range(_ROUNDS):
        pushed, pushing, rise, is_plain = _pushes(rows, side, chosen, lower, upper)
        if is_plain.all():
            break
        chosen[rows.col[pushed[~is_plain]]] = False
    else:
        return upper
    col, pusher = rows.col[pushed], np.full(len(side), -1)
    pusher[rows.row[pushing]] = rows.col[pushing]
    pusher, n = pusher[rows.row[pushed]], problem.n_cols
    follows = pusher >= 0
    release, duration = np.where(chosen, lower, -np.inf), np.zeros(n)
    np.maximum.at(release, col[~follows], rise[~follows])
    np.maximum.at(duration, col[follows], rise[follows])
    graph = csr_array((np.ones(follows.sum()), (col[follows], pusher[follows])), shape=(n, n))
    count, chain = connected_components(graph, directed=False)
    latest = np.full(count, -np.inf)
    np.maximum.at(latest, chain, release)
    # With an integer among them, gaps close only in whole steps.
    duration += (np.bincount(chain, problem.integer) > 0)[chain]
    return np.where(chosen, (latest + np.bincount(chain, duration))[chain], upper)


def _pushes(
    rows: Entries, side: Floats, chosen: Bools, lower: Floats, upper: Floats
) -> tuple[np.ndarray, np.ndarray, Floats, Bools]:
    """The entries of chosen variables that a row pushes up, and of those that do the pushing.

    Per pushed entry also the most it must exceed its pusher, or zero, by; and whether it is plain:
    finite, and with no pusher or just one, of the same weight.
    """
    inside = chosen[rows.col]
    is_pushed, is_pushing = inside & (rows.a < 0), inside & (rows.a > 0)
    pushed = np.flatnonzero(is_pushed)
    row, weight = rows.row[pushed], rows.size[pushed]
    terms = np.where(is_pushing, 0.0, rows.highest(lower, upper))
    noise = 1e-15 * (rows.sum(np.abs(terms)) + np.abs(side))
    rise = ((rows.sum(terms) - side + noise)[row] - terms[pushed]) / weight
    pushers = rows.sum(is_pushing)[row]
    is_pair = (pushers == 1) & (rows.sum(is_pushed)[row] == 1)
    is_pair &= np.abs(rows.sum(rows.a * inside)[row]) <= NOISE * weight
    return pushed, np.flatnonzero(is_pushing), rise, np.isfinite(rise) & ((pushers == 0) | is_pair)
