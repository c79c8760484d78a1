"""Imports flow one way, and what every `pyomo` command loads stays light."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pyomo_dw

PACKAGE = Path(pyomo_dw.__file__).parent
LAYERS = [
    "errors",
    "clock",
    "threads",
    "runtime",
    "kernels",
    "model",
    "highs",
    "presolve",
    "structure",
    "pricing",
]
LAYERS += ["master", "search", "resolve", "driver", "report", "plugins", "__init__"]
ARRAYS_ONLY = ("highs", "presolve", "pricing", "master", "search", "resolve", "driver")


def imports(path):
    """The dotted names that a file imports, inside functions too."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_from_earlier_ones():
    upstream = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = LAYERS[: LAYERS.index(layer) + 1]
        for name in imports(path):
            top, *rest = name.split(".")
            # Only the plugins may ask the package itself, for its version.
            ours = top == "pyomo_dw" and (rest[0] if rest else "plugins") not in allowed
            arrays_only = top == "pyomo" and layer in ARRAYS_ONLY
            if ours or arrays_only or top in ("examples", "benchmarks", "tests"):
                upstream.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert upstream == []


def test_the_entry_point_loads_no_heavy_library():
    code = (
        "import sys, pyomo.environ as pyo\n"
        "before = set(sys.modules)\n"
        "import pyomo_dw.plugins.command\n"
        "assert pyo.SolverFactory('dw').available()\n"
        "assert 'dw.reformulate' in pyo.TransformationFactory\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})\n"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) - sys.stdlib_module_names <= {"pyomo", "pyomo_dw"}


def test_every_export_exists():
    assert [getattr(pyomo_dw, name).__name__ for name in pyomo_dw.__all__] == pyomo_dw.__all__
    assert not hasattr(pyomo_dw, "solve")


def test_a_solve_loads_no_more_of_scipy_than_it_needs():
    code = (
        "import sys, pyomo.environ as pyo, pyomo_dw\n"
        "from tests.support.small_models import assignment\n"
        "pyo.SolverFactory('dw').solve(assignment(), method='branch_and_price')\n"
        "assert not {'scipy.stats', 'scipy.sparse.linalg', 'numpy.f2py'} & sys.modules.keys()\n"
        "import numpy.f2py.f2py2e, scipy.sparse.csgraph\n"
        "assert 'dijkstra' in dir(scipy.sparse.csgraph) and numpy.f2py.get_include()\n"
        "from pyomo.common.dependencies import scipy, scipy_available\n"
        "assert scipy_available and scipy.stats.norm.cdf(0) == 0.5\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])
