"""The synthetic field is hard, and fields from before it was keep their plans."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.troll import controls, files, synthetic
from examples.troll.physics import ConingWell
from examples.troll.plan import LINE_PRESSURE
from examples.troll.planner import Planner
from tests.support.troll_fields import write_linear_field

pytest.importorskip("fluids")


def solved(model, gap):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, options={"method": "branch_and_price", "rel_gap": gap})
    assert solver.report.method == "branch_and_price"
    return solver.report


@pytest.mark.parametrize(("clusters", "seed"), [(4, 1), (4, 2), (8, 1)])
def test_pipes_and_routing_matter(clusters, seed):
    """Each control is compared with the proved side of the optimum."""
    field = synthetic.generate(clusters, seed=seed)[0]
    plan = Planner(field, {"rel_gap": 0.015}).solve()
    assert plan.report.method == "branch_and_price"
    assert controls.wells_only(field) >= 1.05 * plan.report.bound
    assert solved(controls.alternating(field), 0.005).bound <= 0.97 * plan.total("oil")
    assert any(well.line is None for well in plan.wells.values())
    assert sum(well.limit == LINE_PRESSURE for well in plan.wells.values()) > 2 * clusters


def test_the_controls_on_a_field_that_can_be_solved_by_hand(tmp_path):
    field = replace(files.read_field(write_linear_field(tmp_path)), gas_capacity=5000)
    # Three wells wide open, and the fourth at its liquid limit of 300.
    limited = 120 + (350 - 120) * (300 - 130) / (400 - 130)
    assert controls.wells_only(field) == pytest.approx(300 + 250 + 200 + limited)
    model = controls.alternating(field)
    solved(model, 1e-6)
    used = {route for route, variable in model.route.items() if variable.value > 0.5}
    assert used == {("a", "A"), ("b", "B"), ("c", "A"), ("d", "S")}


def test_many_curves_are_not_concave():
    def is_concave(well):
        gas, oil = well.rates[::-1, :2].T
        return (np.diff(np.diff(oil) / np.diff(gas)) <= 1e-3).all()

    assert sum(not is_concave(w) for _, _, w in files.read_field(files.SHIPPED).wells()) >= 32


def test_gas_and_water_can_bind_together():
    field = replace(synthetic.generate(2, "coarse")[0], water_capacity=2000)
    plan = Planner(field).solve()
    assert plan.binds("gas") and plan.binds("water")


def test_a_field_saved_by_an_earlier_release_keeps_its_plan():
    field = files.read_field(Path(__file__).parent / "saved_field" / "field.toml")
    plan = Planner(field, {"rel_gap": 1e-7}).solve()
    assert plan.total("oil") == pytest.approx(2863.3, abs=0.05)
    assert all(well.line for well in plan.wells.values())
    pressures = [plan.wells[f"C1-W{k}"].pressure for k in (1, 2, 3, 4)]
    assert pressures == pytest.approx([54.2, 37.8, 42.0, 57.2], abs=0.06)  # routings can tie


def test_a_cone_grows_up_to_the_open_flow_unless_told_otherwise():
    well = ConingWell(400, 80, 0.2, 5060, 0.0)
    assert well.rates(40) == pytest.approx([280 * (0.06 + 5 * 0.625**1.3), 280, 0])
    assert replace(well, full_cone_share=0.5).rates(40) == pytest.approx([280 * 5.06, 280, 0])
