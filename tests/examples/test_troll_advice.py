from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from examples.troll import files, plan, screening
from examples.troll.field import Cluster, Field, Manifold, PipeTable, Well
from examples.troll.planner import Planner
from examples.troll.worth import Outcome, appraise


def well(name, low, high, pressures=(20, 60), **options):
    return Well(name, np.array(pressures, float), np.array([low, high], float), **options)


def field_of(*wells, gas=1000, least=0):
    table = PipeTable("trunk", (np.array([least, 2000.0]),) * 3, np.full((2, 2, 2), 2.0))
    cluster = Cluster("c", ("A",), (Manifold("m", wells, {"A": table}),))
    return Field("f", 15, gas, 5000, (cluster,))


GOOD = well("good", (600, 900, 50), (100, 300, 20))


def test_a_capacity_with_room_left_binds_if_more_would_open_a_well():
    planner = Planner(field_of(GOOD, well("big", (990, 200, 9), (950, 100, 9))))
    best = planner.solve()
    assert best.total("gas") == pytest.approx(600)
    assert best.wells["big"].limit == "gas capacity: it needs 950.0, and other wells leave 400.0"
    planner.shut_in("big")  # later changes do not alter what an earlier plan says
    assert (best.binds("gas"), best.binds("water")) == (True, False)
    assert best.prices["gas"] == pytest.approx(200 / 590)
    assert "a small step showed no gain" in plan.describe(best)
    m = planner.model
    assert [pyo.value(x) for x in (m.oil, m.capacity["gas"], m.in_service["big"])] == pytest.approx(
        [900, 1000, 0]
    )


def test_a_full_capacity_does_not_bind_if_more_yields_nothing():
    capped = well("capped", (900, 900, 0), (100, 100, 0), max_liquid=500)
    best = Planner(field_of(capped, gas=500)).solve()
    assert best.total("gas") == pytest.approx(500)
    assert (best.binds("gas"), best.prices["gas"]) == (False, 0)


def test_a_solves_own_shortfall_is_no_gain():
    def solve(capacity, gap):
        return Outcome(capacity, 1000, 1000, True)

    assert appraise(Outcome(100, 996, 1000, True), 100, 500, 0.005, solve).binds is False
    assert appraise(Outcome(100, 996, 1000, True), 100, 500, 0.005, lambda *_: None).price is None


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        (well("x", (9e5, 90, 5), (1e5, 30, 2)), "wholly outside pipe table 'trunk' (gas"),
        (well("x", (90, 90, 5e3), (10, 30, 3e3)), "wholly outside pipe table 'trunk' (water"),
        (well("x", (90, 90, 5), (10, 30, 2), (2, 6)), "below the lowest possible line pressure"),
        (well("x", (90, 90, 5), (10, 30, 2), max_liquid=9), "above its liquid limit"),
        (well("x", (1900, 90, 5), (1500, 30, 2)), "above the gas capacity"),
        (well("x", (90, 90, 5), (900, 95, 9), (1, 18), max_liquid=96), "limits together"),
    ],
)
def test_a_well_that_cannot_flow_is_named_before_and_after_solving(odd, reason):
    field = field_of(GOOD, odd)
    (warning,) = screening.warnings(field)
    assert warning.startswith("x cannot flow") and reason in warning
    assert reason in Planner(field).solve().wells["x"].limit


def test_doubtful_numbers():
    psi = well("x", (90, 90, 5), (10, 30, 2), (290, 870))
    assert "pressure reaches 870" in screening.warnings(field_of(GOOD, replace(GOOD), psi))[0]
    small = well("x", (0.6, 900, 50), (0.1, 300, 20))
    assert "cannot flow alone" in screening.warnings(field_of(GOOD, small, least=10))[0]
    assert "gas capacity is over" in screening.warnings(field_of(GOOD, gas=1e6))[0]
    assert screening.warnings(files.read_field(files.SHIPPED)) == []


def test_a_well_kept_shut_by_the_cap_on_changes():
    field, today = field_of(GOOD, replace(GOOD, name="x")), {"good": "A", "x": None}
    best = Planner(field, today=today, max_changes=0).reroute().after
    assert "no change is left" in best.wells["x"].limit
