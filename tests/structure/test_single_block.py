"""One block under assignment rows: found without names or order, unfolded, and solved."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from pyomo_dw.clock import Clock
from pyomo_dw.presolve.reductions import reduce
from pyomo_dw.structure.detection import detect_split
from pyomo_dw.structure.split import MASTER, Split, column_blocks
from pyomo_dw.structure.unfolding.blocks import unfold
from tests.support.block_models import assert_solved, oracle, run
from tests.support.single_block_models import arc_flow, depots, routing, scheduling


def solved_by_copies(problem, pricer):
    """Solve to SCIP's optimum, and return the split and its number of copies."""
    split = detect_split(problem)
    assert split.n_blocks == 1
    result = run(problem, split)
    assert_solved(result, oracle(problem))
    assert result.method == "branch_and_price" and pricer in str(result.pricers)
    unfolded = unfold(problem, split, Clock())
    if not unfolded.copies:
        return split, 1
    copies, cols = unfolded.copies[0], unfolded.split.block_cols()[0]
    one = unfolded.problem.restrict(unfolded.split.block_rows()[0], cols)
    points = copies.divide(result.x[cols]) if result.x is not None else []
    assert all(one.is_feasible(point) for point in points)
    assert result.x is None or ((np.sum(points, axis=0) > 0) >= (result.x[cols] > 0.5)).all()
    return split, copies.count


@pytest.mark.parametrize("machines", [1, 2, 3])
@pytest.mark.parametrize("style", ["dense", "busy", "idle"])
def test_time_indexed_scheduling_is_a_path_per_machine(style, machines):
    problem, linking = scheduling(machines + len(style), style, machines)
    split, count = solved_by_copies(problem, "acyclic")
    assert count == machines and ((split.row_block == MASTER) == linking).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("style", ["bounded", "endless", "given", "uncounted"])
def test_arc_flow_is_a_path_per_roll(style, seed):
    problem, linking = arc_flow(seed, style)
    split, count = solved_by_copies(problem, "acyclic")
    assert count > 1 and ((split.row_block == MASTER) == linking).all()


@pytest.mark.parametrize(("seed", "degrees", "fleet"), [(0, "both", 3), (1, "balance", 0)])
@pytest.mark.parametrize("style", ["flow", "mtz", "lifted", "exact", "windows"])
def test_two_index_routing_is_a_route_per_vehicle(style, seed, degrees, fleet):
    problem, linking = routing(seed, style, fleet=fleet, degrees=degrees)
    split, count = solved_by_copies(problem, "route")
    assert count == (fleet or 6) and len(split.linking_rows) == linking.sum()


@pytest.mark.parametrize("degrees", ["visits", "at most"])
@pytest.mark.parametrize("style", ["mtz", "windows"])
def test_customers_may_be_optional(style, degrees):
    assert solved_by_copies(routing(0, style, fleet=2, degrees=degrees)[0], "route")[1] == 2


@pytest.mark.parametrize("style", ["limit", "balance", "both"])
def test_each_depots_flow_is_unfolded(style):
    problem, linking = depots(len(style), style)
    block = problem.matrix[~linking]
    row_block = np.full(problem.n_rows, MASTER)
    row_block[~linking] = connected_components(abs(block) @ abs(block).T)[1]
    split = Split(row_block, column_blocks(problem, row_block))
    assert len(unfold(problem, split, Clock()).copies) == 2
    result = run(problem, split)
    assert_solved(result, oracle(problem))
    assert result.pricers == ["acyclic shortest paths"] * 2


@pytest.mark.parametrize("seed", range(3, 6))
def test_routes_are_found_after_presolve_has_fixed_the_only_way_to_a_customer(seed):
    problem = reduce(routing(seed, "windows", customers=9, fleet=5)[0]).compact()
    solved_by_copies(problem, "route")


def test_a_loose_big_m_is_not_shrunk_until_it_ties_the_routes():
    def loosen(m, cost, bounds):
        m.rows[:] = [
            ({j: 1e4 if a == 99 else a for j, a in row.items()}, low, high + 9901 * (high == 94))
            for row, low, high in m.rows
        ]

    solved_by_copies(routing(3, "windows", customers=9, fleet=5, spoil=loosen)[0], "route")


def test_shut_loops_may_stand_in_the_degree_rows():
    def add_loops(m, cost, bounds):
        for v in range(1, 7):
            m.add([("x", (v, v))], "<", 0)
            bounds["x", (v, v)] = (0, 0)
            m.rows[2 * v - 2][0][m.cols["x", (v, v)]] = 1

    solved_by_copies(routing(1, "mtz", degrees="balance", spoil=add_loops)[0], "route")


def across_routes(m, cost, bounds):
    m.add({("U", 1): 1, ("U", 2): -1}, "<", -1)


def small_big_m(m, cost, bounds):
    bounds["U", 3] = (0, bounds["U", 3][1])


def costly_level(m, cost, bounds):
    cost["U", 2] = -3


def sum_of_levels(m, cost, bounds):
    m.add([("U", v) for v in (1, 2, 3)], ">", 25)


def required_arc(m, cost, bounds):
    bounds["x", (1, 2)] = (1, 1)


@pytest.mark.parametrize(
    "spoil", [across_routes, small_big_m, costly_level, sum_of_levels, required_arc]
)
def test_routes_that_depend_on_each_other_are_not_unfolded(spoil):
    problem, _ = routing(0, "mtz", spoil=spoil)
    split = detect_split(problem)
    assert split is None or not unfold(problem, split, Clock()).copies


@pytest.mark.parametrize("seed", range(40))
def test_a_changed_entry_or_bound_never_changes_the_optimum(seed):
    rng = np.random.default_rng(seed)
    problem, _ = [
        lambda: scheduling(seed, rng.choice(["dense", "busy", "idle"]), 2, jobs=4),
        lambda: arc_flow(seed, rng.choice(["bounded", "endless", "given", "uncounted"])),
        lambda: routing(seed, rng.choice(["flow", "mtz", "lifted", "windows"]), customers=4),
        lambda: routing(seed, "mtz", customers=4, degrees=rng.choice(["visits", "at most"])),
    ][seed % 4]()
    split, change = detect_split(problem), rng.integers(4)
    col, row = rng.integers(problem.n_cols), rng.integers(problem.n_rows)
    if change == 0:
        problem.matrix.data[rng.integers(problem.matrix.nnz)] *= rng.choice([-1, 2])
    elif change == 1:
        problem.row_lower[row] += (step := rng.choice([-1, 1]))
        problem.row_upper[row] += step
    elif change == 2:
        problem.lower[col] = min(problem.lower[col] + 1, problem.upper[col])
    else:
        problem.upper[col] = problem.lower[col] + rng.integers(2)
    if unfold(problem, split, Clock()).copies:
        assert_solved(run(problem, split), oracle(problem))


@pytest.mark.parametrize("seed", range(12))
def test_the_tree_keeps_an_optimal_schedule_without_the_heuristics_help(seed):
    problem, _ = scheduling(seed, ["dense", "busy", "idle"][seed % 3], 1 + seed // 4, jobs=10)
    result = run(problem, detect_split(problem), disable=frozenset({"heuristics"}))
    assert_solved(result, oracle(problem))
    assert result.method == "branch_and_price"
