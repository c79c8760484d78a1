"""However a piecewise-linear function is spelled, its block gets the same pricer and optimum."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array, diags_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.compile import compile_model
from pyomo_dw.pricing.pricers.general.block_tree import SetPricer, tree_pricer
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.general.piecewise.ordered_sets import recover
from pyomo_dw.pricing.protocol import Request
from tests.support.block_models import oracle


class NoFallback:
    def price(self, request, clock):
        raise AssertionError("the search on sets gave up")


def curves(representation, rng):
    """Three bumpy functions whose inputs share a total."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), bounds=(-2, 10)), pyo.Var(range(3), bounds=(-40, 40))
    for k in range(3):
        points = [-2.0, *sorted(rng.choice(np.arange(-1.0, 10), 7, replace=False).tolist()), 10.0]
        values = {"pw_pts": points, "f_rule": rng.normal(0, 5, 9).round(2).tolist()}
        curve = pyo.Piecewise(m.y[k], m.x[k], pw_repn=representation, pw_constr_type="EQ", **values)
        m.add_component(f"curve{k}", curve)
    m.total = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + m.x[2] == float(rng.uniform(4, 25)))
    m.balance = pyo.Constraint(expr=m.y[0] - m.y[1] == float(rng.uniform(-1, 1)))
    m.objective = pyo.Objective(expr=sum(m.y.values()) + 0.1 * m.x[0])
    return compile_model(m).problem


def as_sos(b, along, on):
    b.sos = pyo.SOSConstraint(rule=lambda b: along, sos=2)


def as_segments(b, along, on):
    b.z = pyo.Var(range(len(along) - 1), domain=pyo.Binary)
    b.rows.add(sum(b.z.values()) == on)
    for k, weight in enumerate(along):
        b.rows.add(weight <= sum(b.z[s] for s in (k - 1, k) if s in b.z))


def as_gray_code(b, along, on):
    codes = [k ^ (k >> 1) for k in range(len(along) - 1)]
    windows = list(zip(along, pairwise([codes[0], *codes, codes[-1]]), strict=True))
    b.z = pyo.Var(range((len(codes) - 1).bit_length()), domain=pyo.Binary)
    for bit, z in b.z.items():
        b.rows.add(sum(w for w, (s, t) in windows if (s & t) >> bit & 1) <= z)
        b.rows.add(sum(w for w, (s, t) in windows if ~(s | t) >> bit & 1) <= 1 - z)


def as_tails(b, along, on):
    b.z = pyo.Var(range(1, len(along) - 1), domain=pyo.Binary)
    for k, z in b.z.items():
        b.rows.add(sum(along[k + 1 :]) <= z)
        b.rows.add(z <= sum(along[k:]))


def as_ordered_binaries(b, along, on):
    b.z = pyo.Var(range(1, len(along) - 1), domain=pyo.Binary)
    beyond = [1, 1, *b.z.values(), 0, 0]
    for earlier, later in pairwise(b.z.values()):
        b.rows.add(later <= earlier)
    for k, weight in enumerate(along):
        b.rows.add(weight <= beyond[k] - beyond[k + 2])


def as_increments(b, along, on):
    b.fill = pyo.Var(range(len(along) - 1), bounds=(0, 1))
    b.z = pyo.Var(range(len(along) - 2), domain=pyo.Binary)
    for weight, (before, after) in zip(along, pairwise([on, *b.fill.values(), 0]), strict=True):
        b.rows.add(weight == before - after)
    for k, z in b.z.items():
        b.rows.add(b.fill[k + 1] <= z)
        b.rows.add(z <= b.fill[k])


def table(spell, has_marginals, rng):
    """A bumpy function of two inputs on a grid, with a switch."""
    m, sizes = pyo.ConcreteModel(), rng.integers(5, 9, 2)
    grid = list(np.ndindex(*sizes))
    m.weight, m.output = pyo.Var(grid, domain=pyo.NonNegativeReals), pyo.Var(bounds=(-50, 50))
    m.on, m.rows, m.axis = pyo.Var(domain=pyo.Binary), pyo.ConstraintList(), pyo.Block([0, 1])
    m.rows.add(sum(m.weight.values()) == m.on)
    for a, b in m.axis.items():
        b.input, b.rows = pyo.Var(bounds=(0, 9)), pyo.ConstraintList()
        along = [sum(m.weight[g] for g in grid if g[a] == k) for k in range(sizes[a])]
        if has_marginals:
            b.marginal = pyo.Var(range(sizes[a]), domain=pyo.NonNegativeReals)
            for marginal, total in zip(b.marginal.values(), along, strict=True):
                b.rows.add(marginal == total)
            along = list(b.marginal.values())
            if spell is as_tails:
                b.rows.add(sum(along) == m.on)
        b.rows.add(b.input == sum(k * weight for k, weight in enumerate(along)))
        spell(b, along, m.on)
    m.rows.add(m.output == sum(float(rng.normal(0, 5)) * m.weight[g] for g in grid))
    m.rows.add(m.axis[0].input + 2 * m.axis[1].input == float(rng.uniform(2, 8)) * m.on)
    m.objective = pyo.Objective(expr=m.output + m.axis[0].input + m.on)
    return compile_model(m).problem


def disguised(block, rng):
    scale = rng.choice([1, -1, 0.5, -3], block.n_rows)
    low, high = np.sort(np.array([block.row_lower, block.row_upper]) * scale, axis=0)
    matrix = csr_array(diags_array(scale) @ block.matrix)
    block = replace(block, matrix=matrix, row_lower=low, row_upper=high)
    return block.restrict(rng.permutation(block.n_rows), rng.permutation(block.n_cols))


def check(pricer, block):
    """The pricer's optimum, which must be SCIP's, after a first call with a wide gap."""
    optimum, posed = oracle(block), (block.cost, block.lower, block.upper)
    loose = pricer.price(Request(*posed, gap=4.0), Clock())
    tight = pricer.price(Request(*posed), Clock())
    assert loose.bound <= optimum + 1e-6 and tight.bound == pytest.approx(optimum, abs=1e-5)
    assert all(block.is_feasible(x) for x in loose.points + tight.points)
    best = min((block.cost @ x for x in tight.points), default=np.inf)
    assert best == pytest.approx(optimum, abs=1e-5)
    return optimum


def check_with_branching(block, n_sets, rng):
    sets = recover(block)
    assert len(sets.start) == n_sets + 1 and sets.problem.integer.sum() <= 1
    assert tree_pricer(block, NoFallback()).name == SetPricer.name
    optimum = check(SetPricer(block, sets, NoFallback()), block)
    lower, upper, bits = block.lower.copy(), block.upper.copy(), rng.choice(sets.bits, 2)
    lower[bits] = upper[bits] = rng.integers(2, size=2)
    check(tree_pricer(block, HighsPricer(block)), replace(block, lower=lower, upper=upper))
    return optimum


@pytest.mark.parametrize("seed", range(2))
def test_pyomo_representations_all_become_sets(seed):
    optima = []
    for representation in ("SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"):
        rng = np.random.default_rng(seed)
        block = disguised(curves(representation, rng), rng)
        optima.append(check_with_branching(block, 3, rng))
    assert optima == pytest.approx(optima[:1] * len(optima))


@pytest.mark.parametrize("seed", [1])
def test_spellings_of_a_table_all_become_the_same_sets(seed):
    spellings = as_segments, as_gray_code, as_tails, as_ordered_binaries, as_increments
    optima = []
    for spell, has_marginals in [(as_sos, True), *((s, h) for s in spellings for h in (0, 1))]:
        rng = np.random.default_rng(seed)
        block = disguised(table(spell, has_marginals, rng), rng)
        optima.append(check_with_branching(block, 2, rng))
        assert recover(block).problem.n_rows <= 14, spell  # no row per breakpoint is left
    assert optima == pytest.approx(optima[:1] * len(optima))


@pytest.mark.parametrize("seed", range(21))
def test_blocks_that_only_nearly_encode_sets(seed):
    rng = np.random.default_rng(seed)
    block = curves(("SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC")[seed % 7], rng)
    matrix, cost, upper = block.matrix.copy(), block.cost.copy(), block.upper.copy()
    matrix.data[rng.choice(np.flatnonzero(block.integer[matrix.indices]))] *= rng.choice(
        [0.5, 2, -1]
    )
    cost[rng.choice(np.flatnonzero(block.integer))] += seed % 3 == 0
    upper[rng.choice(np.flatnonzero(~block.integer))] = 0.4
    block = replace(block, matrix=matrix, cost=cost, upper=upper)
    check(tree_pricer(block, HighsPricer(block)), block)


@pytest.mark.parametrize("total", [1.0, 1.5])
def test_the_marginals_of_a_short_axis_take_no_rows(total):
    """With a total of 1.5 their bounds bind, which the search on sets does not see."""
    rng, m, grid = np.random.default_rng(0), pyo.ConcreteModel(), list(np.ndindex(6, 2))
    m.weight, m.rows = pyo.Var(grid, bounds=(0, 2)), pyo.ConstraintList()
    m.long, m.short = pyo.Var(range(6), bounds=(0, None)), pyo.Var(range(2), bounds=(0, 1))
    for a, marginals in enumerate((m.long, m.short)):
        for k, marginal in marginals.items():
            m.rows.add(marginal == sum(m.weight[g] for g in grid if g[a] == k))
        m.rows.add(sum(marginals.values()) == total)
    m.rows.add(sum(k * weight for k, weight in m.long.items()) == 2.4 * total)
    as_sos(m, list(m.long.values()), total)
    bumps = sum(float(rng.normal(0, 5)) * m.weight[g] for g in grid)
    m.objective = pyo.Objective(expr=bumps - 30 * m.short[1])
    block = compile_model(m).problem
    assert recover(block).problem.n_rows == (2 if total == 1 else 9)  # the long axis keeps its rows
    check(tree_pricer(block, NoFallback() if total == 1 else HighsPricer(block)), block)
