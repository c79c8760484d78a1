import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.gdp import Disjunction

from examples import generalised_assignment, multicommodity_flow
from examples.column_generation_by_hand import column_generation
from pyomo_dw import Decomposition, InputError, read_model
from pyomo_dw.model.compile import compile_model
from pyomo_dw.plugins.transformation.reformulate import stored_start

REFORMULATE = pyo.TransformationFactory("dw.reformulate")


def optimum(model, solver="highs"):
    assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def plants(sense=pyo.maximize):
    """An LP with a constant, a range, an equality, a master-only and a linking variable."""
    m = pyo.ConcreteModel()
    m.make = pyo.Var(range(3), "ab", bounds=(0, 8))
    m.size = pyo.Var(bounds=(1, 6))
    m.buy = pyo.Var(domain=pyo.NonNegativeReals)
    m.hours = pyo.Param(initialize=4, mutable=True)
    m.local = pyo.Constraint(
        range(3), rule=lambda m, p: m.make[p, "a"] + (p + 1) * m.make[p, "b"] <= m.hours + m.size
    )
    m.material = pyo.Constraint(expr=(2, sum(m.make.values()) - m.buy, 9))
    m.contract = pyo.Constraint(expr=sum(m.make[:, "b"]) == 5)
    profit = sum((3 + p) * m.make[p, "a"] + 4 * m.make[p, "b"] for p in range(3))
    m.goal = pyo.Objective(expr=-sense * (profit - 3.5 * m.buy - 2 * m.size + 100), sense=sense)
    return m


def reformulated_plants(sense=pyo.maximize):
    m = plants(sense)
    REFORMULATE.apply_to(m, decomposition=Decomposition.from_blocks(m, list(m.local.values())))
    return m


def generate(dw, solver="highs"):
    """Column generation from an empty master. Returns the bound of each round."""
    bounds = []
    while True:
        optimum(dw.master, solver)
        dw.set_prices()
        bounds.append(dw.bound([optimum(block, solver) for block in dw.subproblems.values()]))
        improving = [k for k in dw.subproblems if dw.improves(k)]
        if not improving:
            return bounds
        for k in improving:
            dw.add_column(k)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "cbc", "dw"])
def test_any_solver_takes_the_parts_and_the_whole(solver, sense):
    if not pyo.SolverFactory(solver).available(exception_flag=False):
        pytest.skip(f"{solver} is not installed")
    m, best = reformulated_plants(sense), optimum(plants(sense))
    assert list(m.dw.master.variables) == ["buy"]
    assert len(m.dw.master.linking) == 4  # two of them tie the copies of `size`
    bounds = generate(m.dw, solver)
    assert all(sense * bound <= sense * best + 1e-4 for bound in bounds)
    assert bounds[-1] == pytest.approx(best) == pyo.value(m.dw.master.objective)
    assert m.dw.load_solution()
    assert pyo.value(m.goal) == pytest.approx(best)
    assert optimum(m, solver) == pytest.approx(best)


def test_the_algorithm_by_hand_reaches_the_root_bound():
    def build():
        model = generalised_assignment.build(size=12, seed=1)
        # Costs without a common unit, so that the solver cannot round its bound up.
        model.cost.expr += sum(np.sqrt(i + j) / 100 * x for (i, j), x in model.assign.items())
        return model

    solver, model, relaxed = pyo.SolverFactory("dw"), build(), build()
    solver.solve(build(), options={"method": "branch_and_price", "rel_gap": 0})
    bound = column_generation(model)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(relaxed)
    assert solver.report.method == "branch_and_price"
    assert bound == pytest.approx(solver.report.root_bound)
    assert optimum(relaxed) + 0.1 < bound < optimum(build()) - 0.1

    assert not model.dw.load_solution()
    assert any(0.01 < x.value < 0.99 for x in model.assign.values())
    assert pyo.value(model.cost) == pytest.approx(bound)
    model.dw.require_integers()
    found = optimum(model.dw.master)
    assert model.dw.load_solution()
    assert pyo.value(model.cost) == pytest.approx(found)
    model.dw.require_integers(False)
    assert optimum(model.dw.master) == pytest.approx(bound)


@pytest.mark.parametrize("gdp", ["bigm", "hull"])
def test_sos_and_disjunctions_stay_inside_their_blocks(gdp):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4))
    m.y = pyo.Var(bounds=(0, 10))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.either = Disjunction(expr=[[m.y <= 2], [m.y >= 8]])
    m.limit = pyo.Param(initialize=12, mutable=True)
    m.total = pyo.Constraint(expr=sum(m.x.values()) + m.y <= m.limit)
    m.goal = pyo.Objective(expr=2 * m.x[0] + 3 * m.x[1] + 2 * m.x[2] + m.y, sense=pyo.maximize)
    split = Decomposition.from_linking_constraints(m, [m.total])
    REFORMULATE.apply_to(m, decomposition=split, gdp=gdp)
    assert len(m.dw.subproblems) == 2
    assert generate(m.dw)[-1] == pytest.approx(20)  # 24 without the SOS
    m.dw.add_column(next(k for k, b in m.dw.subproblems.items() if "y" in b.variables))
    m.dw.load_solution()
    assert [m.x[1].value, m.y.value] == pytest.approx([4, 8])
    assert m.one.active and m.either.active
    assert optimum(m, "dw") == pytest.approx(20)
    assert m.either.disjuncts[1].indicator_var.value is True


def test_an_unbounded_subproblem_takes_a_ray():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), domain=pyo.NonNegativeReals)
    m.local = pyo.Constraint(range(2), rule=lambda m, k: m.x[k] >= 1)
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] <= 10)
    m.goal = pyo.Objective(expr=2 * m.x[0] + m.x[1], sense=pyo.maximize)
    REFORMULATE.apply_to(m, decomposition=Decomposition.from_blocks(m, list(m.local.values())))
    first = m.dw.add_column(0, pyo.ComponentMap([(m.x[0], 1)]))
    assert m.dw.add_column(0, {"x[0]": 1}) is first
    m.dw.add_column(1, {"x[1]": 1})
    with pytest.raises(InputError, match=r"x\[0\].*feasible ray"):
        m.dw.add_column(0, {"x[0]": -1}, ray=True)
    m.dw.add_column(0, {"x[0]": 0.5}, ray=True)
    assert optimum(m.dw.master) == pytest.approx(19)
    assert m.dw.load_solution()
    assert m.x[0].value == pytest.approx(9)


def test_a_block_whose_variables_are_all_fixed():
    m = plants()
    m.make[0, :].fix(1)
    m.size.fix(2)
    best = optimum(m)
    REFORMULATE.apply_to(m, decomposition=Decomposition.from_blocks(m, list(m.local.values())))
    assert generate(m.dw)[-1] == pytest.approx(best)


def test_the_solvers_prices_prove_its_bound():
    m, solver = multicommodity_flow.build(size=6), pyo.SolverFactory("dw")
    REFORMULATE.apply_to(m)
    solver.solve(m, options={"method": "branch_and_price"})
    assert any(solver.report.prices.values())
    m.dw.set_prices(solver.report.prices)
    proved = [optimum(block) for block in m.dw.subproblems.values()]
    assert m.dw.bound(proved) == pytest.approx(optimum(m))
    m.dw.set_prices({next(iter(m.shared_capacity.values())): 1.0})  # the wrong sign proves nothing
    assert m.dw.bound(proved) == -np.inf


def test_the_compiler_sees_only_the_original():
    m, original = reformulated_plants(), plants()
    generate(m.dw)
    before, after = compile_model(original), compile_model(m)
    assert (before.row_names(), before.col_names()) == (after.row_names(), after.col_names())
    assert stored_start(original, before) is None


def test_the_solver_starts_from_the_split_and_the_columns():
    options = {"method": "branch_and_price"}
    m, cold, warm = reformulated_plants(), pyo.SolverFactory("dw"), pyo.SolverFactory("dw")
    cold.solve(m, options=options)
    generate(m.dw)
    warm.solve(m, options=options)
    assert warm.report.method == "branch_and_price"
    assert [b.constraints for b in warm.report.decomposition.blocks] == [
        [row] for row in m.local.values()
    ]
    assert warm.report.rounds < cold.report.rounds


def test_columns_of_an_earlier_model_do_no_harm():
    m, changed, solver = reformulated_plants(), plants(), pyo.SolverFactory("dw")
    generate(m.dw)
    for model in (m, changed):
        model.hours = 1
        model.local[0].deactivate()
        model.make[1, "a"].fix(2)
    _, columns = stored_start(m, compile_model(m))
    assert {block for block, _ in columns} == {0, 1}
    solver.solve(m, options={"method": "branch_and_price"})
    assert solver.report.method == "branch_and_price"
    assert solver.report.objective == pytest.approx(optimum(changed))


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_works_on_its_own_variables(copy):
    m = REFORMULATE.create_using(generalised_assignment.build(size=6))
    for constraint in m.component_objects(pyo.Constraint, active=True):
        constraint._rule = None  # local functions cannot be pickled
    other = copy(m)
    generate(other.dw)
    other.dw.load_solution()
    assert sum(x.value for x in other.assign.values()) == pytest.approx(6)
    assert not len(m.dw.master.weights) and m.assign[0, 0].value is None


def test_create_using_takes_a_split_of_the_original(capsys):
    m = plants()
    split = Decomposition.from_blocks(m, [[m.local[0], m.local[1]], m.local[2]])
    copy = REFORMULATE.create_using(m, decomposition=split)
    assert not hasattr(m, "dw")
    assert list(copy.dw.subproblems[0].constraints) == ["local[0]", "local[1]"]
    copy.pprint()
    assert "dw.prices[material]" in capsys.readouterr().out


def test_a_model_file_with_its_dec_file(instances):
    m = read_model(instances / "gap8_4.lp.gz")
    REFORMULATE.apply_to(m, decomposition=instances / "gap8_4.dec")
    assert (len(m.dw.subproblems), len(m.dw.master.linking)) == (8, 48)
    assert m.dw.bound([optimum(block) for block in m.dw.subproblems.values()]) >= 1117


def test_the_pyomo_command(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "generalised_assignment.py"
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=dw"]
    command += ["--transform=dw.reformulate", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert f"{optimum(generalised_assignment.build()):.0f}" in done.stdout


def test_refusals_leave_the_model_untouched():
    clash, nonlinear, whole = plants(), plants(), plants()
    clash.dw = pyo.Var()
    nonlinear.curve = pyo.Constraint(expr=nonlinear.buy**2 <= 4)
    for row in (whole.local, whole.contract):
        row.deactivate()
    for model, options, message in [
        (reformulated_plants(), {}, "already reformulated"),
        (clash, {}, "named 'dw'"),
        (nonlinear, {}, "curve"),
        (whole, {}, "no useful structure"),
        (plants(), {"split": 1}, "no option 'split'"),
        (plants(), {"gdp": "big"}, "'bigm' or 'hull'"),
        (plants(), {"decomposition": 3}, "Decomposition"),
    ]:
        before = list(map(id, model.component_objects()))
        with pytest.raises(InputError, match=message):
            REFORMULATE.apply_to(model, **options)
        assert list(map(id, model.component_objects())) == before
    with pytest.raises(InputError, match="kernel"):
        REFORMULATE.apply_to(pmo.block())
    with pytest.raises(InputError, match="abstract"):
        REFORMULATE.apply_to(pyo.AbstractModel())


def test_steps_out_of_order_say_what_to_do():
    dw = reformulated_plants().dw
    for step, message in [
        (dw.set_prices, "no duals"),
        (dw.load_solution, "Solve it first"),
        (lambda: dw.set_prices({"local[0]": 1}), "not a linking constraint"),
        (lambda: dw.set_prices({"material": np.nan}), "finite"),
        (lambda: dw.add_column(3), "0 to 2"),
        (lambda: dw.add_column(0, {"buy": 1}), "'buy' is not a variable of subproblem 0"),
        (lambda: dw.add_column(0, {"size": 1, "make[0,a]": 8}), r"constraint 'local\[0\]'"),
        (lambda: dw.bound([1.0]), "each of the 3"),
    ]:
        with pytest.raises(InputError, match=message):
            step()
    optimum(dw.master)
    with pytest.raises(InputError, match="no column of subproblem 0"):
        dw.load_solution()
    for k in dw.subproblems:
        dw.add_column(k, {"size": 1})
    optimum(dw.master)
    with pytest.raises(InputError, match="misses 'material' by 2"):
        dw.load_solution()
