import itertools
import math
import threading
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap

from examples import bin_packing, custom_pricer
from pyomo_dw import InputError
from pyomo_dw.clock import Clock
from pyomo_dw.model.compile import compile_model
from pyomo_dw.plugins.pricers import function as pricers_function
from pyomo_dw.pricing.protocol import Block, Request
from tests.plugins.test_pricing_solver import DISCS, discs
from tests.support.pricer_support import by_blocks, optimum, plants, solve


@pytest.fixture
def proofs(monkeypatch):
    """An entry for each time that the exact pricer had to finish the function's work."""
    made, combined = [], pricers_function.combined
    monkeypatch.setattr(pricers_function, "combined", lambda *a: made.append(a) or combined(*a))
    return made


def best_pick(sub):
    """For `plants`, by enumeration: the variables at one, and their cost."""
    sizes = ComponentMap((v, 3 + (v.index() + sub.number) % 4) for v in sub.variables)
    choices = [range(int(low), int(high) + 1) for low, high in sub.bounds.values()]
    picks = [list(itertools.compress(sub.variables, x)) for x in itertools.product(*choices)]
    picks = [pick for pick in picks if sum(sizes[v] for v in pick) <= 8]
    costs = [sum(sub.costs[v] for v in pick) for pick in picks]
    return (picks[costs.index(min(costs))], min(costs)) if picks else (None, math.inf)


def exact(sub):
    pick, cost = best_pick(sub)
    return [] if pick is None else [[(v, 1) for v in pick]], cost


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e7])
def test_a_function_with_a_bound_proves_the_optimum_by_itself(scale, proofs):
    report = by_blocks(plants(scale), pricing_function=exact, method="auto", abs_gap=0)
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert report.objective == pytest.approx(scale * optimum(plants()), rel=1e-6)
    assert not proofs


def test_costs_are_in_the_units_of_the_objective_and_minimised():
    model, seen = plants(1e7), []
    model.once.deactivate()
    by_blocks(model, pricing_function={"plant[0]": seen.append})
    assert {(sub.name, sub.number) for sub in seen} == {("plant[0]", 0)}
    assert [seen[0].costs[v] / 1e7 for v in model.plant[0].pick[:]] == [-4, -7, -10, -6, -9]
    assert seen[0].bounds[model.plant[0].pick[0]] == (0, 1)
    assert 0 < seen[0].time_left < 60


@pytest.mark.parametrize(
    "answer",
    [
        lambda sub, pick: None,
        lambda sub, pick: [{}],
        lambda sub, pick: {v.name: 1 for v in pick},
        lambda sub, pick: (ComponentMap((v, True) for v in pick) for _ in range(2)),
        lambda sub, pick: ([[(v, 1) for v in pick]], None),
        lambda sub, pick: ([], -1e6),
    ],
)
def test_without_a_tight_bound_the_built_in_pricer_proves(answer, proofs):
    model = plants()
    report = by_blocks(model, pricing_function=lambda sub: answer(sub, best_pick(sub)[0] or []))
    assert report.status == "optimal"
    assert (report.objective, report.bound) == pytest.approx((optimum(model),) * 2)
    assert proofs


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda b: [[(v, 1) for v in b.pick[:]]], r"breaks constraint 'plant\[1\].weight'"),
        (lambda b: [[(b.pick[0], 2)]], r"pick\[0\]' to 2, outside \[0, 1\]"),
        (lambda b: [[(b.pick[0], 0.5)]], r"pick\[0\]', an integer, to 0.5"),
        (lambda b: [[(b.pick[0], math.nan)]], r"pick\[0\]' to nan"),
        (lambda b: [{"plant[0].pick[0]": 1}], "not a variable of this block"),
        (lambda b: [[1, 0, 0]], "cannot be read"),
        (lambda b: 3.0, "returned 3.0"),
        (lambda b: ([], math.nan), "the bound NaN"),
        (lambda b: ([{}], 1.0), "the bound 1, but a solution costs"),
        (lambda b: ([], math.inf), "the bound inf, but a solution costs"),
    ],
)
def test_a_wrong_answer_is_an_error_that_names_the_block(answer, message):
    model = plants()
    with pytest.raises(InputError, match=rf"block 'plant\[1\]'.*{message}"):
        by_blocks(model, pricing_function={1: lambda _: answer(model.plant[1])})


def test_an_exception_reaches_the_user_with_the_name_of_the_block():
    with pytest.raises(ZeroDivisionError) as caught:
        by_blocks(plants(), pricing_function={2: lambda _: 1 / 0})
    assert "block 'plant[2]'" in caught.value.__notes__[0]


def test_the_option_must_be_callable():
    with pytest.raises(InputError, match="pricing_function must be a function"):
        by_blocks(plants(), pricing_function={0: 5})


def test_columns_that_only_break_branching_decisions_are_dropped():
    model, seen = plants(count=1), []
    compiled, pick = compile_model(model), model.plant[0].pick
    rows, cols = np.array([compiled.row_names().index("plant[0].weight")]), np.arange(5)
    block = Block(0, compiled.problem.restrict(rows, cols), rows, cols)

    def careless(sub):
        seen.extend([v.index() for v in pair] for pair in sub.together + sub.apart)
        return [[(pick[i], 1) for i in picked] for picked in ([0, 1], [2], [4], [1])]

    pricer = pricers_function.FunctionPricer(careless, compiled, block, "b", None)
    upper = np.array([1, 1, 1, 1, 0.0])
    request = Request(-upper, 0 * upper, upper, together=((2, 3),), apart=((0, 1),), exact=False)
    assert [x.tolist() for x in pricer.price(request, Clock()).points] == [[0, 1, 0, 0, 0]]
    assert seen == [[2, 3], [0, 1]]


def test_identical_blocks_are_priced_once_unless_told_apart():
    model, numbers = bin_packing.build(6), set()
    report = solve(model, pricing_function=lambda sub: numbers.add(sub.number))
    assert numbers == {0}
    again = solve(model, pricing_function={model.fits: lambda sub: numbers.add(sub.number)})
    assert numbers == set(model.bins)
    assert report.objective == again.objective == pytest.approx(optimum(model))


def either_or():
    m = pyo.ConcreteModel()

    @m.Block(range(2))
    def unit(b, k):
        b.x = pyo.Var(range(3), bounds=(0, 4))
        b.room = pyo.Constraint(expr=sum(b.x[:]) <= 6)
        b.one = pyo.SOSConstraint(var=b.x, sos=1)

    m.shared = pyo.Constraint(expr=sum(m.unit[:].x[2]) <= 4)
    gain = sum((j + 1) * b.x[j] for b in m.unit.values() for j in b.x)
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


def test_the_columns_behind_an_sos_are_filled_in(proofs):
    def one_at_its_limit(sub):
        best = min(sub.variables, key=lambda v: sub.costs[v])
        return [[(best, 4)], []], min(0, 4 * sub.costs[best])

    report = by_blocks(either_or(), pricing_function=one_at_its_limit)
    assert (report.status, report.objective) == ("optimal", pytest.approx(20))
    assert not proofs
    with pytest.raises(InputError, match=r"breaks .*unit\[.\].one"):
        by_blocks(either_or(), pricing_function=lambda sub: [[(v, 1) for v in sub.variables]])


def test_columns_of_a_nonlinear_block_are_checked():
    def on_the_circle(sub):
        costs = [min(sub.costs[v], 0) for v in sub.variables]
        radius, size = sub.number + 1, math.hypot(*costs)
        point = [-radius * cost / (size or 1) for cost in costs]
        return [list(zip(sub.variables, point, strict=True))], -radius * size

    report = by_blocks(discs(), pricing_solver="scip", pricing_function=on_the_circle)
    assert report.objective == pytest.approx(DISCS, rel=1e-4)
    corner = {0: lambda sub: [[(v, 1) for v in sub.variables]]}
    with pytest.raises(InputError, match=r"breaks constraint 'unit\[0\].disc'"):
        by_blocks(discs(), pricing_solver="scip", pricing_function=corner)


def test_the_example(proofs):
    model = custom_pricer.build()
    expected, report = optimum(model), custom_pricer.solve(model)
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert pyo.value(model.cost) == pytest.approx(expected)
    assert not proofs


def test_the_example_is_exact_under_branching():
    m, rng = custom_pricer.build(7), np.random.default_rng(0)
    variables = [*m.run[0, :], m.hire[0]]
    busy = np.array([[m.start[j] <= hour < m.end[j] for hour in range(24)] for j in m.jobs])
    plans = np.array(list(itertools.product([0, 1], repeat=8)))
    plans = plans[(plans[:, :7] @ busy).max(axis=1) <= plans[:, 7]]
    for _ in range(200):
        costs = rng.normal(size=8)
        bounds = rng.choice([(0, 1), (0, 0), (1, 1)], 8, p=[0.7, 0.15, 0.15])
        maps = (ComponentMap(zip(variables, a.tolist(), strict=True)) for a in (costs, bounds))
        sub = SimpleNamespace(variables=variables, costs=next(maps), bounds=next(maps))
        allowed = plans[((plans >= bounds[:, 0]) & (plans <= bounds[:, 1])).all(axis=1)]
        bound = custom_pricer.price(sub)[1]
        assert bound == pytest.approx((allowed @ costs).min(initial=math.inf))


def test_functions_of_all_solves_run_in_one_thread():
    threads = set()
    for _ in range(2):
        by_blocks(plants(), pricing_function=lambda _: threads.add(threading.current_thread()))
    assert len(threads) == 1


def test_a_function_may_solve_models_but_not_with_a_function():
    report = by_blocks(plants(), pricing_function={0: lambda _: by_blocks(plants()) and None})
    assert report.status == "optimal"
    with pytest.raises(InputError, match="inside a pricing_function"):
        by_blocks(plants(), pricing_function=lambda _: by_blocks(plants(), pricing_function=exact))
