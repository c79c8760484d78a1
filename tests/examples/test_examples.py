import importlib
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_dw  # noqa: F401
from benchmarks.cases import FAMILIES


def build(family, **arguments):
    return importlib.import_module(f"examples.{family}").build(**arguments)


def solved_by_highs(model, **options):
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    results = pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0, **options})
    assert pyo.check_optimal_termination(results)
    return results.problem.upper_bound


@pytest.mark.parametrize("family", FAMILIES)
def test_branch_and_price_agrees_with_highs(family):
    solver, model = pyo.SolverFactory("dw"), build(family)
    results = solver.solve(model, options={"method": "branch_and_price", "time_limit": 120})
    optimum = solved_by_highs(build(family))
    assert pyo.check_optimal_termination(results)
    assert solver.report.method == "branch_and_price"
    assert solver.report.bound <= optimum + 1e-6 * abs(optimum)
    objective = next(model.component_data_objects(pyo.Objective))
    assert pyo.value(objective) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_seed_is_feasible(family):
    for seed in range(1, 5):
        model = build(family, size=2 + seed, seed=seed)
        next(model.component_data_objects(pyo.Objective)).set_value(0)
        assert solved_by_highs(model) == 0


@pytest.mark.parametrize(
    "command", [[], ["-m", "pyomo.scripting.pyomo_main", "solve", "--solver=dw"]]
)
def test_an_example_runs_from_the_shell(command, tmp_path):
    script = Path(__file__).parents[2] / "examples" / "generalised_assignment.py"
    done = subprocess.run(
        [sys.executable, *command, script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert f"{solved_by_highs(build('generalised_assignment')):.0f}" in done.stdout
