"""What a user sees of a split, and splits made from networkx's results."""

import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_dw import Decomposition, InputError, detect
from pyomo_dw.structure import graph as graphs
from pyomo_dw.structure.detection import detect_split
from pyomo_dw.structure.split import joining_rows
from tests.structure.test_detection import assert_specialists_split
from tests.support.structure_models import MODELS, Rows, shuffled, use_only


def plants(units=("ash", "elm", "oak"), hours=range(4)):
    """Fees that are switched off leave rows that touch no unit."""
    m = pyo.ConcreteModel()
    m.on, m.fee = pyo.Var(hours, units, domain=pyo.Binary), pyo.Var(hours, units)
    m.rest = pyo.Constraint(
        hours[1:], units, rule=lambda m, t, g: m.on[t - 1, g] + 2 * m.on[t, g] <= 2
    )
    m.rate = pyo.Param(initialize=0.0, mutable=True)
    m.charge = pyo.Constraint(hours, units, rule=lambda m, t, g: m.fee[t, g] == m.rate * m.on[t, g])
    m.constant = pyo.Constraint(expr=m.rate * m.on[0, units[0]] <= 1)
    m.cover = pyo.Constraint(hours, rule=lambda m, t: sum(m.on[t, g] for g in units) >= 1)
    m.cost = pyo.Objective(expr=sum(m.on.values()) + sum(m.fee.values()))
    return m


def test_rows_that_touch_no_block_are_not_called_linking():
    m = plants()
    split = detect(m)
    assert split.summary() == "3 blocks, 4 linking constraints"
    assert split.linking_constraints == list(m.cover.values())
    assert "Touching no block:\n  constraints charge (12), constant" in str(split)


def test_idle_rows_change_nothing_without_names_either():
    rows = Rows(0)
    blocks = MODELS["unit_commitment-10-24"](rows)
    for k in range(900):
        rows.add([("C", k)] if k % 9 else [], "=", 0)
    rows.add([("C", 1)], "<", 1)
    problem, order, _ = shuffled(rows.problem())
    split = detect_split(problem)
    assert split.n_blocks == blocks
    assert set(order[joining_rows(problem, split)]) == set(np.flatnonzero(rows.linking))


@pytest.mark.parametrize("units", [["ash", "elm", "oak"], range(5, 9)])
def test_blocks_over_a_list_or_range_are_named_as_written(units):
    assert [b.name for b in detect(plants(units)).blocks] == [f"rest[*,{g}]" for g in units]


@pytest.mark.parametrize("detector", ["communities", "small node cuts"])
def test_a_contracted_graph_keeps_its_bottlenecks(detector, monkeypatch):
    use_only(detector, monkeypatch)
    monkeypatch.setattr(graphs, "_MOST_EDGES", 200)
    assert_specialists_split("hidden_links-2-40-3")


def test_parts_that_share_nothing_are_blocks(monkeypatch):
    use_only("independent parts", monkeypatch)
    m = plants()
    m.cover.deactivate()
    assert detect(m).summary() == "3 blocks, 0 linking constraints"


def test_any_networkx_partition_makes_a_split():
    m = plants()
    graph = detect(m).graph()
    graph.remove_nodes_from([n for n in graph if n[1].startswith(("fee", "charge", "constant"))])
    whole = graph.copy()
    graph.remove_nodes_from(("constraint", c.name) for c in m.cover.values())
    parts = list(nx.connected_components(graph))
    by_label = {node: k for k, part in enumerate(parts) for node in part}
    variables = [{node for node in part if node[0] == "variable"} for part in parts]
    with_covers = [parts[0] | (whole.nodes - graph.nodes), *parts[1:]]
    for given in (nx.connected_components(graph), by_label, with_covers):
        split = Decomposition.from_partition(m, given)
        assert split.summary() == f"3 blocks, {len(m.cover)} linking constraints"
        assert {c.name for c in m.cover.values()} <= {c.name for c in split.linking_constraints}
    assert len(Decomposition.from_partition(m, variables).blocks) == 3
    split = Decomposition.from_partition(m, with_covers, linking="variables")
    assert split.summary() == "3 blocks, 0 linking constraints, 8 linking variables"
    split = Decomposition.from_partition(m, nx.community.louvain_communities(whole, seed=0))
    solver = pyo.SolverFactory("dw")
    solver.solve(m, options={"decomposition": split, "method": "branch_and_price"})
    assert (solver.report.method, pyo.value(m.cost)) == ("branch_and_price", 4)


@pytest.mark.parametrize(
    ("parts", "linking", "message"),
    [
        ([["rest[1,ash]"]], "constraints", "not a node"),
        ([[("constraint", "cover[0]")]] * 2, "constraints", r"cover\[0\] is in two parts"),
        ([1, 2], "constraints", "collections of the graph's nodes"),
        ([], "constraints", "no blocks"),
        ([], "rows", "linking must be"),
    ],
)
def test_a_bad_partition_is_refused(parts, linking, message):
    with pytest.raises(InputError, match=message):
        Decomposition.from_partition(plants(), parts, linking)


def test_scenarios_tied_to_the_first_stay_whole_after_presolve():
    m, crops, scenarios = pyo.ConcreteModel(), range(4), range(6)
    m.sown = pyo.Var(crops, scenarios, domain=pyo.NonNegativeIntegers, bounds=(0, 9))
    m.bought, m.sold = (pyo.Var(crops, scenarios, bounds=(0, 50)) for _ in range(2))
    m.land = pyo.Constraint(scenarios, rule=lambda m, s: sum(m.sown[:, s]) <= 12)
    m.feed = pyo.Constraint(
        crops,
        scenarios,
        rule=lambda m, c, s: (2 + c + s) * m.sown[c, s] + m.bought[c, s] - m.sold[c, s] >= 9,
    )
    m.barn = pyo.Constraint(scenarios[1:], rule=lambda m, s: sum(m.sold[:, s]) <= 20 + s)
    m.same = pyo.Constraint(crops, scenarios[1:], rule=lambda m, c, s: m.sown[c, s] == m.sown[c, 0])
    m.cost = pyo.Objective(expr=3 * sum(m.bought.values()) - sum(m.sold.values()))
    split = detect(m)
    assert len(split.blocks) == 6
    assert {c.name for c in split.linking_constraints} == {c.name for c in m.same.values()}
