"""The tests that the installed Pyomo has for its own solvers: linear, quadratic and SOS ones."""

import inspect

import pyomo.environ as pyo
import pytest

from pyomo_dw.plugins.legacy import ClassicDantzigWolfe
from pyomo_dw.plugins.solver import DantzigWolfe

pytest.importorskip("parameterized")
theirs = pytest.importorskip("pyomo.contrib.solver.tests.solvers.test_solvers")

ORDINARY = ("_highs", "_sos_0_gurobi_persistent")  # whatever HiGHS passes, and SOS


def cases():
    for suite in (
        theirs.TestDualSignConvention,
        theirs.TestSolvers,
        theirs.TestLegacySolverInterface,
    ):
        for name, test in vars(suite).items():
            if name.endswith(ORDINARY):
                function = inspect.getclosurevars(test).nonlocals["func"]  # without its arguments
                yield pytest.param(suite, function, id=f"{suite.__name__}.{function.__name__}")


def test_the_cases_are_found():
    assert len(list(cases())) >= 40


@pytest.mark.parametrize(("suite", "function"), list(cases()))
def test_dw_passes(suite, function, monkeypatch):
    monkeypatch.setattr(theirs, "dual_solvers", [("dw", DantzigWolfe)])
    monkeypatch.setitem(pyo.SolverFactory._cls, "dw_v2", ClassicDantzigWolfe)
    arguments = "dw", DantzigWolfe, None
    function(suite(), *arguments[: function.__code__.co_argcount - 1])
