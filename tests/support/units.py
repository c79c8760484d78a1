"""Changes to a problem that keep its optimum: other units, looser Ms and heavier weights."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from tests.support.block_models import INF, assemble, split_of


def rescaled(problem, rows, cols):
    """Each row is multiplied by its factor, and each variable's values by its own."""
    return replace(
        problem,
        cost=problem.cost / cols,
        matrix=csr_array(diags_array(rows) @ problem.matrix @ diags_array(1 / cols)),
        row_lower=problem.row_lower * rows,
        row_upper=problem.row_upper * rows,
        lower=problem.lower * cols,
        upper=problem.upper * cols,
    )


def random_units(rng, problem, style):
    """Factors from 1e-6 to 1e9, for the rows and for the continuous columns."""
    rows, cols = (10.0 ** rng.integers(-6, 10, n) for n in problem.matrix.shape)
    if style == "one unit":  # as when tonnes become grams, in the variables and their rows
        cols[:] = 10.0 ** rng.choice([-6, -4, 5, 7, 9])
        rows = np.where(abs(problem.matrix) @ ~problem.integer > 0, cols[0], 1.0)
    elif style == "columns":
        rows[:] = 1.0
    elif style == "awkward":
        rows, cols = (10.0 ** rng.uniform(-6, 9, n) for n in problem.matrix.shape)
    return rows, np.where(problem.integer, 1.0, cols)


# Models with a big M. Any M from 1,000 up is valid, and no continuous variable has a bound.


def _block(cost, rows, integer):
    """`rows` are ({column: coefficient}, lower, upper). Integers are binary."""
    matrix, integer = np.zeros((len(rows), len(cost))), np.array(integer, dtype=bool)
    for dense, (terms, _, _) in zip(matrix, rows, strict=True):
        dense[list(terms)] = list(terms.values())
    sides = [row[1] for row in rows], [row[2] for row in rows]
    return cost, matrix, *sides, np.zeros(len(cost)), np.where(integer, 1, INF), integer


def minimum_lots(rng, big):
    """Lot sizing, at times with free stock and a line that limits only the set-ups."""
    n, count, holding = 3, 2, rng.integers(0, 2)
    blocks = []
    for _ in range(count):
        rows = []
        for t, demand in enumerate(rng.integers(1, 13, n)):
            rows.append(({t: 1, n + t: -1} | ({n + t - 1: 1} if t else {}), demand, demand))
            rows.append(({t: 1, 2 * n + t: -big}, -INF, 0))
            rows.append(({t: 1, 2 * n + t: -8}, 0, INF))
        cost = np.r_[rng.integers(0, 3, n), np.full(n, holding), rng.integers(5, 50, n)]
        blocks.append(_block(cost, rows, np.arange(3 * n) >= 2 * n))
    limited, most = (0, np.full(n, 30)) if rng.random() < 0.5 else (2 * n, [2, 1, 1])
    return assemble(blocks, np.tile(np.eye(n, 3 * n, limited), count), (np.full(n, -INF), most))


def sequencing(rng, big):
    """Jobs on two machines, with release dates. The objective is the lateness, or the late jobs."""
    n, counts_late = 3 + rng.integers(2), rng.random() < 0.4
    pairs = [(i, j) for i in range(n) for j in range(n) if i != j]
    release, due, blocks = rng.integers(0, 4, n), rng.integers(2, 8, n), []
    start, on, late, before = 0, n, 2 * n, 3 * n
    for _ in range(2):
        length, rows = rng.integers(5, 50, n) / 10, []
        for k, (i, j) in enumerate(pairs):
            rows.append(({start + i: 1, start + j: -1, before + k: big}, -INF, big - length[i]))
            if i < j:
                either = {before + k: 1, before + pairs.index((j, i)): 1}
                rows.append((either | {on + i: -1, on + j: -1}, -1, INF))
        for j in range(n):
            rows.append(({start + j: 1, on + j: -release[j]}, 0, INF))
            excuse = {late + j: -big if counts_late else -1}
            rows.append(({start + j: 1, on + j: length[j]} | excuse, -INF, due[j]))
        cost = np.r_[
            np.zeros(n), rng.integers(0, 3, n), rng.integers(1, 6, n), np.zeros(len(pairs))
        ]
        integer = np.r_[[False] * n, [True] * n, [counts_late] * n, [True] * len(pairs)]
        blocks.append(_block(cost, rows, integer))
    return assemble(blocks, np.tile(np.eye(n, len(cost), on), 2), (np.ones(n), np.ones(n)))


def fixed_charges(rng, big):
    """Plants that ship only if they are open. Shipping may be free, and a surplus is allowed."""
    n, blocks = 3, []
    for _ in range(4):
        rows = [(dict.fromkeys(range(n), 1) | {n: -big}, -INF, 0)]
        rows.append(({0: 1, 1: -rng.integers(1, 3)}, -INF, rng.integers(0, 4)))
        cost = np.r_[rng.integers(0, 5, n), rng.integers(5, 40)]
        blocks.append(_block(cost, rows, np.arange(n + 1) == n))
    demand = rng.integers(1, 15, n)
    return assemble(blocks, np.tile(np.eye(n, n + 1), 4), (demand, demand + rng.choice([0, INF])))


def networks(rng, big):
    """Flow over free arcs that must be opened. Around a cycle, no flow has any bound."""
    n, blocks = 4, []
    arcs = [(i, j) for i in range(n) for j in range(n) if i != j]
    for _ in range(2):
        supply, width = rng.integers(-6, 7, n), len(arcs)
        supply[0] -= supply.sum()
        rows = [({a: 1, width + a: -big}, -INF, 0) for a in range(width)]
        rows += [({a: 1, width + a: -rng.integers(1, 5)}, 0, INF) for a in range(0, width, 2)]
        for v in range(n):
            signs = {a: 1 if i == v else -1 for a, (i, j) in enumerate(arcs) if v in (i, j)}
            rows.append((signs, supply[v], supply[v]))
        cost = np.r_[rng.integers(0, 2, width), rng.integers(1, 20, width)]
        blocks.append(_block(cost, rows, np.arange(2 * width) >= width))
    return assemble(
        blocks, np.tile(np.eye(width, 2 * width, width), 2), ([-INF] * width, [1] * width)
    )


def either_or(rng, big):
    """One of each two dense rows must hold, over variables that may cost nothing."""
    n, pairs, blocks = 3, 3, []
    for _ in range(3):
        rows = []
        for k in range(pairs):
            for sign in (1, -1):
                terms, side = dict(enumerate(rng.integers(-3, 4, n))), rng.integers(-9, 3)
                rows.append((terms | {n + k: sign * big}, -INF, side + big * (sign > 0)))
        cost = np.r_[rng.integers(0, 3, n), rng.integers(-5, 6, pairs)]
        blocks.append(_block(cost, rows, np.arange(n + pairs) >= n))
    linking = np.tile(np.r_[np.zeros(n), np.ones(pairs)], (1, 3))
    return assemble(blocks, linking, ([4], [5]))


BIG_M_KINDS = {
    "minimum lots": minimum_lots,
    "sequencing": sequencing,
    "charges": fixed_charges,
    "networks": networks,
    "either or": either_or,
}


def big_m_problem(kind, seed, big):
    return split_of(*BIG_M_KINDS[kind](np.random.default_rng(seed), big))


def weighted_problem(seed, unit):
    """Bins or agents with weights `unit * w + e`. The small e decide only if a bin is just full.

    Any `unit` from 100 up therefore gives the same solutions.
    """
    rng = np.random.default_rng(seed)
    n, count, is_packing = rng.integers(4, 9), rng.integers(2, 5), rng.random() < 0.5
    blocks = []
    for k in range(count):
        if not (is_packing and k):
            weights = rng.integers(1, 6, n)
            room = unit * (weights.sum() // count + rng.integers(1, 5)) + rng.integers(0, 3)
            weights = unit * weights + rng.integers(-1, 4, n)
            row = dict(enumerate(weights)) | {n: -room * is_packing}
            cost = np.r_[rng.integers(1, 20, n) * (not is_packing), 1]
            block = _block(cost, [(row, -INF, room * (not is_packing))], np.ones(n + 1))
        blocks.append(block)
    linking, lower, upper = np.tile(np.eye(n, n + 1), count), np.ones(n), np.ones(n)
    if rng.random() < 0.3:  # a budget across the blocks
        price = rng.integers(0, 3, linking.shape[1])
        linking = np.vstack([linking, unit * price + (price > 0)])
        lower, upper = np.append(lower, -INF), np.append(upper, unit * (n - 1))
    return split_of(*assemble(blocks, linking, (lower, upper)))
