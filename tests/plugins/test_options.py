import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory

from pyomo_dw import InputError
from pyomo_dw.plugins.options import OPTIONS, Config
from pyomo_dw.search import settings
from tests.support.small_models import plants

WAYS = {
    "call": lambda s, name, value: {"options": {name: value}},
    "call, as text": lambda s, name, value: {"options": f"threads=1 {name} = '{value}'"},
    "keyword": lambda s, name, value: {name: value},
    "options item": lambda s, name, value: s.options.__setitem__(name, value),
    "options attribute": lambda s, name, value: setattr(s.options, name, value),
    "options assigned": lambda s, name, value: setattr(s, "options", {name: value}),
    "set_options": lambda s, name, value: s.set_options(f"{name}={value}"),
    "config": lambda s, name, value: setattr(s.config, name, value),
    "config.solver_options": lambda s, name, value: s.config.solver_options.add(name, value) and {},
}


def solve_with(way, name, value):
    solver = pyo.SolverFactory("dw")
    solver.solve(plants(), **(WAYS[way](solver, name, value) or {}))
    return solver.report


@pytest.mark.parametrize("way", WAYS)
def test_every_way_sets_an_option_and_catches_a_typo(way):
    assert solve_with(way, "method", "price_and_branch").method == "price_and_branch"
    with pytest.raises(InputError, match="'relgap'.*'rel_gap'"):
        solve_with(way, "relgap", 0.1)


def test_a_calls_options_win_and_do_not_outlive_it():
    solver = pyo.SolverFactory("dw")
    solver.config.method, solver.options["method"] = "lagrangian", "monolithic"
    solver.solve(plants(), options={"method": "branch_and_price"}, load_solutions=False)
    assert solver.report.method == "branch_and_price"
    solver.solve(plants(), timelimit=0)
    assert solver.report.status == "time limit"
    solver.solve(model := plants())
    assert (solver.report.method, pyo.value(model.profit)) == ("monolithic", pytest.approx(42))
    assert ModernFactory("dw").config.method == "auto"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "fast"),
        ("rel_gap", -1),
        ("rel_gap", "one%"),
        ("feasibility_tol", 0),
        ("presolve", "sometimes"),
        ("random_seed", 1.5),
        ("MIPGap", -1),
        ("time_limit", float("nan")),
        ("threads", 1.5),
        ("node_limit", "inf"),
        ("warmstart", "maybe"),
        ("disable", "smoothing,magic"),
        ("state_file", 3),
        ("pricing_function", "no_such_module:price"),
        ("pricing_solver", "{0: cbc}"),
    ],
)
def test_a_bad_value_names_its_option(name, value):
    with pytest.raises(InputError, match=f"Option {name} cannot be"):
        Config().overridden({name: value})


def test_text_gives_the_same_values_as_python():
    config = Config().overridden(
        r"""node_limit=1e3 warmstart=true disable=smoothing,fixing time_limit=None
        state_file='C:\my plans\a#1' pricing_solver="{0: 'cbc'}" pricing_function=math:sqrt"""
    )
    assert (config.node_limit, config.warmstart, config.time_limit) == (1000, True, None)
    assert (config.disable, config.state_file) == (("smoothing", "fixing"), r"C:\my plans\a#1")
    assert (config.pricing_solver, config.pricing_function(4)) == ({0: "cbc"}, 2)


@pytest.mark.parametrize("text", ["rel_gap", "state_file='a", 7])
def test_malformed_options(text):
    with pytest.raises(InputError):
        Config().overridden(text)


def test_objects_pass_through_uncopied():
    client, functions = object(), {0: len}
    config = Config()
    config.executor, config.solver_options["pricing_function"] = client, functions
    copy = config.overridden()
    assert copy.executor is client and copy.pricing_function == functions


def test_defaults_are_the_searchs():
    for name in "method", "rel_gap", "abs_gap", "node_limit", "feasibility_tol", "integrality_tol":
        assert OPTIONS[name].default == getattr(settings.Settings(), name)


def test_the_manual_lists_the_declared_options():
    text = (Path(__file__).parents[2] / "docs" / "options.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \| `(.*)` \| (.*) \|$", text.split("\n## ")[0], re.MULTILINE)
    assert listed == [(name, repr(o.default), o.description) for name, o in OPTIONS.items()]
