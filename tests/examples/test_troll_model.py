import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_dw
from examples.troll import check, files, model, synthetic
from examples.troll.field import Fluid
from examples.troll.physics import Pipeline, choke_opening
from examples.troll.planner import NoPlan, Planner
from tests.support.troll_fields import SLOPES, TOML, WELLS, write_figure_1, write_linear_field

pytest.importorskip("fluids")

EXACT = {"rel_gap": 1e-6}
TODAY = {"a": "B", "b": "B", "c": "B", "d": None}


def oil_of_routing(routing, gas=800, water=1000, trunk_b="trunk"):
    """The linear field by hand: one variable per flowing well, from 0 at 60 bar to 1 at 20 bar."""
    wells = [j for j in WELLS if routing[j]]
    if not wells:
        return 0.0
    base = np.array([WELLS[j][2] for j in wells], float)
    gain = np.array([WELLS[j][1] for j in wells]) - base
    rows, sides = [gain[:, 0], gain[:, 2]], [gas - base[:, 0].sum(), water - base[:, 2].sum()]
    for k, j in enumerate(wells):
        same = np.array([routing[other] == routing[j] for other in wells])
        trunk = {"A": "trunk", "B": trunk_b, "S": "narrow"}[routing[j]]
        slopes = np.outer(same, SLOPES[trunk])
        if WELLS[j][0] == "far":
            slopes += np.outer(same & [WELLS[o][0] == "far" for o in wells], SLOPES["link"])
        rows.append((slopes * gain).sum(axis=1) + 40 * np.eye(len(wells))[k])
        sides.append(60 - 15 - (slopes * base).sum())
        if j == "c":
            rows.append(np.eye(len(wells))[k] * gain[k, 1:].sum())
            sides.append(300 - base[k, 1:].sum())
    lp = linprog(-gain[:, 1], rows, sides, bounds=(0, 1))
    return base[:, 1].sum() - lp.fun if lp.success else -math.inf


def routings():
    choices = [("A", "B", None)] * 3 + [("S", None)]
    return [dict(zip(WELLS, lines, strict=True)) for lines in itertools.product(*choices)]


def best_oil(**limits):
    return max(oil_of_routing(routing, **limits) for routing in routings())


def changes(routing):
    return sum(routing[j] != TODAY[j] for j in WELLS)


@pytest.fixture
def linear(tmp_path):
    return files.read_field(write_linear_field(tmp_path))


@pytest.mark.parametrize("disjunctions", [False, True])
@pytest.mark.parametrize(("gas", "water"), [(800, 1000), (300, 1000), (5000, 200), (5000, 1000)])
def test_optimum_is_the_best_of_all_routings(linear, gas, water, disjunctions):
    field = replace(linear, gas_capacity=gas, water_capacity=water)
    plan = Planner(field, EXACT, disjunctions=disjunctions).solve()
    assert plan.report.method == "branch_and_price"
    assert plan.total("oil") == pytest.approx(best_oil(gas=gas, water=water), rel=1e-5)
    assert plan.total("oil") == pytest.approx(oil_of_routing(plan.routing(), gas, water), rel=1e-5)
    assert (plan.binds("gas"), plan.binds("water")) == (gas < 5000, water < 1000)
    assert check.check(plan, check.interpolated(field)).pressure_error.size < 1e-4


def test_prices_are_the_oil_that_more_capacity_gives(linear):
    plan = Planner(linear, EXACT).solve()
    assert plan.prices["gas"] == pytest.approx(best_oil(gas=801) - best_oil(), rel=0.02)
    assert plan.prices["water"] == pytest.approx(0, abs=1e-9)


def test_unlike_lines_are_not_treated_as_interchangeable(tmp_path):
    toml = TOML.replace('pipe = "trunk"', 'pipe = ["trunk", "narrow"]')
    field = replace(files.read_field(write_linear_field(tmp_path, toml)), gas_capacity=5000)
    planner = Planner(field, EXACT)
    assert len(planner.model.line_order) == 0
    oil = planner.solve().total("oil")
    assert oil == pytest.approx(best_oil(gas=5000, trunk_b="narrow"), rel=1e-5)


def test_a_well_is_shut_in_by_file_or_between_solves(tmp_path, linear):
    expected = max(oil_of_routing(routing) for routing in routings() if not routing["a"])
    planner = Planner(linear, EXACT)
    assert planner.solve().wells["a"].line is not None
    planner.shut_in("A")
    by_file = files.read_field(write_linear_field(tmp_path, TOML + "[well.a]\nin_service = false"))
    for plan in (planner.solve(), Planner(by_file, EXACT).solve()):
        assert (plan.wells["a"].line, plan.wells["a"].limit) == (None, "out of service")
        assert plan.total("oil") == pytest.approx(expected, rel=1e-5)


def test_capacity_curve(linear):
    planner = Planner(linear, EXACT)
    oil = [plan.total("oil") for plan in planner.capacity_curve([900, 0, 400])]
    assert oil == pytest.approx([best_oil(gas=gas) for gas in (0, 400, 900)], rel=1e-5)
    assert pyo.value(planner.model.capacity["gas"]) == 800


@pytest.mark.parametrize(("cost", "cap"), [(0, 0), (0, 1), (0, 2), (60, None), (1000, None)])
def test_rerouting(linear, cost, cap):
    allowed = [routing for routing in routings() if cap is None or changes(routing) <= cap]
    best = max(oil_of_routing(routing) - cost * changes(routing) for routing in allowed)
    result = Planner(linear, EXACT, today=TODAY, change_cost=cost, max_changes=cap).reroute()
    assert result.before.total("oil") == pytest.approx(oil_of_routing(TODAY), rel=1e-5)
    assert result.after.report.objective == pytest.approx(best, rel=1e-5)
    assert len(result.changes()[1]) == changes(result.after.routing())


def test_a_well_out_of_service_is_no_change(linear):
    planner = Planner(linear, EXACT, today=TODAY, max_changes=0)
    planner.shut_in("b")
    result = planner.reroute()
    assert result.after.routing() == TODAY | {"b": None}
    assert str(result) == "The plan keeps today's routing."


def test_todays_routing_may_be_infeasible(linear):
    tight = replace(linear, gas_capacity=150)
    assert "cannot meet the limits" in str(Planner(tight, EXACT, today=TODAY).reroute())
    with pytest.raises(NoPlan, match="infeasible"):
        Planner(tight, EXACT, today=TODAY, max_changes=0).reroute()


@pytest.mark.parametrize(("water", "disjunctions"), [(5000, True), (900, False)])
def test_figure_1(tmp_path, water, disjunctions):
    field = replace(files.read_field(write_figure_1(tmp_path)), water_capacity=water)
    plan = Planner(field, {"rel_gap": 1e-3}).solve()
    assert (len(plan.wells), len(plan.report.decomposition.blocks)) == (11, 2)
    assert plan.report.method == "branch_and_price"
    assert plan.binds("water") == (water == 900) == (plan.prices["water"] > 1e-6)
    options = {"rel_gap": 1e-3, "method": "monolithic"}
    whole = Planner(field, options, disjunctions=disjunctions).solve()
    assert plan.total("oil") == pytest.approx(whole.total("oil"), rel=1e-3)


@pytest.mark.parametrize("disjunctions", [False, True])
def test_a_single_cluster_stays_whole(disjunctions):
    field = synthetic.generate(1, "coarse")[0]
    today = dict.fromkeys(well.name for well in field.clusters[0].wells())
    planner = Planner(field, today=today, max_changes=5, disjunctions=disjunctions)
    plan, whole = planner.reroute().after, Planner(field, today=today, max_changes=5)
    assert (plan.report.method, len(plan.report.decomposition.blocks)) == ("branch_and_price", 1)
    pyo.SolverFactory("dw").solve(whole.model, options={"method": "monolithic"})
    assert plan.total("oil") == pytest.approx(pyo.value(whole.model.oil), rel=0.005)


def test_lines_may_share_names_across_clusters_and_manifolds_may_be_empty(tmp_path):
    spare = '[[cluster.manifold]]\nname = "spare"\npipe = "link"\nwells = []\n[well.c]'
    toml = TOML.replace('["S"]', '["A"]').replace("[well.c]", spare)
    plan = Planner(files.read_field(write_linear_field(tmp_path, toml)), EXACT).solve()
    assert plan.total("oil") == pytest.approx(best_oil(), rel=1e-5)


def test_the_shipped_field_splits_into_its_clusters():
    split = pyomo_dw.detect(model.pyomo_create_model())
    assert len(split.blocks) == 8
    assert {row.name for row in split.linking_constraints} == {"handling[gas]", "handling[water]"}


def test_paper_resolution_has_the_papers_size():
    variables = model.build(1, "paper").component_data_objects(pyo.Var)
    assert 6800 < sum(variable.is_continuous() for variable in variables) < 7200


@pytest.mark.parametrize(("clusters", "gas"), [(2, 3000), (4, 12000), (6, 18000), (8, 24000)])
def test_the_papers_gas_capacities(clusters, gas):
    field = synthetic.generate(clusters, "coarse")[0]
    assert field.gas_capacity == gas < field.most("gas")


def test_errors_shrink_as_the_tables_get_finer(monkeypatch):
    """The worst over a range of gas capacities, on one routing so that the solves are quick."""
    monkeypatch.setitem(synthetic.RESOLUTIONS, "fine", synthetic.Resolution(17, (9, 4, 4)))
    errors = []
    for resolution in ("coarse", "default", "fine"):
        field, physics = synthetic.generate(1, resolution)
        planner = Planner(field, {"rel_gap": 1e-3})
        for k, well in enumerate(planner.model.wells):
            planner.model.route[well, "C1-B" if k % 2 else "C1-A"].fix(1)
        plans = planner.capacity_curve([700, 1500, 2500])
        results = [check.check(plan, check.nonlinear(physics)) for plan in plans]
        sizes = [[e.size for e in (r.pressure_error, *r.rate_errors.values())] for r in results]
        errors.append(np.max(sizes, axis=0))
    assert (np.diff(errors, axis=0) < 0).all(), errors


def test_the_check_finds_a_wrong_plan(linear):
    plan = Planner(linear, EXACT).solve()
    plan.wells["d"] = replace(plan.wells["d"], line="S", pressure=20.0)
    result = check.check(plan, check.interpolated(linear))
    assert result.shortfall == (pytest.approx(15 + 25 + 8 + 6 - 20), "d")
    assert "over capacity" in str(result)


def test_choke_follows_the_definition_of_kv():
    water, fluid = np.array([0, 0, 24 * 50.0]), Fluid(water_density=1000)
    assert choke_opening(water, 31, 30, 100, fluid) == pytest.approx(0.5)  # 50 m3/h at 1 bar
    assert choke_opening(water, 34, 30, 100, fluid) == pytest.approx(0.25)
    assert choke_opening(water, 30, 30, 100, fluid) == 1
    gas = np.array([300.0, 0, 0])
    critical = [choke_opening(gas, 60, outlet, 100, fluid) for outlet in (10, 20, 40)]
    assert critical[0] == critical[1] < critical[2]


def test_a_riser_holds_no_more_than_a_full_column():
    riser = Pipeline(length=1, riser=340, diameter=0.254, outlet_pressure=15)
    assert riser.drop(np.array([1.0, 50, 0])) == pytest.approx(890 * 9.81 * 340 / 1e5, rel=0.01)
    assert riser.drop(np.array([500.0, 500, 0])) < 10
