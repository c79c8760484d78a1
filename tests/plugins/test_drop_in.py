"""What a script written for another solver may rely on."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError
from pyomo.gdp import Disjunction

from pyomo_dw import InputError, detect
from pyomo_dw.plugins import cores, pipeline
from pyomo_dw.plugins.options import Config
from tests.support.small_models import assignment, plants


def solve(model, **options):
    solver = pyo.SolverFactory("dw")
    solver.solve(model, **options)
    return solver.report


@pytest.mark.parametrize(
    ("option", "names"),
    [
        ("rel_gap", ["mip_rel_gap", "MIPGap", "mipgap", "ratioGap", "mip tolerances mipgap"]),
        ("abs_gap", ["mip_abs_gap", "MIPGapAbs", "allowableGap", "mip.tolerances.absmipgap"]),
        ("time_limit", ["TimeLimit", "timelimit", "seconds", "sec", "tmlim"]),
        ("node_limit", ["mip_max_nodes", "NodeLimit", "maxNodes", "mip_limits_nodes"]),
        ("threads", ["Threads"]),
    ],
)
def test_other_solvers_names(option, names):
    assert [Config().overridden({name: "3"})[option] for name in names] == [3] * len(names)


def test_highs_options_and_tolerances_reach_the_search(monkeypatch, caplog, tmp_path):
    seen, search = [], pipeline.solve
    monkeypatch.setattr(pipeline, "solve", lambda *a: seen.append(a[2]) or search(*a))
    solver, log = pyo.SolverFactory("dw"), tmp_path / "log"
    solver.config.highs_options = "random_seed=3 mip_rel_gap=0.5"
    given = {"presolve": False, "mip_detect_symmetry": "off", "IntFeasTol": 1e-8}
    solver.solve(plants(), options=given | {"objective_bound": 50, "log_file": str(log)})
    solver.solve(plants())
    first, second = seen
    assert first.highs_options == {
        "random_seed": 3,
        "presolve": "off",
        "mip_detect_symmetry": False,
    }
    assert (first.integrality_tol, first.rel_gap) == (1e-8, 0.5)
    assert second.highs_options == {"random_seed": 3}
    assert "objective_bound has no effect" in caplog.text and "optimal" in log.read_text()
    with pytest.raises(InputError, match="'random_sead'.*'random_seed'"):
        solver.solve(plants(), options={"random_sead": 1})


def test_a_gap_in_percent(caplog):
    assert Config().overridden("rel_gap=5%").rel_gap == 0.05
    solve(plants(), rel_gap=5)
    assert "500%" in caplog.text and "0.05" in caplog.text


def test_the_relaxation_on_request():
    relaxed = pyo.TransformationFactory("core.relax_integer_vars").create_using(assignment())
    found = solve(assignment(), solve_relaxation=True).objective
    assert found == pytest.approx(solve(relaxed).objective)


@pytest.mark.parametrize("method", ["auto", "branch_and_price"])
def test_no_objective_asks_for_any_solution(method):
    model = assignment()
    model.cost.deactivate()
    report = solve(model, method=method, decomposition=detect(model))
    assert report.status == "optimal" and method in ("auto", report.method)
    assert all(
        min(row.slack() for row in rows.values()) > -1e-6 for rows in (model.once, model.fits)
    )
    model.both = Disjunction(expr=[[model.x[1, 1] >= 2], [model.x[1, 1] <= -1]])
    with pytest.raises(NoFeasibleSolutionError):
        ModernFactory("dw").solve(model, raise_exception_on_nonoptimal_result=False)


def bowl(sense=pyo.minimize, size=1.0):
    """The nearest point to (3, 2) on x + y <= 3 is (2, 1), in units of `size`."""
    m = pyo.ConcreteModel()
    m.one, m.x, m.y = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, None))
    m.one.fix(size)
    m.roof = pyo.Constraint(expr=m.x + m.y <= 3 * m.one)
    distance = (m.x - 3 * m.one) ** 2 + (m.y - 2 * m.one) ** 2
    m.cost = pyo.Objective(expr=int(sense) * distance, sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("size", [1.0, 1e4])
def test_a_convex_quadratic_objective_goes_to_highs(sense, size):
    m = bowl(sense, size)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    report = solve(m)
    assert report.status == "optimal" and "quadratic" in report.notes[0]
    assert report.objective == pytest.approx(2 * sense * size**2)
    found = [m.x.value, m.y.value, m.dual[m.roof], m.rc[m.y]]
    assert found == pytest.approx([2 * size, size, -2 * sense * size, 0], abs=1e-5 * size)


def test_quadratic_programs_without_an_optimum():
    m = bowl()
    m.cost.expr = (m.x + m.y) ** 2 - m.y  # semidefinite, and falls along x + y = 0
    assert solve(m).status == "unbounded"
    m.x.setlb(4)
    assert solve(m).status == "infeasible"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.cost.set_value(m.x**2 + m.y**2 + 2.001 * m.x * m.y),
        lambda m: m.cost.set_value(m.x * m.y),
        lambda m: m.cost.set_value(m.x**4),
        lambda m: setattr(m.cost, "sense", pyo.maximize),
        lambda m: setattr(m.y, "domain", pyo.Integers),
    ],
)
def test_other_nonlinear_objectives_are_refused(spoil):
    spoil(m := bowl())
    with pytest.raises(InputError, match="'cost' is nonlinear.*convex quadratic"):
        solve(m)


@pytest.mark.parametrize("load", [True, False])
def test_slacks_are_filled_and_other_suffixes_get_a_warning(load, caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4), domain=pyo.Integers)
    m.rows = pyo.ConstraintList()
    for row in m.x + 1 <= 8, m.x >= 3, (2, m.x, 5), m.x == 4:
        m.rows.add(row)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.slack, m.dual, m.basis = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    results = pyo.SolverFactory("dw").solve(m, load_solutions=load)
    if not load:
        m.solutions.load_from(results)
    assert [m.slack[row] for row in m.rows.values()] == [3, -1, -2, 0]
    assert "'basis' stays empty" in caplog.text and "'dual' stays empty" in caplog.text


def test_an_expression_in_a_special_ordered_set():
    m = plants()
    m.pick = pyo.SOSConstraint(rule=lambda m: [m.a[0], 2 * m.a[1]], sos=1)
    with pytest.raises(InputError, match=r"'2\*a\[1\]' of SOSConstraint 'pick' is not a variable"):
        solve(m)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000", "jobs/cpu.max": "100000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "150000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({f"cpu,cpuacct/jobs/7/cpu.cfs_{x}_us": "100000" for x in ("quota", "period")}, 1),
    ],
)
def test_cpu_quotas(files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"own": "4:cpu,cpuacct:/jobs/7\n0::/jobs/7"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.available_cores() == expected
