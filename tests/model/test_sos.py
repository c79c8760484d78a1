import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from tests.support.modelling import optimum


@pytest.mark.parametrize("seed", range(80))
def test_sets_agree_with_trying_every_window(seed):
    rng = np.random.default_rng(seed)
    n, level, convex = int(rng.integers(2, 11)), int(rng.choice([1, 2, 2, 3])), seed % 2
    cost, row, weights = rng.normal(size=n), rng.normal(size=n), rng.permutation(n) + 1
    bounds = [(0, None) if convex else sorted(rng.integers(-1, 3, 2) * [-1, 1]) for _ in range(n)]
    if not convex:
        bounds = [b if rng.random() < 0.2 else (min(b[0], 0), max(b[1], 0)) for b in bounds]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=lambda m, i: tuple(bounds[i]))
    if rng.random() < 0.4:
        i, value = int(rng.integers(n)), float(rng.choice([0, 0.3]))
        m.x[i].fix(value, skip_validation=True)
        bounds[i] = (value, value)
    m.row = pyo.Constraint(expr=sum(row[i] * m.x[i] for i in m.x) <= 0.1)
    if convex:
        m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.set = pyo.SOSConstraint(var=m.x, sos=level, weights=dict(enumerate(weights.tolist())))
    m.cost = pyo.Objective(expr=sum(cost[i] * m.x[i] for i in m.x))

    order, values = np.argsort(weights), []
    for first in range(max(n - level + 1, 1)):
        zero = np.delete(np.eye(n), order[first : first + level], axis=0)
        rows, sides = np.r_[zero, np.full((1, n), convex)], np.r_[np.zeros(len(zero)), convex]
        result = linprog(cost, [row], [0.1], rows, sides, bounds)
        values += [result.fun] if result.status == 0 else []
    assert optimum(m) == (pytest.approx(min(values), abs=1e-5) if values else None)


def test_margins_of_a_table_get_logarithmic_encodings():
    m = pyo.ConcreteModel()
    grid = range(9)
    m.w = pyo.Var(grid, grid, within=pyo.NonNegativeReals)
    m.margin = pyo.Var([0, 1], grid)
    m.one = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.sums = pyo.Constraint(
        [0, 1], grid, rule=lambda m, d, k: m.margin[d, k] == sum(m.w[i] for i in m.w if i[d] == k)
    )
    m.at = pyo.Constraint([0, 1], rule=lambda m, d: sum(i[d] * m.w[i] for i in m.w) == 2.5 + 3 * d)
    m.sets = pyo.SOSConstraint([0, 1], rule=lambda m, d: list(m.margin[d, :]), sos=2)
    m.height = pyo.Objective(expr=sum(-(i * i + j * j) * m.w[i, j] for i, j in m.w))
    compiled = compile_model(m)
    assert compiled.problem.integer.sum() == 6
    assert compiled.bundle[-12:].tolist() == [0] * 6 + [1] * 6
    assert compiled.constraints[-1] is m.sets[1]
    assert optimum(m) == pytest.approx(-(4 + 9) / 2 - (25 + 36) / 2)


def pair(**options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], **options)
    m.set = pyo.SOSConstraint(var=m.x, sos=1)
    m.gain = pyo.Objective(expr=2 * m.x[1] + m.x[2], sense=pyo.maximize)
    return m


def test_binary_members_need_one_row():
    m = pair(within=pyo.Binary)
    assert compile_model(m).problem.matrix.shape == (1, 2)
    assert optimum(m) == 2


def test_bounds_that_only_rows_together_imply():
    m = pair()
    signs = itertools.product([1, -1], repeat=2)
    m.diamond = pyo.Constraint(list(signs), rule=lambda m, a, b: a * m.x[1] + 2 * b * m.x[2] <= 5e6)
    assert optimum(m) == pytest.approx(1e7)


def test_no_bound_is_guessed():
    with pytest.raises(InputError, match=r"'x\[1\]' in SOSConstraint 'set' needs an upper bound"):
        compile_model(pair(within=pyo.NonNegativeReals))


POINTS, HEIGHTS = [0, 1, 3, 4, 8], [2, 5, -1, 4, 0]


EXACT = itertools.product(["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"], ["min", "max"])


# Pyomo deprecates its two big-M forms as incorrect; here, they do not bound `y` from above.
@pytest.mark.parametrize(("repn", "sense"), [*EXACT, ("BIGM_BIN", "min"), ("BIGM_SOS1", "min")])
def test_piecewise_representations(repn, sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([0, 1], bounds=(0, 8)), pyo.Var([0, 1])
    m.curve = pyo.Piecewise(
        [0, 1], m.y, m.x, pw_pts=POINTS, f_rule=HEIGHTS, pw_repn=repn, pw_constr_type="EQ"
    )
    m.at = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] == 2 + 3 * i)
    m.height = pyo.Objective(expr=m.y[0] + m.y[1], sense=1 if sense == "min" else -1)
    assert optimum(m) == pytest.approx(2 + 3, abs=1e-5)
