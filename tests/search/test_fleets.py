"""Whole routing models in several spellings, against a dynamic program over sets of customers."""

import itertools
import math
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_dw.master.cuts import rounded_capacity
from pyomo_dw.search.heuristics import routes
from pyomo_dw.search.heuristics.routes import RouteSearch

SIZE = 8
CUSTOMERS, NODES = range(1, SIZE + 1), range(SIZE + 1)
ARCS = [(i, j) for i in NODES for j in NODES if i != j]


class Data:
    def __init__(self, seed, rooms=(20, 20, 20, 20), fixed=0, skip=math.inf):
        rng = np.random.default_rng(seed)
        place = rng.integers(0, 60, (SIZE + 1, 2))
        self.cost = {(i, j): round(math.dist(place[i], place[j])) for i, j in ARCS}
        self.demand = [0, *rng.integers(3, 11, SIZE).tolist()]
        self.rooms, self.fixed, self.skip = rooms, fixed, skip

    def optimum(self):
        @cache
        def home(at, rest):
            onward = (self.cost[at, j] + home(j, rest - {j}) for j in rest)
            return min(onward) if rest else self.cost[at, 0]

        @cache
        def serve(k, rest):
            if k == len(self.rooms):
                return self.skip * len(rest) if rest else 0
            best, room = serve(k + 1, rest), self.rooms[k]
            for stops in (s for n in range(1, 7) for s in itertools.combinations(rest, n)):
                if sum(self.demand[i] for i in stops) <= room:
                    route = self.fixed * room + home(0, frozenset(stops))
                    best = min(best, route + serve(k + 1, rest - set(stops)))
            return best

        return serve(0, frozenset(CUSTOMERS))

    def model(self, loads="own"):
        m, fleet, demand = pyo.ConcreteModel(), range(len(self.rooms)), self.demand
        m.x, m.used = pyo.Var(ARCS, fleet, domain=pyo.Binary), pyo.Var(fleet, domain=pyo.Binary)
        m.skipped, m.rows = pyo.Var(CUSTOMERS, domain=pyo.Binary), pyo.ConstraintList()
        m.held = pyo.Var(CUSTOMERS, fleet, bounds=lambda _, i, k: (demand[i], max(self.rooms)))
        m.flow = pyo.Var(ARCS, fleet, domain=pyo.NonNegativeReals)
        cost = sum(self.cost[a] * m.x[a, k] for a in ARCS for k in fleet)

        def out(var, i, k):
            return sum(var[i, j, k] for j in NODES if j != i)

        def net(var, i, k):
            return sum(var[j, i, k] for j in NODES if j != i) - out(var, i, k)

        for i in CUSTOMERS:
            skipped = m.skipped[i] if self.skip < math.inf else 0
            m.rows.add(sum(out(m.x, i, k) for k in fleet) + skipped == 1)
            cost += self.skip * skipped if self.skip < math.inf else 0
        for k, room in enumerate(self.rooms):
            m.rows.add(out(m.x, 0, k) <= (m.used[k] if self.fixed else 1))
            cost += self.fixed * room * m.used[k]
            for i in NODES:
                m.rows.add(net(m.x, i, k) == 0)
            if loads == "flow":
                for i in CUSTOMERS:
                    m.rows.add(net(m.flow, i, k) == demand[i] * out(m.x, i, k))
                for a in ARCS:
                    m.rows.add(m.flow[a, k] <= room * m.x[a, k])
                continue
            if room < max(self.rooms):
                m.rows.add(sum(demand[i] * out(m.x, i, k) for i in CUSTOMERS) <= room)
            own, big = k * (loads == "own"), max(self.rooms)
            for i, j in (a for a in ARCS if 0 not in a and (loads != "summed" or k == 0)):
                taken = sum(m.x[i, j, v] for v in (fleet if loads == "summed" else [k]))
                m.rows.add(m.held[j, own] >= m.held[i, own] + demand[j] - big * (1 - taken))
        m.cost = pyo.Objective(expr=cost)
        return m


def solved(model, **options):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, method="branch_and_price", threads=1, time_limit=60, **options)
    report = solver.report
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert set(report.pricers) == {"route labelling"}
    return report


FLEETS = {"plain": {}, "mixed": {"rooms": (14, 14, 22, 30), "fixed": 1}, "optional": {"skip": 30}}


@pytest.mark.parametrize("loads", ["own", "flow", "shared", "summed"])
@pytest.mark.parametrize("kind", FLEETS)
def test_every_spelling_is_solved_by_labelling(kind, loads):
    data = Data(len(loads), **FLEETS[kind])
    disable = ["heuristics"] * (loads in ("flow", "shared"))
    assert solved(data.model(loads), disable=disable).objective == pytest.approx(data.optimum())


@pytest.mark.parametrize("kind", FLEETS)
def test_ruin_and_recreate_alone_finds_the_optimum(kind, monkeypatch):
    found, run = [], RouteSearch.run

    def recorded(self):
        run(self)
        progress = self._context.progress
        found.append(progress.objective / progress.cost_scale)

    monkeypatch.setattr(RouteSearch, "run", recorded)
    data = Data(1, **FLEETS[kind])
    solved(data.model())
    assert found[0] == pytest.approx(data.optimum())


@pytest.mark.parametrize("kind", FLEETS)
def test_capacity_cuts_count_the_vehicles_that_required_customers_fill(kind, monkeypatch):
    forms = []
    monkeypatch.setattr(routes, "read_fleet", forms.append)
    data = Data(2, **FLEETS[kind])
    solved(data.model(), disable=["presolve"])
    form, separate = forms[0], rounded_capacity.separator(forms[0])
    if kind == "optional":
        assert separate is None
        return
    # Columns come in the order of their first use, which is the objective's.
    arcs = np.array([*ARCS, (-1, -1)])[np.minimum(form.original // len(data.rooms), len(ARCS))]
    assert [data.cost[i, j] for i, j in arcs if i >= 0] == list(
        form.cost[arcs[:, 0] >= 0] / form.blocks[0].cost_scale
    )
    one_tour = (arcs[:, 1] == (arcs[:, 0] + 1) % (SIZE + 1)) & (arcs[:, 0] >= 0)
    cuts = separate(one_tour / len(form.groups))
    assert len(cuts) > 3
    for cut in cuts:
        inside = set(arcs[cut.variables, 1].tolist())
        entering = {(i, j) for i, j in ARCS if j in inside and i not in inside}
        assert {tuple(a) for a in arcs[cut.variables].tolist()} == entering
        assert cut.side == math.ceil(sum(data.demand[j] for j in inside) / max(data.rooms))
        assert one_tour[cut.variables].sum() / len(form.groups) < cut.side
