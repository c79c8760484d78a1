"""Many ways of writing one vehicle's route, and fleets of them."""

import math

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.protocol import Block, Request
from tests.support.block_models import INF, assemble, split_of

DEPOTS = ["at most", "exactly", "used", "paid", "balanced", "direct", "two depots"]
VISITS = ["none", "out", "both"]
LEVELS = ["time", "window rows", "load", "lifted", "order"]
FLOWS = ["delivery", "collection", "empty return"]


def route_block(rng, depot, visits, levels, flaw=None, size=5, room=14, density=0.9):
    """A block with shuffled, scaled rows and shuffled columns, and its columns' names."""
    customers, stops = range(1, size + 1), range(size + 1)
    arcs = [
        (i, j) for i in stops for j in stops if i != j and (i * j == 0 or rng.random() < density)
    ]
    demand, opens = rng.integers(2, 8, size + 1), rng.integers(0, 25, size + 1)
    bounds, rows = dict.fromkeys(arcs, (0, 1)), []

    def flow(end, node, weight=1):
        return {arc: weight for arc in arcs if arc[end] == node}

    for i in customers:
        if visits != "none":
            bounds["y", i] = (0, 1)
            rows.append((flow(0, i) | {("y", i): -1}, 0, 0))
        rows.append((flow(1, i) | ({("y", i): -1} if visits == "both" else flow(0, i, -1)), 0, 0))
        if levels in FLOWS:
            rows += [(flow(1, i), -INF, 1)] * (flaw != "revisits")
            sign = -1 if levels == "collection" else 1
            balance = {("t", arc): sign * w for arc, w in (flow(1, i) | flow(0, i, -1)).items()}
            served = flow(i % 2, i, -demand[i] * (flaw != "subtours" or i > 2))
            rows.append((balance | served, 0, INF if levels == "delivery" and i % 2 else 0))
            continue
        window = (opens[i], opens[i] + 12)
        bounds["t", i] = {"time": window, "window rows": (0, 40), "order": (1, size)}.get(
            levels, (demand[i], room)
        )
        if levels == "window rows":
            rows.append((flow(0, i, -window[0]) | {("t", i): 1}, 0, INF))
            rows.append(({("t", i): 1}, -INF, window[1]))
    start = flow(0, 0)
    if depot == "two depots":
        bounds["spare"], start["spare"], depot = (0, 1), 1, "exactly"
        rows.append((flow(1, 0) | {"spare": 1}, 1, 1))
        bounds["t", 0], bounds["t", "end"] = (0, 30), (0, 30)
        rows.append(({("t", 0): 1, ("t", "end"): -1, "spare": 30}, -INF, 30))
        for i in customers if levels not in FLOWS else ():
            rows.append(({("t", 0): 1, ("t", i): -1, (0, i): 80}, -INF, 79))
            rows.append(({("t", i): 1, ("t", "end"): -1, (i, 0): 80}, -INF, 77))
    if depot in ("used", "paid", "direct"):
        bounds["spare"], start["spare"] = (0, 1), 1 if depot == "direct" else -1
    sides = {"exactly": (1, 1), "direct": (1, 1), "used": (0, 0), "paid": (-INF, 0)}
    rows.append((start, *((-INF, 2) if flaw == "two routes" else sides.get(depot, (-INF, 1)))))
    if depot == "balanced":
        rows.append((flow(0, 0) | flow(1, 0, -1), 0, 0))
    for i, j in arcs if levels in FLOWS else ():
        least, most = demand[j] * (j > 0), room - demand[i] * (i > 0)
        if levels == "collection":
            least, most = 0, room
        bounds["t", (i, j)] = (0, 0 if levels == "empty return" and j == 0 else INF)
        rows.append(({("t", (i, j)): 1, (i, j): -most}, -INF, 0))
        rows += [({("t", (i, j)): 1, (i, j): -least}, 0, INF)] * bool(least)
    if levels not in ("load", "lifted", *FLOWS):
        rows.append(({arc: demand[arc[0]] for arc in arcs if arc[0]}, -INF, room + 4))
    for i, j in (arc for arc in arcs if 0 not in arc and levels not in FLOWS):
        step = {"load": demand[j], "lifted": demand[j], "order": 1}.get(levels, rng.integers(1, 9))
        step *= not (flaw == "subtours" and i + j <= 5)
        big = room if levels == "lifted" else step + (3 if flaw == "small M" else 40)
        if flaw == "tight M":  # zero where the windows lie far apart
            big = max(bounds["t", i][1] + step - bounds["t", j][0], 0)
        row = {("t", i): 1, ("t", j): -1, (i, j): big}
        if levels == "lifted" and (j, i) in arcs:
            row[j, i] = room - demand[i] - demand[j]
        rows.append((row, -INF, big - step))

    names = [list(bounds)[k] for k in rng.permutation(len(bounds))]
    rows = [rows[k] for k in rng.permutation(len(rows))]
    scale = rng.choice([1, -1, 2, -0.5], (len(rows), 1))
    matrix = scale * [[row.get(name, 0) for name in names] for row, _, _ in rows]
    row_sides = np.sort(scale * [row[1:] for row in rows]).T
    integer = np.array([name[0] != "t" or levels == "order" for name in names])
    box = np.array([bounds[name] for name in names], dtype=float).T
    return Problem(np.zeros(len(names)), csr_array(matrix), *row_sides, *box, integer), names


def respelt(rng, block):
    """The block with a slack in some of its inequalities, and a total of its binaries."""
    rows = np.flatnonzero((block.row_lower < block.row_upper) & (rng.random(block.n_rows) < 0.5))
    slacks = np.eye(block.n_rows)[:, rows] * 2.0
    side = np.where(np.isfinite(block.row_upper), block.row_upper, block.row_lower)
    lower, upper = block.row_lower.copy(), block.row_upper.copy()
    least, most = (side - upper)[rows] / 2.0, (side - lower)[rows] / 2.0
    lower[rows] = upper[rows] = side[rows]
    total = np.r_[(block.upper == 1) * rng.integers(1, 4, block.n_cols), np.zeros(len(rows)), -1]
    matrix = np.vstack([np.c_[block.matrix.toarray(), slacks, np.zeros(block.n_rows)], total])
    return Problem(
        np.zeros(len(total)),
        csr_array(matrix),
        np.r_[lower, -3],
        np.r_[upper, -3],
        np.r_[block.lower, least, 0],
        np.r_[block.upper, most, 100],
        np.r_[block.integer, np.zeros(len(rows) + 1, dtype=bool)],
    )


def choice_of_depots(rng, size=4, depots=3):
    """Load rows, and a vehicle that may be based at any one of the last nodes."""
    nodes = range(size + depots)
    arcs = np.array([(i, j) for i in nodes for j in nodes if i != j])
    demand, loads = rng.integers(2, 7, size), np.eye(size)
    rows = [np.r_[(arcs[:, 0] == i) * 1.0 - (arcs[:, 1] == i), 0 * demand] for i in nodes]
    rows.append(np.r_[arcs[:, 0] >= size, 0 * demand])
    upper = [0] * len(nodes) + [1]
    for arc, (i, j) in zip(np.eye(len(arcs)), arcs, strict=True):
        if max(i, j) < size:
            rows.append(np.r_[12 * arc, loads[i] - loads[j]])
            upper.append(12 - demand[j])
    lower = np.r_[np.zeros(len(nodes)), np.full(len(rows) - len(nodes), -INF)]
    box = np.r_[np.zeros(len(arcs)), demand], np.r_[np.ones(len(arcs)), np.full(size, 12)]
    matrix = csr_array(np.array(rows))
    return Problem(0 * box[0], matrix, lower, np.array(upper, dtype=float), *box, box[1] == 1)


def alone(problem):
    return Block(0, problem, np.arange(problem.n_rows), np.arange(problem.n_cols))


def random_request(rng, block):
    binary = np.flatnonzero(block.integer & (block.upper == 1))
    cost, lower, upper = np.zeros(block.n_cols), block.lower.copy(), block.upper.copy()
    cost[binary] = rng.normal(-1, 4, len(binary))
    upper[rng.choice(binary, rng.integers(4))] = 0
    lower[rng.choice(binary[upper[binary] == 1], rng.choice([0, 0, 1, 2]))] = 1
    pairs = [
        tuple(tuple(rng.choice(binary, 2, False)) for _ in range(k))
        for k in rng.integers(3, size=2)
    ]
    return Request(cost, lower, upper, *pairs)


class Refusing:
    def price(self, request, clock):
        raise AssertionError("labelling handed the request over")


def fleet(rng, levels, size, vehicles, room=14):
    block, names = route_block(rng, "at most", "none", levels, size=size, room=room)
    place = rng.integers(0, 50, (size + 1, 2))
    cost = [0 if i == "t" else round(math.dist(place[i], place[j])) for i, j in names]
    sides = block.row_lower, block.row_upper, block.lower, block.upper
    blocks = [(cost, block.matrix.toarray(), *sides, block.integer)] * vehicles
    served = np.tile([[name[0] == i for name in names] for i in range(1, size + 1)], vehicles)
    return split_of(*assemble(blocks, served, (np.ones(size), np.ones(size))))
