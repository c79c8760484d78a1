"""Seeded random block-angular problems of many kinds, and SCIP as an independent oracle."""

import math
from dataclasses import replace

import numpy as np
import pyscipopt
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.driver import solve
from pyomo_dw.model.problem import Problem
from pyomo_dw.search.result import Status
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.split import Split, column_blocks

INF = np.inf


def assemble(blocks, linking, sides, own=None):
    """`blocks` are (cost, matrix, two sides, two bounds, integer); `own` is one with no rows."""
    blocks = [*blocks, own] if own else blocks
    cost, matrices, row_lower, row_upper, lower, upper, integer = zip(*blocks, strict=True)
    problem = Problem(
        np.hstack(cost).astype(float),
        csr_array(np.vstack([block_diag(*matrices), linking]).astype(float)),
        np.hstack([*row_lower, sides[0]]).astype(float),
        np.hstack([*row_upper, sides[1]]).astype(float),
        np.hstack(lower).astype(float),
        np.hstack(upper).astype(float),
        np.hstack(integer).astype(bool),
    )
    labels = [k for k, matrix in enumerate(matrices) for _ in matrix] + [-1] * len(linking)
    return problem, np.array(labels)


def _sides(rng, activity, equalities):
    """Row sides around a known point's activity."""
    kind = rng.choice(4, len(activity), p=[0.8 - equalities - 0.2, 0.3, equalities, 0.1])
    lower = np.where(kind == 0, -INF, activity - rng.integers(0, 3, len(kind)) * (kind != 2))
    upper = np.where(kind == 1, INF, activity + rng.integers(0, 3, len(kind)) * (kind != 2))
    return lower, upper


def _block(rng, size, rows, integers, endless):
    integer = rng.random(size) < integers
    lower = rng.choice([0, 0, 0, -2], size).astype(float)
    upper = lower + rng.choice([1, 1, 3, 6], size)
    point = lower + rng.integers(0, upper - lower + 1)
    lower[rng.random(size) < endless / 2] = -INF
    upper[rng.random(size) < endless] = INF
    matrix = rng.integers(-4, 7, (rows, size)) * (rng.random((rows, size)) < 0.8)
    matrix[:1][matrix[:1] == 0] = 1
    sides = _sides(rng, matrix @ point, 0.1)
    return (rng.integers(-9, 10, size), matrix, *sides, lower, upper, integer), point


def general(rng, integers, endless=0.0, copies=False, almost=False, shift=0.0, more=0):
    """Dense little blocks. `shift` is the chance that a linking row loses its known point."""
    blocks, points, columns, links = [], [], [], rng.integers(1, 4)
    for _ in range(more + (rng.integers(1, 3) if copies else rng.integers(2, 5))):
        block, point = _block(rng, rng.integers(2, 5), rng.integers(1, 4), integers, endless)
        linking = rng.integers(-3, 6, (links, len(point)))
        for _ in range(rng.integers(2, 5) if copies else 1):
            blocks.append(block), points.append(point), columns.append(linking)
    if almost:  # one number sets the last block apart from its twins
        changed = [np.array(array, dtype=float) for array in blocks[-1]]
        changed[rng.choice([0, 1, 3, 5])].flat[0] += 1
        blocks[-1] = changed
    own = None
    if rng.random() < 0.4:
        own, point = _block(rng, rng.integers(1, 3), 0, integers, endless)
        points.append(point), columns.append(rng.integers(-3, 6, (links, len(point))))
    linking = np.hstack(columns)
    activity = linking @ np.hstack(points) + (rng.random(links) < shift) * rng.choice([1, 7, 30])
    problem, labels = assemble(blocks, linking, _sides(rng, activity, 0.35), own)
    if rng.random() < 0.3:
        problem = replace(problem, cost=problem.cost + rng.random(problem.n_cols) * (not copies))
    return replace(problem, offset=float(rng.integers(-20, 20))), labels


def parity(rng):
    """Equalities with even coefficients: often LP-feasible and integer-infeasible."""
    problem, labels = general(rng, 1.0, copies=rng.random() < 0.5)
    matrix, lower, upper = problem.matrix.toarray(), problem.row_lower, problem.row_upper
    matrix[-1] *= 2
    lower[-1] = upper[-1] = 2 * min(upper[-1], max(lower[-1], -3)) + (rng.random() < 0.6)
    return replace(problem, matrix=csr_array(matrix)), labels


def interior(rng):
    """Linking equalities pin each block to a point inside its box, which no pricing returns."""
    count = rng.integers(2, 4)
    blocks = [
        (
            rng.integers(-9, 10, 2),
            np.ones((1, 2)),
            [-INF],
            [19],
            [0, 0],
            [10, 10],
            rng.random(2) < 0.8,
        )
        for _ in range(count)
    ]
    linking = rng.integers(-3, 4, (2 * count - 1, 2 * count)) + 7 * np.eye(2 * count - 1, 2 * count)
    activity = linking @ rng.integers(2, 8, 2 * count)
    return assemble(blocks, linking, (activity, activity))


def packing(rng):
    """Bins, rolls, agents or colours: knapsacks and conflicts, with and without a set-up."""
    items, count, identical = rng.integers(4, 10), rng.integers(3, 6), rng.random() < 0.65
    demand = rng.integers(1, 4, items) if rng.random() < 0.3 else np.ones(items)
    style, setup = rng.choice(["row", "links", "conflicts", "stable", "two"]), rng.random() < 0.7
    awkward, item_costs = rng.random() < 0.15, rng.choice([0, 0, 1, -1])
    blocks = []
    for k in range(count):
        if not (identical and k):
            weights = rng.integers(2, 12, items) + awkward * rng.random(items)
            room = int(weights @ demand / count * rng.uniform(1.0, 1.9)) + 2
            rows = [] if style == "stable" else [[*weights, room]]
            if style == "two":
                rows.append([*rng.integers(1, 5, items), 3 + 3 * demand.sum() // count])
            if style in ("conflicts", "stable"):
                pairs = [rng.choice(items, 2, replace=False) for _ in range(items + 2)]
                rows += [[*np.isin(np.arange(items), pair), 1] for pair in pairs]
            if style in ("links", "stable"):
                rows += np.c_[np.eye(items), demand].tolist()
            matrix = np.array(rows, dtype=float)
            opens = setup & (np.arange(len(matrix)) >= (style == "links"))
            upper_sides = np.where(opens, 0.0, matrix[:, -1])
            matrix[:, -1] *= -1.0 * opens
            cost = [*item_costs * rng.integers(1, 9, items), rng.integers(1, 12)]
            upper = [*np.where(demand.max() > 1, rng.choice([3, INF]), np.ones(items)), 1]
            zeros = np.zeros(items + 1)
            block = (cost, matrix, upper_sides - INF, upper_sides, zeros, upper, zeros == 0)
        blocks.append(block)
    linking = np.tile(np.eye(items, items + 1), count)
    sides = [(demand, demand), (demand, demand + INF), (demand - INF, demand)][
        rng.choice([0, 0, 1, 1, 2])
    ]
    if rng.random() < 0.4:  # a side constraint that makes the master less tame
        linking = np.vstack([linking, np.tile(rng.integers(0, 3, items + 1), count)])
        sides = np.append(sides[0], -INF), np.append(sides[1], linking[-1].sum() // count + 3)
    return assemble(blocks, linking, sides)


def odd_cycles(rng):
    """Identical blocks with few feasible patterns, so that the master is fractional."""
    items, count = rng.choice([5, 7, 9]), rng.integers(4, 7)
    apart = [(i, j) for i in range(items) for j in range(i) if rng.random() < 0.55]
    rows = [[*np.isin(np.arange(items), pair), -1] for pair in apart] + [
        [1] * items + [-rng.integers(2, 4)]
    ]
    zeros, sides = np.zeros(items + 1), np.zeros(len(rows))
    cost = [*rng.integers(-2, 3, items) * rng.integers(2), 10]
    block = (cost, np.array(rows, dtype=float), sides - INF, sides, zeros, zeros + 1, zeros == 0)
    demand = rng.integers(1, 3, items) if rng.random() < 0.3 else np.ones(items)
    return assemble([block] * count, np.tile(np.eye(items, items + 1), count), (demand, demand))


def teams(rng):
    """Identical small teams, with a cost for each two items that share one."""
    items, size = [(5, 2), (6, 2), (6, 2), (7, 3)][rng.integers(4)]
    pairs = [(i, j) for i in range(items) for j in range(i)]
    held = np.array([np.isin(np.arange(items), pair) for pair in pairs])
    rows = np.block([[held, -np.eye(len(pairs))], [np.ones(items), np.zeros(len(pairs))]])
    sides, zeros = np.r_[np.ones(len(pairs)), size], np.zeros(items + len(pairs))
    # Two cheap cliques of odd size tempt the master to take halves.
    cost = np.r_[np.zeros(items), [rng.integers(1, 6) + 9 * ((i < 3) != (j < 3)) for i, j in pairs]]
    block = (cost, rows, sides - INF, sides, zeros, zeros + 1, cost == 0)
    ones = np.ones(items)
    return assemble(
        [block] * 3, np.tile(np.eye(items, len(cost)), 3), (ones, ones * rng.choice([1, INF]))
    )


def pinned(rng):
    """Identical blocks whose integers have given totals, so that no sum is ever fractional."""
    size, count = rng.integers(2, 5), rng.integers(3, 6)
    slopes, zeros = rng.integers(-5, 6, (3, size)), np.zeros(size)
    most = rng.integers(1, 5, size)
    # The last variable pays for the largest of some linear functions of the others.
    sides = np.full(3, -INF), rng.integers(0, 6, 3)
    block = (
        np.r_[zeros, 1],
        np.c_[slopes, -np.ones(3)],
        *sides,
        np.r_[zeros, 0],
        np.r_[most, INF],
        np.r_[zeros == 0, False],
    )
    totals = rng.integers(1, count * most)
    return assemble([block] * count, np.tile(np.eye(size, size + 1), count), (totals, totals))


def ordered(rng):
    """Identical blocks with rows that sort them, or with rows that only look as if they did."""
    problem, labels = [packing, pinned, odd_cycles][rng.integers(3)](rng)
    count = labels.max() + 1
    key = rng.integers(0, 3, problem.n_cols // count) * (rng.random() < 0.5)
    key[-1] = 1
    chain = (np.eye(count) - np.roll(np.eye(count), 1, axis=1))[: count - (rng.random() < 0.8)]
    rows = np.kron(chain[:, rng.permutation(count)], key)
    rows[0] = np.roll(rows[0].reshape(count, -1), int(rng.random() < 0.2), axis=1).ravel()
    more = replace(
        problem,
        matrix=csr_array(np.vstack([problem.matrix.toarray(), rows])),
        row_lower=np.r_[problem.row_lower, np.zeros(len(rows))],
        row_upper=np.r_[problem.row_upper, np.full(len(rows), INF)],
    )
    return more, np.r_[labels, [-1] * len(rows)]


def lot_sizing(rng):
    """Mixed blocks with big-M rows: production, stock and set-up per period."""
    periods, count, blocks = rng.integers(2, 5), rng.integers(2, 4), []
    eye, zeros = np.eye(periods), np.zeros(periods)
    for _ in range(count):
        demand, most = rng.integers(0, 9, periods), rng.choice([12, 40, 1000])
        matrix = np.block(
            [[eye, np.eye(periods, k=-1) - eye, 0 * eye], [eye, 0 * eye, -most * eye]]
        )
        cost = np.r_[
            rng.integers(0, 3, periods), rng.integers(1, 4, periods), rng.integers(5, 30, periods)
        ]
        upper = np.r_[zeros + INF, zeros + rng.choice([INF, INF, 9]), zeros + 1]
        sides = np.r_[demand, zeros - INF], np.r_[demand, zeros]
        blocks.append((cost, matrix, *sides, np.zeros(3 * periods), upper, upper == 1))
    linking = np.tile(np.c_[eye, 0 * eye, rng.integers(0, 3) * eye], count)
    return assemble(blocks, linking, (zeros - INF, zeros + count * rng.integers(5, 9)))


def two_stage(rng):
    """The first block's first variable occurs in the others' rows too."""
    problem, labels = general(rng, 0.6)
    matrix = problem.matrix.toarray()
    matrix[labels > 0, 0] = rng.integers(-1, 2, (labels > 0).sum())
    return replace(problem, matrix=csr_array(matrix)), labels


def scenarios(rng):
    """Two or three shared binaries, and larger mixed blocks that see nothing else of each other."""
    shared, count, size = rng.integers(2, 4), rng.integers(2, 5), 16
    made = [_block(rng, size, 3, 0.4, 0.01) for _ in range(count)]
    zeros = np.zeros(shared)
    own = (
        rng.integers(-9, 10, shared),
        np.zeros((0, shared)),
        [],
        [],
        zeros,
        zeros + 1,
        zeros == 0,
    )
    problem, labels = assemble(
        [block for block, _ in made], np.zeros((0, count * size + shared)), ([], []), own
    )
    matrix = problem.matrix.toarray()
    matrix[:, -shared:] = rng.integers(-25, 26, (len(matrix), shared))
    return replace(problem, matrix=csr_array(matrix)), labels


KINDS = {
    "lp": lambda rng: general(rng, 0.0, shift=0.15),
    "free lp": lambda rng: general(rng, 0.0, endless=0.4, copies=rng.random() < 0.3, shift=0.1),
    "integers": lambda rng: general(rng, 1.0, shift=0.15),
    "mixed": lambda rng: general(rng, 0.5, shift=0.15),
    "endless integers": lambda rng: general(rng, 0.7, endless=0.25, copies=rng.random() < 0.3),
    "identical": lambda rng: general(rng, rng.choice([0.6, 1.0]), copies=True, shift=0.4),
    "almost identical": lambda rng: general(rng, 0.8, copies=True, almost=True, shift=0.3),
    "parity": parity,
    "interior": interior,
    "packing": packing,
    "odd cycles": odd_cycles,
    "lot sizing": lot_sizing,
    "two stage": two_stage,
    "teams": teams,
    "pinned": pinned,
    "ordered": ordered,
    "scenarios": scenarios,
    "many": lambda rng: general(rng, rng.choice([0.0, 0.3]), rng.choice([0.0, 0.05]), more=12),
}


def random_problem(kind, seed):
    """A problem and its split, with rows and columns shuffled."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    problem, labels = KINDS[kind](rng)
    rows, cols = rng.permutation(problem.n_rows), rng.permutation(problem.n_cols)
    problem = replace(problem.restrict(rows, cols), offset=problem.offset)
    return split_of(problem, labels[rows])


def split_of(problem, labels):
    return problem, Split(labels, column_blocks(problem, labels))


def oracle(problem):
    """The optimum by SCIP: +inf if infeasible, -inf if unbounded."""
    status, value = _scip(problem)
    if status == "optimal":
        return value
    assert status in ("infeasible", "unbounded", "inforunbd"), status
    return -math.inf if _scip(replace(problem, cost=0 * problem.cost))[0] == "optimal" else math.inf


def _scip(p):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setParams({"limits/time": 60, "misc/usesymmetry": 0})
    x = [
        model.addVar(lb=max(lower, -1e20), ub=min(upper, 1e20), obj=cost, vtype="CI"[int(integer)])
        for lower, upper, cost, integer in zip(p.lower, p.upper, p.cost, p.integer, strict=True)
    ]
    for row, lower, upper in zip(p.matrix.toarray(), p.row_lower, p.row_upper, strict=True):
        body = pyscipopt.quicksum(row[j] * x[j] for j in np.flatnonzero(row))
        model.addCons(pyscipopt.ExprCons(body, max(lower, -1e20), min(upper, 1e20)))
    model.optimize()
    status = model.getStatus()
    return status, model.getObjVal() + p.offset if status == "optimal" else None


def run(
    problem, split, method="branch_and_price", time_limit=40, memory=None, start=None, **settings
):
    settings = Settings(method, **{"rel_gap": 0.0, **settings})
    return solve(problem, lambda _: split, settings, Clock(time_limit), start=start, memory=memory)


def assert_sound(result, problem, optimum):
    """No bound passes the optimum, and no solution is better than it or breaks a row."""
    slack = 2e-5 * (1 + abs(optimum)) if math.isfinite(optimum) else 0.0
    for bound in (result.bound, result.root_bound, *(step.bound for step in result.history)):
        assert bound <= optimum + slack
    assert all(step.objective >= optimum - slack for step in result.history)
    if result.x is not None:
        x, activity = result.x, problem.matrix @ result.x
        assert (activity >= problem.row_lower - 1e-5).all() and (
            activity <= problem.row_upper + 1e-5
        ).all()
        assert (x >= problem.lower - 1e-5).all() and (x <= problem.upper + 1e-5).all()
        assert (x == np.round(x))[problem.integer].all()
        assert math.isclose(problem.cost @ x + problem.offset, result.objective, abs_tol=1e-7)
    if result.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        assert_solved(result, optimum)


def assert_solved(result, optimum):
    expected = {math.inf: Status.INFEASIBLE, -math.inf: Status.UNBOUNDED}.get(
        optimum, Status.OPTIMAL
    )
    assert result.status is expected
    if expected is Status.OPTIMAL:
        assert math.isclose(result.objective, optimum, rel_tol=2e-5, abs_tol=2e-5)
