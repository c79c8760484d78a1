"""The usual ways to write classic models, as bare arrays, each with a specialist's split."""

from itertools import combinations, permutations, product

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Problem
from pyomo_dw.structure import detection

MODELS = {}


class Rows:
    """Variables are tuples. Lower-case names are binary, "n" is integer, upper case continuous."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.rows, self.linking, self.cols = [], [], {}
        self.symmetric = False  # whether costs ignore the last index

    def draw(self, count, low=2, high=30):
        return self.random.integers(low, high, count).tolist()

    def add(self, terms, sense, rhs, link=False):
        terms = terms if isinstance(terms, dict) else dict.fromkeys(terms, 1)
        row = {self.cols.setdefault(key, len(self.cols)): a for key, a in terms.items()}
        self.rows.append((row, -np.inf if sense == "<" else rhs, np.inf if sense == ">" else rhs))
        self.linking.append(link)

    def problem(self):
        rows, lower, upper = zip(*self.rows, strict=True)
        i, j, a = zip(
            *[(i, j, a) for i, row in enumerate(rows) for j, a in row.items()], strict=True
        )
        names = np.array([key[0] for key in self.cols])
        integer = np.char.islower(names)
        return Problem(
            np.ones(len(names)) if self.symmetric else self.random.random(len(names)),
            csr_array((np.array(a, float), (i, j))),
            np.array(lower, float),
            np.array(upper, float),
            np.zeros(len(names)),
            np.where(integer & (names != "n"), 1.0, np.inf),
            integer,
        )

    def edges(self, nodes, count):
        pairs = list(combinations(range(nodes), 2))
        ring = [(v, v + 1) for v in range(nodes - 1)]
        return sorted({*ring, *(pairs[k] for k in self.random.integers(len(pairs), size=count))})


def shuffled(problem, seed=0):
    """The problem in another order, and the old position of each row and column."""
    random = np.random.default_rng(seed)
    rows, cols = random.permutation(problem.n_rows), random.permutation(problem.n_cols)
    return problem.restrict(rows, cols), rows, cols


def use_only(detector, monkeypatch):
    chosen = {detector: (detection.DETECTORS | detection.COSTLY_DETECTORS)[detector]}
    monkeypatch.setattr(detection, "DETECTORS", chosen)
    monkeypatch.setattr(detection, "COSTLY_DETECTORS", {})


def model(*variants):
    """Register a builder, which returns its number of blocks, for each tuple of arguments."""

    def register(build):
        for args in variants:
            MODELS["-".join([build.__name__, *map(str, args)])] = lambda m, a=args: build(m, *a)

    return register


@model((2, 60), (5, 200), (20, 40), (5, 100, "soft"))
def assignment(m, machines, jobs, is_soft=False):
    for j in range(jobs):
        slacks = {("U", j): 1, ("O", j): -1} if is_soft else {}
        m.add({**{("x", j, k): 1 for k in range(machines)}, **slacks}, "=", 1, link=True)
    for k in range(machines):
        m.add({("x", j, k): w for j, w in enumerate(m.draw(jobs))}, "<", 90)
    return machines


@model(*product((4, 15), (30,), ("plain", "strong", "open", "conflicts", "ordered")))
def bin_packing(m, bins, items, style):
    m.symmetric = True
    weights, conflicts = m.draw(items), m.edges(items, 2 * items)
    for i in range(items):
        m.add([("x", i, k) for k in range(bins)], "=", 1, link=True)
    for k in range(bins):
        load = {("x", i, k): w for i, w in enumerate(weights)}
        m.add(*((load, "<", 70) if style == "open" else ({**load, ("y", k): -70}, "<", 0)))
        for i in range(items if style in ("strong", "open") else 0):
            m.add({("x", i, k): 1, ("y", k): -1}, "<", 0)
        for i, j in conflicts if style == "conflicts" else ():
            m.add([("x", i, k), ("x", j, k)], "<", 1)
        if style == "ordered" and k:
            m.add({("y", k): 1, ("y", k - 1): -1}, "<", 0, link=True)
    return bins


@model(*product((5, 20), (60,), "xX", ("weak", "strong", "uncapacitated")))
def facility_location(m, sites, customers, x, style):
    demand = m.draw(customers)
    for i in range(customers):
        m.add([(x, i, k) for k in range(sites)], "=", 1, link=True)
    m.add({("y", k): c for k, c in enumerate(m.draw(sites))}, ">", 40, link=True)
    for k in range(sites):
        if style != "uncapacitated":
            m.add({**{(x, i, k): d for i, d in enumerate(demand)}, ("y", k): -200}, "<", 0)
        for i in range(0 if style == "weak" else customers):
            m.add({(x, i, k): 1, ("y", k): -1}, "<", 0)
    return sites


@model(*product((4, 10), (25, 60), ("edges", "used", "cliques")))
def colouring(m, colours, nodes, style):
    m.symmetric = True
    groups = m.edges(nodes, nodes * colours // 4)
    if style == "cliques":
        groups += [m.random.choice(nodes, size, replace=False) for size in m.draw(nodes, 3, 7)]
    for v in range(nodes):
        m.add([("x", v, c) for c in range(colours)], "=", 1, link=True)
    for c in range(colours):
        for group in groups:
            terms = {("x", v, c): 1 for v in group}
            m.add(*((terms, "<", 1) if style == "used" else ({**terms, ("y", c): -1}, "<", 0)))
        for v in range(nodes if style == "used" else 0):
            m.add({("x", v, c): 1, ("y", c): -1}, "<", 0)
    return colours


@model((3, 24, 0), (3, 24, 1), (10, 10, 1), (40, 6, 0), (6, 50, 1))
def lot_sizing(m, items, periods, setup_time):
    for i, t in product(range(items), range(periods)):
        stock = {("S", i, t - 1): 1} if t else {}
        m.add({**stock, ("X", i, t): 1, ("S", i, t): -1}, "=", m.draw(1, 0, 9)[0])
        m.add({("X", i, t): 1, ("y", i, t): -99}, "<", 0)
    for t in range(periods):
        setups = {("y", i, t): 5 for i in range(items * setup_time)}
        m.add({**{("X", i, t): 1 for i in range(items)}, **setups}, "<", 99, link=True)
    return items


@model(*product((4, 30), (20,), ("X", "n", "x", "design")))
def commodity_flow(m, commodities, nodes, style):
    x = "X" if style == "design" else style
    arcs = [arc for edge in m.edges(nodes, nodes) for arc in (edge, edge[::-1])]
    volume = m.draw(commodities) if x == "x" else [1] * commodities
    for k in range(commodities):
        source, sink = m.random.choice(nodes, 2, replace=False).tolist()
        for v in range(nodes):
            flow = {(x, a, k): 1 if a[0] == v else -1 for a in arcs if v in a}
            m.add(flow, "=", (v == source) - (v == sink))
    for a in arcs:
        load = {(x, a, k): d for k, d in enumerate(volume)}
        opened = ({**load, ("y", a): -40}, "<", 0) if style == "design" else (load, "<", 40)
        m.add(*opened, link=True)
    return commodities


@model(*product((2, 5), (12,), ("mtz", "flow")))
def routing(m, vehicles, nodes, style):
    m.symmetric = True
    arcs, demand = list(permutations(range(nodes), 2)), m.draw(nodes)
    for v in range(1, nodes):
        m.add([("x", a, k) for a in arcs if a[0] == v for k in range(vehicles)], "=", 1, link=True)
    for k in range(vehicles):
        m.add([("x", a, k) for a in arcs if a[0] == 0], "<", 1)
        for v in range(nodes):
            m.add({("x", a, k): 1 if a[0] == v else -1 for a in arcs if v in a}, "=", 0)
        if style == "mtz":
            m.add({("x", a, k): demand[a[0]] for a in arcs if a[0]}, "<", 80)
            for i, j in permutations(range(1, nodes), 2):
                m.add({("U", i, k): 1, ("U", j, k): -1, ("x", (i, j), k): nodes}, "<", nodes - 1)
            continue
        for v in range(1, nodes):
            flow = {("F", a, k): 1 if a[0] == v else -1 for a in arcs if v in a}
            m.add({**flow, **{("x", a, k): demand[v] for a in arcs if a[0] == v}}, "=", 0)
        for a in arcs:
            m.add({("F", a, k): 1, ("x", a, k): -80}, "<", 0)
    return vehicles


@model((5, 14), (25, 7), (12, 28))
def rostering(m, nurses, days):
    for d, s in product(range(days), range(3)):
        m.add([*(("x", d, s, k) for k in range(nurses)), ("U", d, s)], ">", 2, link=True)
    for k in range(nurses):
        m.add([("x", d, s, k) for d in range(days) for s in range(3)], "<", days - 3)
        for d in range(days):
            m.add([("x", d, s, k) for s in range(3)], "<", 1)
            m.add([("x", d, 2, k), ("x", (d + 1) % days, 0, k)], "<", 1)
    return nurses


@model((3, 10, 15), (2, 25, 30))
def time_indexed(m, machines, jobs, horizon):
    length = m.draw(jobs, 2, 6)
    for j in range(jobs):
        m.add([("x", j, t, k) for t in range(horizon) for k in range(machines)], "=", 1, link=True)
    for k, t in product(range(machines), range(horizon)):
        busy = [(j, s) for j in range(jobs) for s in range(max(t - length[j] + 1, 0), t + 1)]
        m.add([("x", j, s, k) for j, s in busy], "<", 1)
    return machines


@model((3, 24), (10, 24), (40, 8))
def unit_commitment(m, units, hours):
    for t in range(hours):
        m.add([("P", g, t) for g in range(units)], "=", 500, link=True)
        m.add({("u", g, t): 90 + g for g in range(units)}, ">", 550, link=True)
    for g, t in product(range(units), range(hours)):
        m.add({("P", g, t): 1, ("u", g, t): -90 - g}, "<", 0)
        m.add({("P", g, t): 1, ("u", g, t): -20}, ">", 0)
        if t:
            m.add({("P", g, t): 1, ("P", g, t - 1): -1}, "<", 30)
            m.add({("u", g, t): 1, ("u", g, t - 1): -1, ("v", g, t): -1}, "<", 0)
            m.add(
                {**{("v", g, s): 1 for s in range(max(t - 2, 1), t + 1)}, ("u", g, t): -1}, "<", 0
            )
    return units


@model(*product((3, 20), (4, 10), "xX"))
def two_stage(m, scenarios, sites, x):
    customers = 3 * sites
    m.add([("y", j) for j in range(sites)], "<", 3, link=True)
    for s in range(scenarios):
        demand = m.draw(customers)
        for i in range(customers):
            m.add([(x, i, j, s) for j in range(sites)], "=", 1)
        for j in range(sites):
            load = {(x, i, j, s): d for i, d in enumerate(demand)}
            m.add({**load, ("y", j): -90, ("O", j, s): -1}, "<", 0)
    return scenarios


@model((6, 30, 2), (12, 20, 1))
def staircase(m, stages, width, carried):
    for t in range(stages):
        own = [("X", t, j) for j in range(width)]
        for _ in range(width):
            picked = m.random.choice(len(own), 7, replace=False)
            m.add({own[j]: a for j, a in zip(picked, m.draw(7), strict=True)}, "<", 50)
        for j in range(carried):
            made = {("X", t, k): 2 for k in range(j, width, carried)}
            m.add({**made, ("S", t, j): 1, ("S", t + 1, j): -1}, "=", 5)
    return stages


@model((2, 40, 3), (8, 40, 12), (30, 25, 40))
def hidden_links(m, blocks, width, links):
    """Linking rows that look exactly like the others."""
    for k in [*range(blocks)] * width + [None] * links:
        owners = [k] * 6 if k is not None else m.random.permutation(max(blocks, 6)) % blocks
        picked = m.random.choice(width, 6, replace=False)
        terms = {("x", j, b): a for j, b, a in zip(picked, owners, m.draw(6), strict=False)}
        m.add(terms, "<", 50, link=k is None)
    return blocks


@model((2,), (5000,))
def tiny_blocks(m, blocks):
    for k in range(blocks):
        m.add([("x", k), ("y", k)], "<", 1)
    m.add(dict(zip(m.cols, m.draw(2 * blocks), strict=True)), "<", 9 * blocks, link=True)
    return blocks


@model(*product((5, 12), (4,), "xX", ("first", "chain")))
def scenario_copies(m, scenarios, crops, x, tied_to):
    """Each scenario has its own first stage, and non-anticipativity rows make them equal."""
    for s in range(scenarios):
        m.add({(x, c, s): 2 + c for c in range(crops)}, "<", 9)
        for c, grown in enumerate(m.draw(crops)):
            m.add({(x, c, s): grown, ("B", c, s): 1, ("S", c, s): -1}, ">", 20)
            m.add({(x, c, s): -grown, ("S", c, s): 1}, "<", 0)
            if s:
                m.add({(x, c, s): 1, (x, c, 0 if tied_to == "first" else s - 1): -1}, "=", 0, True)
    return scenarios


@model((100, 10, "x"), (50, 20, "X"))
def sample_average(m, samples, products, x):
    """Without the orders, each sample falls into a piece per product."""
    m.add({(x, p): c for p, c in enumerate(m.draw(products))}, "<", 60, link=True)
    for s, p in product(range(samples), range(products)):
        ordered = {(x, p): 9, (x, (p + 1) % products): 2}
        m.add({**ordered, ("n", s, p): 4, ("L", s, p): -1}, ">", m.draw(1)[0])
        m.add({("n", s, p): 1, ("y", s, p): -9}, "<", 0)
    return samples
