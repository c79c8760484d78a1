"""Random on/off units in several spellings, and fleets of them that meet a demand."""

from collections import defaultdict

import numpy as np

from tests.support.block_models import INF, assemble

SPELLINGS = ("three binaries", "one binary", "available power", "breakpoints")


class _Draft:
    """A block with named variables. Those of a period outside the horizon are zero."""

    def __init__(self, periods):
        self.periods, self.names, self.columns, self.rows = periods, {}, [], []

    def add(self, name, cost=0.0, upper=INF, binary=False):
        for t in range(self.periods):
            self.names[name, t] = len(self.columns)
            self.columns.append((cost, 0.0, 1.0 if binary else upper, binary))

    def vector(self, terms):
        row = np.zeros(len(self.columns))
        for value, *key in terms:
            if tuple(key) in self.names:
                row[self.names[tuple(key)]] += value
        return row

    def row(self, terms, upper=0.0, lower=-INF):
        if (row := self.vector(terms)).any():
            self.rows.append((row, lower, upper))

    def block(self):
        cost, lower, upper, integer = map(np.array, zip(*self.columns, strict=True))
        return cost, *map(np.array, zip(*self.rows, strict=True)), lower, upper, integer


def draft(rng, periods, spelling):
    """A unit that is off at first, and per period its terms in the demand and reserve rows."""
    low, span = rng.integers(2, 6), rng.integers(4, 13)
    high, (up, down), slope = low + span, rng.integers(1, 4, 2), rng.integers(2, 9)
    rise, fall = rng.integers(2, span, 2) if rng.random() < 0.7 else (high, high)
    d, terms = _Draft(periods), defaultdict(list)
    d.add("on", rng.integers(5, 25), binary=True)
    d.add("p")
    has_starts, has_shares = (
        spelling in ("three binaries", "breakpoints"),
        spelling == "breakpoints",
    )
    if has_starts:
        for name, cost in (("start", 0), ("stop", 1), ("hot", 6), ("cold", 15)):
            d.add(name, cost, binary=cost > 1 or not has_shares)
        for k in range(3):
            d.add(k, (slope + k * rng.random()) * ((k + 1) * span / 3 if has_shares else 1))
        if has_least := has_shares and rng.random() < 0.5:  # a share for the least output
            d.add("least", 1.0)
        d.add("r")
    else:
        d.add("fuel", 1.0)
        d.add("heat", 1.0)
        d.add("r", upper=INF if spelling == "available power" else span / 2)
    for t in range(periods):
        on, was, p, before, r = ("on", t), ("on", t - 1), ("p", t), ("p", t - 1), ("r", t)
        if has_starts:
            d.row([(1, *on), (-1, *was), (-1, "start", t), (1, "stop", t)], 0, 0)
            d.row([(-1, *on), *((1, "start", t - k) for k in range(up))])
            d.row([(1, *on), *((1, "stop", t - k) for k in range(down))], 1)
            d.row([(1, "hot", t), (1, "cold", t), (-1, "start", t)], 0, 0)
            d.row([(1, "hot", t), *((-1, "stop", t - k) for k in (down, down + 1))])
            d.row([(1, *p), (1, *r), (-span, *on), (span / 2, "start", t)])
            d.row([(1, *p), (1, *r), (-span, *on), (span / 3, "stop", t + 1)])
            if has_shares:
                d.row([(-1, *p), *(((k + 1) * span / 3, k, t) for k in range(3))], 0, 0)
                total = [(-1, *on), *((1, k, t) for k in (0, 1, 2, "least"))]
                d.row(total, 0, 0 if has_least else -INF)
            else:
                d.row([(-1, *p), *((1, k, t) for k in range(3))], 0, 0)
                for k in range(3):
                    d.row([(1, k, t), (-span / 3, *on)])
            ramp = [(1, *p), (1, *r), (-1, *before)], rise
            terms[t] = [(1, *p), (low, *on)], [(1, *r)]
        else:
            for k in range(1, up):
                d.row([(1, *on), (-1, *was), (-1, "on", min(t + k, periods - 1))])
            for k in range(1, down):
                d.row([(-1, *on), (1, *was), (1, "on", t + k)], 1)
            for k in (1, 3):
                d.row(
                    [(-1, "heat", t), (4 * k, *on), *((-4 * k, "on", t - 1 - i) for i in range(k))]
                )
            for k in range(3):
                d.row([(-1, "fuel", t), (slope + k, *p), (-k * (low + k), *on)])
            d.row([(-1, *p), (low, *on)])
            if spelling == "available power":
                d.row([(1, *p), (-1, *r)])
                d.row([(1, *r), (-high, *on)])
                ramp = [(1, *r), (-1, *before), (low, *was)], rise + low
                terms[t] = [(1, *p)], [(1, *r), (-1, *p)]
            else:
                d.row([(1, *p), (1, *r), (-high, *on)])
                ramp = [(1, *p), (-1, *before), (low, *was)], rise + low
                terms[t] = [(1, *p)], [(1, *r)]
        if rise < high:
            d.row(*ramp)
            d.row([(1, *before), (-1, *p), (low * (not has_starts), *on)], fall + low)
    return d, np.array([[d.vector(own[k]) for own in terms.values()] for k in range(2)])


def priced_unit(rng, spelling):
    """One unit, with costs that include random prices for its output and its reserve."""
    d, (output, reserve) = draft(rng, periods := rng.integers(4, 9), spelling)
    cost, *rest = d.block()
    cost = cost - rng.integers(0, 20, periods) @ output
    return cost - (rng.integers(0, 5, periods) * (rng.random(periods) < 0.5)) @ reserve, *rest


def fleet(rng, spelling, units=4, periods=6, copies=1, stores=0):
    """The problem and its rows' blocks. With stores come imports too, in whole lots."""
    drafts = [draft(rng, periods, spelling) for _ in range(units)] * copies
    demand = len(drafts) * rng.integers(2, 8, periods)
    linking = np.hstack([terms.reshape(2 * periods, -1) for _, terms in drafts])
    sides = np.r_[demand, 0.1 * demand], np.r_[demand, [INF] * periods]
    blocks, own, eye = [d.block() for d, _ in drafts], None, np.eye(2 * periods, periods)
    if stores:  # each has an outflow, and a level that is the sum of the inflows
        zeros, ones = np.zeros(periods), np.ones(periods)
        bounds = np.r_[-2 * ones, zeros], np.r_[2 * ones, 3 * ones]
        store = np.c_[np.tri(periods), np.eye(periods)], zeros, zeros, *bounds, bounds[0] > 0
        blocks += [(np.r_[zeros, 0.1 * ones], *store)] * stores
        own = 22 * ones, np.zeros((0, periods)), [], [], zeros, 2 * ones, ones > 0
        linking = np.hstack([linking, *[eye, 0 * eye] * stores, 3 * eye])
    return assemble(blocks, linking, sides, own)
