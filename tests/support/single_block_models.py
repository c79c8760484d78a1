"""Models whose useful split has one block, in the ways that people write them."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.sparse import csr_array, diags_array

from tests.support.structure_models import Rows, shuffled


def finished(m, cost, bounds=None):
    """The problem with these costs and bounds, shuffled and scaled; and its linking rows."""
    problem, bounds = m.problem(), bounds or {}
    own = zip(m.cols, problem.lower, problem.upper, strict=True)
    lower, upper = np.array([bounds.get(key, (low, high)) for key, low, high in own], float).T
    scale = m.random.choice([1, -1, 2, -0.5], problem.n_rows)
    sides = np.sort([problem.row_lower * scale, problem.row_upper * scale], axis=0)
    problem = replace(
        problem,
        cost=np.array([cost.get(key, 0.0) for key in m.cols], float),
        matrix=csr_array(diags_array(scale) @ problem.matrix),
        row_lower=sides[0],
        row_upper=sides[1],
        lower=lower.copy(),
        upper=upper.copy(),
    )
    problem, rows, _ = shuffled(problem, int(m.random.integers(100)))
    return problem, np.array(m.linking)[rows]


def scheduling(seed, style, machines, jobs=7):
    """Weighted earliness and tardiness. Styles: "dense", "busy" and "idle"."""
    m = Rows(seed)
    length, weight = m.draw(jobs, 2, 7), m.draw(jobs, 1, 9)
    horizon = sum(length) // machines + max(length)
    starts = [("x", j, t) for j in range(jobs) for t in range(horizon - length[j] + 1)]
    due = m.draw(jobs, 0, horizon)
    late = {(x, j, t): t + length[j] - due[j] for x, j, t in starts}
    cost = {key: max(weight[key[1]] * by, -by * (seed % 2)) for key, by in late.items()}
    for j in range(jobs):
        m.add([key for key in starts if key[1] == j], "=", 1, link=True)
    for t in range(horizon):
        net = {(x, j, s): 1 if s == t else -1 for x, j, s in starts if t in (s, s + length[j])}
        if style == "dense":
            m.add([(x, j, s) for x, j, s in starts if s <= t < s + length[j]], "<", machines)
        elif style == "busy":
            m.add({**net, ("B", t): -1, **({("B", t - 1): 1} if t else {})}, "=", 0)
        else:
            m.add(
                {**net, ("n", t): 1, **({("n", t - 1): -1} if t else {})}, "=", machines * (not t)
            )
    return finished(m, cost, {("B", t): (0, machines) for t in range(horizon)})


def arc_flow(seed, style):
    """Cutting stock. The number of rolls is "bounded", "endless", "given" or "uncounted"."""
    m, width = Rows(seed), 23
    sizes = sorted(set(m.draw(5, 4, 14)))
    demand = m.draw(len(sizes), 1, 6)
    arcs = [("n", s, at) for s in (1, *sizes) for at in range(width - s + 1)]
    for size, wanted in zip(sizes, demand, strict=True):
        m.add([arc for arc in arcs if arc[1] == size], ">", wanted, link=True)
    for at in range(width + 1):
        net = {(n, s, a): 1 if a == at else -1 for n, s, a in arcs if at in (a, a + s)}
        ends = (at == 0) - (at == width)
        if style == "given":
            m.add(net, "=", ends * sum(demand))
        elif style != "uncounted" or not ends:
            m.add({**net, **({("n",): -ends} if ends else {})}, "=", 0)
    cost = {("n",): 1} if style != "given" else {a: m.draw(1)[0] for a in arcs if a[1] > 1}
    if style == "uncounted":
        cost = {arc: 1 for arc in arcs if not arc[2]}
    return finished(m, cost, {("n",): (0, sum(demand))} if style == "bounded" else None)


def routing(seed, style, customers=6, fleet=3, degrees="both", spoil=None):
    """Two-index routing. Styles: "flow", "mtz", "lifted", "exact" and "windows"."""
    m, nodes = Rows(seed), range(customers + 1)
    demand, arcs = [0, *m.draw(customers, 2, 7)], list(permutations(nodes, 2))
    room, cost = max(sum(demand) // 2, 9), {("x", a): m.draw(1)[0] for a in arcs}
    ready = [0, *m.draw(customers, 0, 40)]
    if style == "windows":
        arcs = [(i, j) for i, j in arcs if not j or ready[i] + 5 <= ready[j] + 15]
    inner, bounds = [(i, j) for i, j in arcs if i and j], {}
    for v in nodes[1:]:
        out, into = ([("x", a) for a in arcs if a[end] == v] for end in (0, 1))
        balance = {**dict.fromkeys(out, 1), **dict.fromkeys(into, -1)}
        if degrees in ("visits", "at most"):  # a customer is optional, and pays a prize
            visit = {("y", v): -1} if degrees == "visits" else {}
            m.add(dict.fromkeys(out, 1) | visit, *(("=", 0) if visit else ("<", 1)))
            m.add(dict.fromkeys(into, 1) | visit if visit and v % 2 else balance, "=", 0)
            cost |= {key: cost.get(key, 0) - 2 * demand[v] for key in visit or out}
            continue
        m.add(out, "=", 1, link=True)
        m.add(*((into, "=", 1) if degrees == "both" else (balance, "=", 0)))
    if fleet:
        m.add([("x", a) for a in arcs if not a[0]], "<", fleet, link=True)
    if style == "flow":
        for v in nodes[seed % 2 :]:
            net = {("F", a): 1 if a[1] == v else -1 for a in arcs if v in a}
            m.add(net, "=", demand[v] if v else -sum(demand))
        for a in arcs:
            m.add({("F", a): 1, ("x", a): demand[a[0]] - room}, "<", 0)
    elif style == "windows":
        bounds = {("T", v): (ready[v], ready[v] + 15) for v in nodes}
        for i, j in (a for a in arcs if a[1]):
            m.add({("T", i): 1, ("T", j): -1, ("x", (i, j)): 99}, "<", 99 - 5)
    else:
        bounds = {("U", v): (demand[v], room) for v in nodes}
        for i, j in inner:
            lift = (room - demand[i] - demand[j]) * (style == "lifted")
            back = {("x", (j, i)): lift} if lift else {}
            m.add({("U", i): 1, ("U", j): -1, ("x", (i, j)): room, **back}, "<", room - demand[j])
            if style == "exact":
                m.add({("U", j): 1, ("U", i): -1, ("x", (i, j)): room}, "<", room + demand[j])
    if spoil is not None:
        spoil(m, cost, bounds)
    return finished(m, cost, bounds)


def depots(seed, style, trips=9):
    """Multi-depot vehicle scheduling. A depot has a "limit", a "balance" or "both"."""
    m = Rows(seed)
    start = sorted(m.draw(trips, 0, 60))
    arcs = [(i, j) for i, j in permutations(range(trips), 2) if start[i] + 12 <= start[j]]
    arcs += [arc for trip in range(trips) for arc in ((-1, trip), (trip, -1))]
    for trip in range(trips):
        m.add([("x", a, k) for a in arcs if a[0] == trip for k in range(2)], "=", 1, link=True)
    for k in range(2):
        if style != "balance":
            m.add([("x", a, k) for a in arcs if a[0] < 0], "<", 3)
        for v in range(-(style != "limit"), trips):
            m.add({("x", a, k): 1 if a[0] == v else -1 for a in arcs if v in a}, "=", 0)
    return finished(m, {key: m.draw(1)[0] for key in m.cols})
