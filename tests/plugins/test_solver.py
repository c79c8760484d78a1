"""The solver as Pyomo's two interfaces present it."""

import io
import math
import pickle

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError, NoSolutionError
from pyomo.core.expr import replace_expressions
from pyomo.gdp import Disjunction
from pyomo.opt import SolverStatus, TerminationCondition

import pyomo_dw
from pyomo_dw import Decomposition, InputError
from pyomo_dw.plugins import pipeline
from pyomo_dw.search.result import Status
from tests.support.modelling import optimum
from tests.support.small_models import assignment, plants
from tests.support.threads import lasting_threads

EXACT = {"method": "branch_and_price", "threads": 1}
both_senses = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


def solved(model, **keywords):
    solver = pyo.SolverFactory("dw", options=EXACT)
    return solver.solve(model, **keywords), solver.report


def interval(results):
    return results.problem.lower_bound, results.problem.upper_bound


@both_senses
def test_results_and_report_are_in_the_users_sense(sense, capfd):
    best, model = optimum(assignment(sense)), assignment(sense)
    results, report = solved(model)
    assert pyo.check_optimal_termination(results)
    assert interval(results) == pytest.approx((best, best))
    assert (pyo.value(model.cost), report.objective) == pytest.approx((best, best))
    assert (report.method, report.status, report.gap) == ("branch_and_price", "optimal", 0)
    assert len(report.decomposition.blocks) == len(report.block_seconds) == 4
    assert set(report.prices) == set(model.once.values())
    assert sense * report.root_bound <= sense * best + 1e-6
    for step in report.history:
        assert sense * step.bound - 1e-6 <= sense * best <= sense * step.objective + 1e-6
    assert report.timings["total"] > report.timings["compile"] > 0
    assert pickle.loads(pickle.dumps(results)).problem.lower_bound == interval(results)[0]
    assert capfd.readouterr() == ("", "")


@both_senses
@pytest.mark.parametrize("method", ["branch_and_price", "monolithic", "auto"])
@pytest.mark.parametrize("load", [True, False])
def test_duals_and_reduced_costs_have_pyomos_signs(sense, method, load):
    model = plants(sense)
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results, report = solved(model, method=method, load_solutions=load)
    if not load:
        assert model.a[0].value is None and not model.dual
        model.solutions.load_from(results)
    assert [model.a[k].value for k in range(3)] == pytest.approx([2, 4, 4])
    assert [model.dual[c] for c in (model.shared, model.size[2], model.mix[0])] == pytest.approx(
        [-3 * sense, -2 * sense, 0]
    )
    assert [model.rc[model.b[0]], model.rc[model.a[0]]] == pytest.approx([2 * sense, 0])
    if method == "branch_and_price":
        assert report.method == method
        assert report.prices[model.shared] == pytest.approx(-3 * sense)


def test_suffixes_by_keyword():
    results, _ = solved(plants(), suffixes=["dual"], load_solutions=False)
    results.write(ostream=(text := io.StringIO()), format="json")
    assert '"Dual"' in text.getvalue()
    assert sorted(e["Dual"] for e in results.solution(0).constraint.values())[-1] == 3
    with pytest.raises(InputError, match="dual, rc and slack, not 'urc'"):
        solved(plants(), suffixes=["urc"])


def test_stale_duals_are_cleared_when_the_model_gets_integers():
    model = plants()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(model)
    assert model.dual
    model.a.domain = pyo.NonNegativeIntegers
    solved(model)
    assert not model.dual


@both_senses
def test_infeasible_is_an_ordinary_result_with_a_diagnosis(sense):
    model = plants(sense)
    model.hours = -2
    results, report = solved(model)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert report.objective is None and model.a[0].value is None
    assert interval(results) == (sense * math.inf,) * 2
    assert report.diagnosis[1] == "  shared above its upper limit by 2"


@pytest.mark.parametrize("method", ["branch_and_price", "auto"])
def test_an_infeasible_block_is_named(method):
    model = plants()
    model.a[1].setlb(4.5)
    split = Decomposition.from_linking_constraints(model, [model.shared])
    _, report = solved(model, method=method, decomposition=split)
    assert report.diagnosis == ["Infeasible by itself, whatever the other blocks do: plants=1."]


@both_senses
def test_unbounded(sense):
    model = plants(sense)
    model.b[0].domain = pyo.Reals
    model.mix[0].deactivate()
    results, report = solved(model)
    assert results.solver.termination_condition == TerminationCondition.unbounded
    assert (report.objective, report.bound) == (None, -sense * math.inf)


@both_senses
def test_node_limit_returns_a_valid_interval(sense):
    best = optimum(assignment(sense, 5, 25))
    results, report = solved(
        assignment(sense, 5, 25), node_limit=1, disable="heuristics,cuts,enumeration,fixing"
    )
    assert results.solver.termination_condition == TerminationCondition.maxIterations
    assert results.solver.status == SolverStatus.aborted
    low, high = interval(results)
    assert low <= best <= high and low < high and math.isfinite(report.bound)


@both_senses
def test_time_limit_that_ends_before_there_is_anything(sense):
    results, report = solved(assignment(sense), timelimit=0)
    assert results.solver.termination_condition == TerminationCondition.maxTimeLimit
    assert interval(results) == (-math.inf, math.inf) and report.objective is None


def test_ctrl_c_while_compiling(monkeypatch):
    def interrupted(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "compile_model", interrupted)
    threads = len(lasting_threads())
    results, report = solved(plants(), tee=io.StringIO())
    assert results.solver.termination_condition == TerminationCondition.userInterrupt
    assert (report.bound, report.method) == (math.inf, "none")
    assert len(lasting_threads()) == threads


@pytest.mark.parametrize("status", Status)
def test_only_a_proof_counts_as_optimal(status, monkeypatch):
    real = pipeline.solve

    def ending_so(*args):
        result = real(*args)
        result.status = status
        return result

    monkeypatch.setattr(pipeline, "solve", ending_so)
    classic, _ = solved(plants())
    newer = ModernFactory("dw").solve(plants(), raise_exception_on_nonoptimal_result=False)
    for results in classic, newer:
        assert pyo.check_optimal_termination(results) == (status is Status.OPTIMAL)


def test_warmstart_gives_the_first_incumbent():
    best = optimum(model := assignment())
    firsts = [solved(model, warmstart=warm)[1].history[0].objective for warm in (True, False)]
    assert firsts[0] == pytest.approx(best) and firsts[1] > best


def test_log_goes_to_stdout_and_logfile_for_one_call(tmp_path, capsys):
    options = {**EXACT, "disable": "lagrangian_tree"}  # which logs many nodes in one line
    solver, path = pyo.SolverFactory("dw", options=options), tmp_path / "solve.log"
    solver.solve(assignment(), tee=True, logfile=str(path))
    text = capsys.readouterr().out
    assert text == path.read_text() and "\x1b" not in text and "\r" not in text
    assert text.index("4 blocks, 14 linking constraints") < text.index("incumbent")
    assert len(text.splitlines()) > solver.report.history[-1].nodes + 10
    solver.solve(assignment())
    assert capsys.readouterr().out == ""
    with pytest.raises(InputError, match="Cannot write"):
        solver.solve(plants(), logfile=str(tmp_path / "no" / "solve.log"))


def test_without_structure_highs_solves_and_the_report_says_why():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), domain=pyo.Binary)
    model.cost = pyo.Objective(expr=-sum(model.x.values()))
    model.room = pyo.Constraint(expr=2 * sum(model.x.values()) <= 5)
    _, report = solved(model)
    assert (report.method, report.objective, report.decomposition) == ("monolithic", -2, None)
    assert "fewer than two constraints" in str(report)


def test_a_users_split_is_used_and_checked_whatever_the_method(tmp_path):
    model = assignment(machines=3, jobs=6)
    by_job = Decomposition.from_linking_constraints(model, [model.fits])
    for method in "branch_and_price", "auto":
        assert len(solved(model, decomposition=by_job, method=method)[1].decomposition.blocks) == 6
    (tmp_path / "bad.dec").write_text("NBLOCKS\n1\nBLOCK 1\nnowhere\n")
    with pytest.raises(InputError, match="nowhere"):
        solved(model, method="monolithic", decomposition=tmp_path / "bad.dec")


def test_a_transformed_model_keeps_its_split():
    model = assignment(machines=3, jobs=6)
    best = optimum(model)
    by_job = Decomposition.from_linking_constraints(model, [model.fits])
    pyo.TransformationFactory("dw.reformulate").apply_to(model, decomposition=by_job)
    _, report = solved(model)
    assert (len(report.decomposition.blocks), report.objective) == (6, pytest.approx(best))


def test_state_survives_in_a_file(tmp_path):
    path, first, second = tmp_path / "state", pyo.SolverFactory("dw"), pyo.SolverFactory("dw")
    with pytest.raises(InputError, match="no state"):
        first.save_state(path)
    first.solve(assignment(), options=EXACT)
    first.save_state(path)
    second.load_state(path)
    second.solve(assignment(), options=EXACT)
    cold, warm = (solved(assignment(), state_file=tmp_path / "kept")[1] for _ in range(2))
    assert cold.history[0].objective > cold.objective
    for report in second.report, warm:
        assert report.history[0].objective == report.objective == cold.objective


@pytest.mark.parametrize("load", [True, False])
def test_kernel_model(load):
    model = pmo.block()
    model.x = pmo.variable_list(pmo.variable(lb=0, ub=2) for _ in range(2))
    model.total = pmo.constraint(sum(model.x) >= 3)
    model.cost = pmo.objective(2 * model.x[0] + model.x[1])
    model.dual = pmo.suffix(direction=pmo.suffix.IMPORT)
    results, _ = solved(model, load_solutions=load)
    if not load:
        model.load_solution(results.solution(0))
    assert [x.value for x in model.x] + [model.dual[model.total]] == pytest.approx([1, 2, 2])


def test_a_kernel_model_is_solved_by_decomposition():
    given, model = assignment(), pmo.block()
    model.x = pmo.variable_dict()
    originals = list(given.component_data_objects(pyo.Var))
    for v in originals:
        model.x[v.name] = pmo.variable(domain=pmo.Binary)
    copies = {id(v): model.x[v.name] for v in originals}
    model.rows = pmo.constraint_list(
        pmo.constraint(replace_expressions(row.expr, copies))
        for row in given.component_data_objects(pyo.Constraint)
    )
    model.cost = pmo.objective(replace_expressions(given.cost.expr, copies))
    _, report = solved(model)
    assert (report.method, len(report.decomposition.blocks)) == ("branch_and_price", 4)
    assert pyo.value(model.cost) == pytest.approx(optimum(given))


@pytest.mark.parametrize("gdp", ["bigm", "hull"])
def test_booleans_are_loaded_later_too(gdp):
    model = pyo.ConcreteModel()
    model.x, model.high = pyo.Var(bounds=(1, 9)), pyo.BooleanVar()
    model.either = Disjunction(expr=[[model.x <= 0], [model.x >= 5]])
    chosen = model.either.disjuncts[1].indicator_var
    model.same = pyo.LogicalConstraint(expr=model.high.equivalent_to(chosen))
    model.cost = pyo.Objective(expr=model.x)
    results, _ = solved(model, load_solutions=False, gdp=gdp)
    assert chosen.value is None
    model.solutions.load_from(results)
    assert (model.x.value, chosen.value, model.high.value) == (pytest.approx(5), True, True)


def test_newer_interface():
    model = plants()
    with ModernFactory("dw") as solver:
        assert solver.available() and solver.version()[:2] == tuple(
            map(int, pyomo_dw.__version__.split(".")[:2])
        )
        results = solver.solve(model, load_solutions=False, solver_options=EXACT)
    assert results.solution_status == modern.SolutionStatus.optimal
    assert (results.incumbent_objective, results.objective_bound) == pytest.approx((42, 42))
    assert solver.report.method == "branch_and_price" and model.a[0].value is None
    loader = results.solution_loader
    assert loader.get_duals([model.shared]) == {model.shared: pytest.approx(3)}
    assert loader.get_reduced_costs()[model.b[0]] == pytest.approx(-2)
    loader.load_vars([model.a[0]])
    assert (model.a[0].value, model.a[1].value) == (pytest.approx(2), None)
    with pytest.raises(NoDualsError):
        solver.solve(assignment(), **EXACT).solution_loader.get_duals()


def test_newer_interface_raises_as_pyomos_solvers_do():
    model, solver = plants(), ModernFactory("dw", **EXACT)
    model.hours = -1
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model)
    solver.config.raise_exception_on_nonoptimal_result = False
    with pytest.raises(NoSolutionError):
        solver.solve(model)
    results = solver.solve(model, load_solutions=False)
    assert results.termination_condition == modern.TerminationCondition.provenInfeasible
    assert results.incumbent_objective is None
