"""What the tests of other pricers share."""

import random

import pyomo.environ as pyo

import pyomo_dw
from pyomo_dw.clock import Clock
from pyomo_dw.driver import solve as search
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.plugins.pricers.setup import pricing_setup
from pyomo_dw.search.settings import Settings


def solve(model, **options):
    """The report of a branch-and-price solve."""
    solver = pyo.SolverFactory("dw")
    options = {"method": "branch_and_price", "time_limit": 60, "threads": 2, **options}
    solver.solve(model, options=options, load_solutions=False)
    assert options["method"] in ("auto", solver.report.method)
    return solver.report


def optimum(model, solver="highs"):
    copy = model.clone()
    options = {"mip_rel_gap": 0} if solver == "highs" else {}
    assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(copy, options=options))
    return pyo.value(next(copy.component_data_objects(pyo.Objective, active=True)))


def plants(scale=1.0, count=3):
    """Each plant picks items within its weight limit, and each item is picked at most once."""
    m = pyo.ConcreteModel()
    m.items_ = pyo.RangeSet(0, 4)

    @m.Block(range(count))
    def plant(b, k):
        b.pick = pyo.Var(m.items_, domain=pyo.Binary)
        b.weight = pyo.Constraint(expr=sum((3 + (i + k) % 4) * b.pick[i] for i in m.items_) <= 8)

    m.once = pyo.Constraint(m.items_, rule=lambda m, i: sum(m.plant[:].pick[i]) <= 1)
    worth = sum((4 + (3 * i + 5 * k) % 7) * m.plant[k].pick[i] for k in m.plant for i in m.items_)
    m.worth = pyo.Objective(expr=scale * worth + 7 * scale, sense=pyo.maximize)
    return m


def by_blocks(model, **options):
    return solve(model, decomposition=pyomo_dw.Decomposition.from_blocks(model), **options)


def solve_arrays(problem, split, solver=None, executor=None, clock=None):
    """Branch-and-price on a problem of `block_models`, whose columns get stand-in variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(problem.n_cols))
    rows = [None] * problem.n_rows
    compiled = Compiled(problem, 1, None, list(m.x.values()), rows, split.row_block * 0 - 1)
    settings = Settings("branch_and_price", rel_gap=0.0)
    with pricing_setup(compiled, settings, solver, None, executor, str) as settings:
        return search(problem, lambda _: split, settings, clock or Clock(30))


def market_split(count=2, rows=5):
    """Blocks of equality knapsacks with slacks, which no solver finishes in minutes."""
    draw, m = random.Random(0), pyo.ConcreteModel()

    @m.Block(range(count))
    def part(b, k):
        b.x = pyo.Var(range(10 * rows), domain=pyo.Binary)
        b.miss = pyo.Var(range(rows), domain=pyo.NonNegativeReals)
        b.half = pyo.ConstraintList()
        for i in range(rows):
            sizes = [draw.randrange(100) for _ in b.x]
            b.half.add(sum(a * b.x[j] for j, a in enumerate(sizes)) + b.miss[i] == sum(sizes) // 2)

    m.link = pyo.Constraint(expr=sum(m.part[:].x[0]) <= 1)
    m.missed = pyo.Objective(expr=sum(m.part[:].miss[:]))
    return m
