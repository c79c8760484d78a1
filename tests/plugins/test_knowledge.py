"""Priorities, the callback, cuts and lazy constraints."""

import itertools
import math
import random

import networkx as nx
import pyomo.environ as pyo
import pytest

from examples import generalised_assignment
from pyomo_dw import Decomposition, InputError
from pyomo_dw.search import tree

PLAIN_TREE = ["lagrangian_tree", "enumeration", "cuts", "heuristics", "fixing"]


def solve(model, **options):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, options=options, load_solutions=False)
    return solver.report


class Tours:
    """Two vehicles with at most three customers each, and nothing against subtours."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.places = [(5, 5)] + [(c + rng.random(), c + rng.random()) for c in (0, 0, 0, 9, 9)]
        n = range(len(self.places))
        self.arcs = arcs = list(itertools.permutations(n, 2))
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(arcs, [0, 1], domain=pyo.Binary)
        m.cost = pyo.Objective(expr=sum(self.length([i, j]) * m.x[i, j, k] for i, j, k in m.x))
        m.visit = pyo.Constraint(
            n[1:], rule=lambda m, v: sum(m.x[i, j, k] for i, j, k in m.x if i == v) == 1
        )
        m.flow = pyo.Constraint(
            n,
            [0, 1],
            rule=lambda m, i, k: sum(m.x[i, j, k] - m.x[j, i, k] for j in n if j != i) == 0,
        )
        m.stops = pyo.Constraint([0, 1], rule=lambda m, k: sum(m.x[a, k] for a in arcs) <= 4)
        self.split = Decomposition.from_linking_constraints(m, m.visit)

    def length(self, path):
        return sum(math.dist(self.places[i], self.places[j]) for i, j in itertools.pairwise(path))

    def optimum(self):
        return min(
            self.length([0, *order[:cut], 0, *order[cut:], 0])
            for order in itertools.permutations(range(1, 6))
            for cut in (2, 3)
        )

    def subtours(self, values):
        x = self.model.x
        for tour in nx.connected_components(nx.Graph(a[:2] for a in x if values[x[a]] > 1e-6)):
            if 0 not in tour:
                yield sum(x[a] for a in x if set(a[:2]) <= tour) <= len(tour) - 1


@pytest.mark.parametrize("method", ["auto", "branch_and_price", "monolithic"])
def test_lazy_constraints_hold_for_every_solution_of_either_side(method):
    tours, seen = Tours(0), []
    assert solve(tours.model, method=method).objective < tours.optimum() - 1

    def watch(event):
        if event.values is not None:
            seen.append(list(tours.subtours(event.values)))

    options = {"lazy_constraints": tours.subtours, "callback": watch}
    report = solve(tours.model, method=method, decomposition=tours.split, **options)
    assert report.status == "optimal" and report.objective == pytest.approx(tours.optimum())
    assert report.method == method or method == "auto"
    assert seen and not any(seen)
    assert all(
        step.bound <= tours.optimum() + 1e-6 <= step.objective + 2e-6 for step in report.history
    )
    assert all(x.value is None for x in tours.model.x.values())


def test_cuts_lift_the_relaxation():
    tours = Tours(1)
    options = {"method": "branch_and_price", "decomposition": tours.split, "node_limit": 1}
    plain, cut = solve(tours.model, **options), solve(tours.model, cuts=tours.subtours, **options)
    assert plain.bound + 1 < cut.bound <= tours.optimum() + 1e-6


def test_a_lazy_constraint_that_nothing_meets_proves_infeasibility():
    m = Tours(0).model
    report = solve(m, lazy_constraints=lambda values: sum(m.x.values()) >= 9)
    assert report.status == "infeasible"


def test_the_callback_stops_at_the_first_incumbent():
    model = generalised_assignment.build(30, 1)
    report = solve(
        model, method="branch_and_price", rel_gap=0, callback=lambda e: e.values is not None
    )
    first = next(step for step in report.history if math.isfinite(step.objective))
    assert report.status == "interrupted" and report.bound < report.objective <= first.objective


@pytest.mark.parametrize("method", ["auto", "monolithic"])
def test_an_error_in_a_callback_reaches_the_caller(method):
    with pytest.raises(ZeroDivisionError):
        solve(Tours(0).model, method=method, lazy_constraints=lambda values: 1 / 0)


@pytest.mark.parametrize(
    ("relation", "message"),
    [
        (lambda m: m.x[0, 1, 0] * m.x[1, 0, 0] <= 0, "not linear"),
        (lambda m: [m.x[0, 1, 0] + 1], "Return constraints"),
        (lambda m: m.spare >= 1, "'spare', which the solver does not know"),
    ],
)
def test_a_bad_constraint_is_named(relation, message):
    m = Tours(0).model
    m.spare = pyo.Var()
    with pytest.raises(InputError, match=message):
        solve(m, lazy_constraints=lambda values: relation(m))


def test_the_highest_priority_is_branched_on_first(monkeypatch):
    model, chosen, select = generalised_assignment.build(30, 1), [], tree.select
    variables = next(model.component_objects(pyo.Var))
    model.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for rank, variable in enumerate(variables.values()):
        model.priority[variable] = rank

    def spy(context, found, region, optimum, pseudocosts):
        candidate, totals = (
            select(context, found, region, optimum, pseudocosts),
            optimum.primal.totals,
        )
        fractional = abs(totals - totals.round()) > 1e-6
        chosen.append(
            context.form.priority[candidate.key] == context.form.priority[fractional].max()
        )
        return candidate

    monkeypatch.setattr(tree, "select", spy)
    report = solve(model, method="branch_and_price", disable=PLAIN_TREE)
    assert chosen and all(chosen)
    assert report.objective == solve(model, method="monolithic").objective
    model.priority[variables] = "high"
    with pytest.raises(InputError, match="Give a number"):
        solve(model)
