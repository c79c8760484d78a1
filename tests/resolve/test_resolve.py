"""Solving again after a change, in memory and through a state file."""

import gc
import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

from examples import generalised_assignment
from examples.troll import model as troll
from pyomo_dw import InputError
from pyomo_dw.presolve.reductions import reduce
from pyomo_dw.pricing import choice
from pyomo_dw.resolve import state
from pyomo_dw.resolve.memory import Memory
from tests.support.block_models import (
    assert_solved,
    assert_sound,
    oracle,
    random_problem,
    run,
    split_of,
)
from tests.support.respelling import RESPELLINGS

EXACT = {"method": "branch_and_price"}
VERSION_1 = Path(__file__).parents[1] / "data" / "state-version-1.npz"  # of assignment(), solved


def assignment():
    return generalised_assignment.build(12, 0)


def edited(rng, problem, labels, names):
    """One random change to costs, bounds, sides, coefficients or the set of rows."""
    arrays = {
        name: getattr(problem, name).copy() for name in ("cost", "upper", "row_lower", "row_upper")
    }
    matrix, rows = problem.matrix.toarray(), np.arange(problem.n_rows)
    row, col, step = (
        rng.integers(problem.n_rows),
        rng.integers(problem.n_cols),
        rng.choice([-1, 1, 2]),
    )
    edit = rng.choice(["cost", "upper", "sides", "linking sides", "entry", "add", "remove"])
    if edit in ("cost", "upper"):
        arrays[edit][col] = max(
            arrays[edit][col] + step, problem.lower[col] if edit == "upper" else -99
        )
    elif edit.endswith("sides"):
        chosen = labels == -1 if edit == "linking sides" else row
        arrays["row_lower"][chosen] += step
        arrays["row_upper"][chosen] += step
    elif edit == "entry":
        matrix[row, rng.choice(np.flatnonzero(matrix[row]) if matrix[row].any() else [col])] += (
            step / 2
        )
    elif edit == "add":
        rows, names = np.r_[row, rows], [f"new{rng.random()}", *names]
    elif (labels == labels[row]).sum() > 1:
        rows, names = np.delete(rows, row), names[:row] + names[row + 1 :]
    arrays.update(row_lower=arrays["row_lower"][rows], row_upper=arrays["row_upper"][rows])
    matrix = matrix[rows]
    if edit == "add":
        matrix[0] *= rng.integers(1, 3, problem.n_cols)
    return replace(problem, matrix=csr_array(matrix), **arrays), labels[rows], names


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind", ["lp", "free lp", "mixed", "identical", "packing", "lot sizing", "two stage"]
)
def test_warm_agrees_with_cold_after_random_edits(kind, seed, tmp_path):
    problem, split = random_problem(kind, seed)
    rng, memory, labels = np.random.default_rng(seed), Memory(), split.row_block
    names, cols = [f"r{i}" for i in range(problem.n_rows)], [f"x{j}" for j in range(problem.n_cols)]
    for _ in range(6):
        memory.bind(names.copy, cols.copy)
        warm, optimum = run(*split_of(problem, labels), memory=memory), oracle(problem)
        assert warm.method == "branch_and_price"
        assert_sound(warm, problem, optimum)
        assert_solved(warm, optimum)
        if seed % 2 and warm.x is not None:
            memory.save(tmp_path / "state")
            memory = Memory.load(tmp_path / "state")
        problem, labels, names = edited(rng, problem, labels, names)


@pytest.mark.parametrize("kind", ["mixed", "lot sizing", "packing"])
def test_reductions_carried_over_to_other_sides_keep_the_optimum(kind):
    carried = 0
    for seed, name in enumerate(["slacks", "totals", "redundant_rows", "constant_variable"]):
        (problem, split), rng = random_problem(kind, seed), np.random.default_rng(seed)
        problem = RESPELLINGS[name](problem, split.row_block, rng)[0]
        reduced = reduce(problem)
        for row in rng.permutation(problem.n_rows)[:8]:
            step = rng.choice([-2, -1, 1, 3]) * (np.arange(problem.n_rows) == row)
            sides = {side: getattr(problem, side) + step for side in ("row_lower", "row_upper")}
            if (again := reduced.with_sides_of(moved := replace(problem, **sides))) is not None:
                carried += 1
                assert oracle(again.compact()) == pytest.approx(oracle(moved), abs=1e-5)
        assert reduced.with_sides_of(replace(problem, cost=problem.cost + 1)) is None
    assert carried


def test_only_a_changed_block_gets_a_new_pricer(monkeypatch):
    made, make = [], choice.builtin_pricer
    monkeypatch.setattr(choice, "BATCHES", ())
    monkeypatch.setattr(choice, "builtin_pricer", lambda b: made.append(b.index) or make(b))
    model, solver = assignment(), pyo.SolverFactory("dw")
    options = {**EXACT, "disable": ["lagrangian_tree", "trial"]}
    solver.solve(model, options=options)
    blocks, made[:] = solver.report.decomposition.blocks, []
    (row,) = blocks[1].constraints
    row.set_value(row.body <= row.ub + 3)
    solver.solve(model, options=options)
    pyo.SolverFactory("highs").solve(model)
    assert made == [1] and solver.report.objective == pytest.approx(pyo.value(model.cost))


@pytest.mark.parametrize("through_file", [False, True])
def test_a_moved_capacity_needs_no_pricing(through_file, tmp_path):
    model, solver = troll.build(4, "coarse"), pyo.SolverFactory("dw")
    options = {**EXACT, "rel_gap": 0.02, "state_file": tmp_path / "state" if through_file else None}
    solver.solve(model, options={**options, "rel_gap": 0.01})
    before = solver.report
    model.capacity["gas"] = 1.01 * pyo.value(model.capacity["gas"])
    solver = pyo.SolverFactory("dw") if through_file else solver
    solver.solve(model, options=options)
    assert before.rounds > 0 and solver.report.rounds == 0
    assert solver.report.gap <= 0.02 and solver.report.bound > before.bound

    cold = pyo.SolverFactory("dw")
    cold.solve(model, options={**EXACT, "rel_gap": 0.01})
    assert (
        cold.report.objective <= solver.report.bound
        and solver.report.objective <= cold.report.bound
    )


def test_a_deleted_family_of_constraints(tmp_path):
    model, solver = assignment(), pyo.SolverFactory("dw")
    model.extra = pyo.Constraint(model.assign.index_set(), rule=lambda m, *k: m.assign[k] <= 1)
    solver.solve(model, options={"method": "monolithic"})  # no decomposition keeps `extra` alive
    before = solver.report.objective
    model.del_component(model.extra)
    gc.collect()
    solver.save_state(tmp_path / "state")
    solver.solve(model, options=EXACT)
    assert (solver.report.status, solver.report.objective) == ("optimal", pytest.approx(before))


def test_state_of_another_model_does_no_harm():
    solver = pyo.SolverFactory("dw")
    for size, seed in ((12, 0), (12, 1), (13, 1), (40, 2), (12, 0)):
        model = generalised_assignment.build(size, seed)
        solver.solve(model, options=EXACT)
        pyo.SolverFactory("highs").solve(model)
        assert solver.report.objective == pytest.approx(pyo.value(model.cost))


def test_a_version_1_file_opens_whole():
    solver, model = pyo.SolverFactory("dw"), assignment()
    solver.load_state(VERSION_1)
    solver.solve(model, options=EXACT)
    pyo.SolverFactory("highs").solve(model)
    assert solver.report.rounds == 0 and solver.report.columns > 3
    assert (
        solver.report.history[0].objective
        == solver.report.bound
        == pytest.approx(pyo.value(model.cost))
    )


def rewritten(path, **changes):
    with np.load(VERSION_1) as archive, open(path, "wb") as stream:
        np.savez(
            stream,
            **{**archive, **{name: change(archive[name]) for name, change in changes.items()}},
        )
    return path


def test_columns_and_incumbent_from_a_file_are_checked(tmp_path):
    path = rewritten(tmp_path / "state", column_values=lambda v: 5 * v, incumbent=lambda x: 0 * x)
    solver, model = pyo.SolverFactory("dw"), assignment()
    solver.load_state(path)
    solver.solve(model, options=EXACT)
    pyo.SolverFactory("highs").solve(model)
    assert solver.report.objective == pytest.approx(pyo.value(model.cost))


def test_foreign_later_and_oversized_files_are_refused(tmp_path, monkeypatch):
    path, solver = tmp_path / "state", pyo.SolverFactory("dw")
    later = np.frombuffer(json.dumps({"name": state.FORMAT, "version": 2}).encode(), np.uint8)
    with pytest.raises(InputError, match="version 2.*Upgrade"):
        solver.load_state(rewritten(path, format=lambda _: later))
    for change in ({"prices": lambda p: p.astype(object)}, {"column_indices": lambda i: i + 10**6}):
        with pytest.raises(InputError, match="damaged"):
            solver.load_state(rewritten(path, **change))
    foreign = io.BytesIO()
    with zipfile.ZipFile(foreign, "w") as archive:
        archive.writestr("notes.txt", "mine")
    for content in (b"", b"name,value\n", foreign.getvalue()):
        path.write_bytes(content)
        with pytest.raises(InputError, match="no pyomo-dw state file"):
            solver.solve(assignment(), options={"state_file": path})
        assert path.read_bytes() == content
    monkeypatch.setattr(state, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="the limit"):
        solver.load_state(VERSION_1)


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    rng, original, path = np.random.default_rng(0), VERSION_1.read_bytes(), tmp_path / "state"
    expected, refused = state.read(VERSION_1)[0], 0
    for trial in range(400):
        content = bytearray(original[: rng.integers(len(original))] if trial % 8 == 0 else original)
        content[rng.integers(len(content))] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        try:
            found = state.read(path)[0]
        except InputError:
            refused += 1
        else:
            assert all(map(np.array_equal, vars(found).values(), vars(expected).values()))
    assert refused > 200


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    path, memory = tmp_path / "state", Memory.load(VERSION_1)
    memory.save(path)
    saved = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(InputError, match="No space"):
        memory.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == saved


def test_the_state_is_saved_while_the_solve_runs(tmp_path, monkeypatch):
    saved, write = [], state.write
    monkeypatch.setattr("pyomo_dw.resolve.memory._CHECKPOINT_INTERVAL", 0.0)
    monkeypatch.setattr(
        state, "write", lambda *what: (write(*what), saved.append(path.read_bytes()))
    )
    first, second, path = pyo.SolverFactory("dw"), pyo.SolverFactory("dw"), tmp_path / "state"
    first.solve(assignment(), options={**EXACT, "state_file": path})
    path.write_bytes(saved[len(saved) // 2])  # what a run killed halfway would have left
    second.load_state(path)
    second.solve(assignment(), options=EXACT)
    assert (
        second.report.objective == first.report.objective
        and second.report.rounds < first.report.rounds
    )
