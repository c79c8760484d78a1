"""The public Decomposition: detected or the user's own, explained, and reused."""

import gc

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.gdp import Disjunction

from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from pyomo_dw.structure.decomposition import Decomposition
from pyomo_dw.structure.detection import decompose, detect
from tests.support.structure_models import use_only


def packing(bins=("a", "b", "c")):
    m = pyo.ConcreteModel()
    m.items_ = pyo.RangeSet(6)
    m.bins = pyo.Set(initialize=bins)
    m.x = pyo.Var(m.items_, m.bins, domain=pyo.Binary)
    m.y = pyo.Var(m.bins, domain=pyo.Binary)
    m.used = pyo.Objective(expr=sum(m.y.values()))
    m.assign = pyo.Constraint(m.items_, rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.fits = pyo.Constraint(
        m.bins, rule=lambda m, b: sum(i * m.x[i, b] for i in m.items_) <= 9 * m.y[b]
    )
    m.opened = pyo.Constraint(m.items_, m.bins, rule=lambda m, i, b: m.x[i, b] <= m.y[b])
    return m


def scenarios():
    m = pyo.ConcreteModel()
    m.build = pyo.Var(bounds=(0, 9))
    m.case = pyo.Block(range(3))
    for s, b in m.case.items():
        b.x = pyo.Var(range(3), bounds=(0, 9))
        b.supply = pyo.Constraint(expr=sum(b.x.values()) <= m.build)
        b.demand = pyo.Constraint(expr=b.x[0] + 2 * b.x[1] + 3 * b.x[2] >= s + 1)
    m.cost = pyo.Objective(expr=m.build + sum(b.x[2] for b in m.case.values()))
    return m


def names(components):
    return [component.name for component in components]


def layout(split):
    return [names(block.constraints) for block in split.blocks], names(split.linking_constraints)


def test_a_detected_split_holds_the_users_components():
    m = packing()
    split = detect(m)
    assert split.summary() == "3 blocks, 6 linking constraints"
    assert [block.name for block in split.blocks] == ["bins=a", "bins=b", "bins=c"]
    assert split.linking_constraints == list(m.assign.values())
    assert split.blocks[1].constraints == [m.fits["b"], *m.opened[:, "b"]]
    assert set(names(split.blocks[1].variables)) == {"y[b]", *names(m.x[:, "b"])}
    assert split.linking_variables == []


def test_printing_explains_the_choice():
    text = str(detect(packing()))
    assert text.startswith("3 blocks, 6 linking constraints\n")
    for part in "assign (6)", "3 identical blocks", "knapsack", "Runners-up:", "fits (3)":
        assert part in text


def test_html_keeps_names_as_text():
    page = detect(packing(["<b>", "&", "c"]))._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_the_graph_is_labelled_by_block():
    m = packing()
    graph = detect(m).graph()
    assert (len(graph), graph.number_of_edges()) == (27 + 21, 18 + 21 + 36)
    assert graph.nodes["constraint", "assign[1]"]["block"] is None
    assert graph.nodes["variable", "y[c]"] == {"block": 2, "component": m.y["c"], "bipartite": 1}
    assert graph.edges[("constraint", "fits[a]"), ("variable", "x[4,a]")]["coefficient"] == 4


def test_no_structure_comes_with_a_reason(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(0, 1))
    m.rows = pyo.Constraint(range(4), rule=lambda m, i: sum((i + j + 1) * m.x[j] for j in m.x) <= 9)
    m.cost = pyo.Objective(expr=-m.x[0])
    split = detect(m)
    assert str(split).startswith("no useful structure: no small set of constraints")
    assert split.blocks == split.linking_constraints == split.linking_variables == []
    assert len(split.graph()) == 9
    with pytest.raises(InputError, match="no split to write"):
        split.write(tmp_path / "none.dec")


def test_a_first_stage_variable_is_linking():
    split = detect(scenarios())
    assert split.summary() == "3 blocks, 0 linking constraints, 1 linking variable"
    assert names(split.linking_variables) == ["build"]
    assert [block.name for block in split.blocks] == ["case[0]", "case[1]", "case[2]"]


@pytest.mark.parametrize(
    ("detector", "build"),
    [
        ("constraint families", packing),
        ("blocks and index sets", packing),
        ("blocks and index sets", scenarios),
    ],
)
def test_names_alone_are_enough(detector, build, monkeypatch):
    expected = layout(detect(build()))
    use_only(detector, monkeypatch)
    assert layout(detect(build())) == expected


def test_a_kernel_model():
    m = pmo.block()
    m.part = pmo.block_list(pmo.block() for _ in range(3))
    for b in m.part:
        b.x = pmo.variable_list(pmo.variable(domain=pmo.Binary) for _ in range(3))
        b.fits = pmo.constraint(2 * b.x[0] + 3 * b.x[1] + 4 * b.x[2] <= 5)
    m.once = pmo.constraint_dict(
        {j: pmo.constraint(sum(b.x[j] for b in m.part) == 1) for j in (0, 1)}
    )
    m.cost = pmo.objective(sum(b.x[2] for b in m.part))
    split = detect(m)
    assert [block.name for block in split.blocks] == ["part[0]", "part[1]", "part[2]"]
    assert layout(Decomposition.from_blocks(m)) == layout(split)
    assert layout(Decomposition.from_blocks(m, m.part)) == layout(split)
    assert layout(Decomposition.from_linking_constraints(m, m.once)) == layout(split)


def test_disjunctions_and_sos_stay_whole():
    m = pyo.ConcreteModel()
    m.units = pyo.RangeSet(3)
    m.x = pyo.Var(m.units, range(4), bounds=(0, 9))
    m.mode = Disjunction(m.units, rule=lambda m, u: [[m.x[u, 0] <= 1], [m.x[u, 1] >= 4]])
    m.curve = pyo.SOSConstraint(m.units, rule=lambda m, u: [m.x[u, j] for j in (1, 2, 3)], sos=2)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 20)
    m.profit = pyo.Objective(expr=-sum(m.x.values()))
    for split in detect(m), Decomposition.from_index(m, m.units):
        assert split.linking_constraints == [m.total]
        assert {*names(split.blocks[0].constraints)} == {"mode[1]", "curve[1]"}
    carried = decompose(compile_model(m, gdp="hull"), given=detect(m))
    assert carried.summary() == "3 blocks, 1 linking constraint"


def test_nonlinear_constraints_are_never_linking():
    m = scenarios()
    m.curved = pyo.Constraint(expr=m.case[0].x[0] * m.case[1].x[0] <= 3)
    assert any(m.curved in block.constraints for block in detect(m).blocks)
    with pytest.raises(InputError, match="curved is nonlinear"):
        Decomposition.from_blocks(m)
    with pytest.raises(InputError, match="curved is nonlinear"):
        Decomposition.from_linking_constraints(m, m.curved)
    with pytest.raises(InputError, match=r"variable case\[1\].x\[0\]"):
        Decomposition.from_blocks(m, [[m.case[0], m.curved], m.case[1]])


@pytest.mark.parametrize(
    "build",
    [
        lambda m: Decomposition.from_linking_constraints(m, m.assign),
        lambda m: Decomposition.from_linking_constraints(m, [m.assign]),
        lambda m: Decomposition.from_linking_constraints(m, m.assign.values()),
        lambda m: Decomposition.from_linking_constraints(m, names(m.assign.values())),
        lambda m: Decomposition.from_linking_constraints(m, ["assign"]),
        lambda m: Decomposition.from_blocks(m, [[m.fits[b], m.opened[:, b]] for b in m.bins]),
        lambda m: Decomposition.from_index(m, m.bins),
        lambda m: Decomposition.from_index(m, ["a", "b", "c"]),
    ],
)
def test_ways_to_give_the_split(build):
    m = packing()
    assert layout(build(m)) == layout(detect(m))


def test_ways_to_give_linking_variables():
    m = scenarios()
    for split in (
        Decomposition.from_blocks(m),
        Decomposition.from_blocks(m, m.case),
        Decomposition.from_blocks(m, [m.case]),
        Decomposition.from_linking_constraints(m, [], variables=m.build),
    ):
        assert layout(split) == layout(detect(m))
        assert names(split.linking_variables) == ["build"]


def test_a_row_on_one_variable_can_be_a_block():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.NonNegativeIntegers)
    m.total = pyo.Objective(expr=-sum(m.x.values()))
    m.own = pyo.Constraint(range(3), rule=lambda m, i: 2 * m.x[i] <= 5 + i)
    m.link = pyo.Constraint(expr=sum((i + 1) * m.x[i] for i in range(3)) <= 11)
    split = Decomposition.from_linking_constraints(m, m.link)
    assert layout(split) == ([["own[0]"], ["own[1]"], ["own[2]"]], ["link"])


def test_the_users_split_stands_even_if_detection_would_differ():
    m = packing()
    split = Decomposition.from_index(m, m.items_)
    assert split.summary() == "6 blocks, 3 linking constraints, 3 linking variables"
    split = Decomposition.from_linking_constraints(m, [m.assign, m.fits["a"]])
    assert m.fits["a"] in split.linking_constraints


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: Decomposition.from_blocks(m, [m.fits, [m.fits["b"]]]), r"fits\[b\] is in two"),
        (lambda m: Decomposition.from_blocks(m, [m.fits, []]), "block 1 has no active"),
        (lambda m: Decomposition.from_blocks(m), "no constraints inside a Block"),
        (lambda m: Decomposition.from_linking_constraints(m, m.y), r"y\[a\] is not a constraint"),
        (lambda m: Decomposition.from_linking_constraints(m, "asign"), "named asign"),
        (lambda m: Decomposition.from_linking_constraints(m, packing().assign), r"assign\[1\]"),
        (lambda m: Decomposition.from_linking_constraints(m, [m.assign, m.fits, m.opened]), "no b"),
        (lambda m: Decomposition.from_index(m, [7, 8]), "no variable is indexed"),
        (lambda m: decompose(compile_model(m), given=3), "not a int"),
        (lambda m: decompose(compile_model(m), given=detect(scenarios())), "another model"),
    ],
)
def test_invalid_splits_name_the_offender(build, message):
    with pytest.raises(InputError, match=message):
        build(packing())


def test_a_split_outlives_its_model_and_deleted_constraints():
    orphan, m = detect(packing()), packing()
    split = detect(m)
    m.del_component(m.opened)
    gc.collect()
    assert [block.name for block in orphan.blocks] == ["bins=a", "bins=b", "bins=c"]
    assert str(split).startswith("3 blocks")


def test_a_split_carries_over_to_a_clone():
    m = packing()
    clone = m.clone()
    split = decompose(compile_model(clone), given=Decomposition.from_index(m, m.items_))
    assert split.linking_constraints == list(clone.fits.values())


def test_a_split_follows_edits_of_its_model():
    m = packing()
    given = detect(m)
    m.assign[1].deactivate()
    m.apart = pyo.Constraint(expr=m.x[1, "b"] + m.x[2, "b"] <= 1)
    m.order = pyo.Constraint(expr=m.y["c"] >= m.y["b"])
    m.opened[1, "c"].set_value(m.x[1, "c"] <= m.y["a"])
    split = decompose(compile_model(m), given=given)
    assert m.apart in split.blocks[1].constraints
    assert split.linking_constraints == [*list(m.assign.values())[1:], m.order]
    assert names(split.linking_variables) == ["y[a]"]
