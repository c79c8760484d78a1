"""Kernels and threads, wherever Python runs."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

KERNEL = """
from pyomo_dw.kernels.calls import kernel

@kernel
def double(x):
    return 2 * x
"""
CALL = """
from pyomo_dw.kernels import calls
from pyomo_dw.clock import Clock
from own import double
calls._LOADING, calls._TICK, clock = 0.0, 0.001, Clock()
clock.note = print
print(calls.call(clock, double, 21))
"""


def python(code, folder, **env):
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(folder)]), **env}
    env.pop("NUMBA_CACHE_LOCATOR_CLASSES", None)
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_kernel_compiles_once_even_where_the_package_cannot_be_written(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    (tmp_path / "__pycache__").write_text("a file in the folder's place stops even root")
    first, second = (python(CALL, tmp_path, XDG_CACHE_HOME=str(tmp_path / "user")) for _ in "12")
    assert "Compiling" in first and first.endswith("42\n")
    assert second == "42\n"


def test_the_time_limit_ends_the_wait_for_any_kernel_and_its_compilation_is_kept(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    code = """
from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.kernels import calls
from own import double
calls._LOADING = 60.0
try:
    with Clock(0.0).as_current():
        print(double(21))
except Stopped:
    print("stopped")
"""
    assert [python(code, tmp_path) for _ in "12"] == ["stopped\n", "42\n"]


def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path):
    (tmp_path / "inner").mkdir()
    caller = KERNEL.replace("@kernel", "from inner.own import double as inner\n@kernel")
    (tmp_path / "own.py").write_text(caller.replace("2 * x", "inner(x)"))
    for factor in (2, 30):
        (tmp_path / "inner" / "own.py").write_text(KERNEL.replace("2 * x", f"{factor} * x"))
        assert python("from own import double; print(double(1))", tmp_path) == f"{factor}\n"


def test_an_installed_package_keeps_its_cache_outside_its_folder(tmp_path, monkeypatch):
    from pyomo_dw.kernels import cache

    package = tmp_path / "site-packages" / "pyomo_dw"
    monkeypatch.setattr(cache, "_PACKAGE", package)
    place = Path(cache._Locator(python, str(package / "master" / "own.py")).get_cache_path())
    assert place.is_relative_to(package.parent) and not place.is_relative_to(package)


def test_a_solve_in_a_thread_that_outlives_the_main_one(tmp_path):
    code = """
import threading, pyomo.environ as pyo, pyomo_dw
from tests.support.small_models import assignment

def late():
    threading.main_thread().join()
    for method in ("auto", "branch_and_price"):
        solver = pyo.SolverFactory("dw")
        solver.solve(assignment(), method=method, threads=2)
        print(solver.report.status)

threading.Thread(target=late).start()
"""
    assert python(code, tmp_path).split() == ["optimal", "optimal"]
