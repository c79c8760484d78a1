"""`pyomo dw` and `pyomo solve --solver=dw`, through Pyomo's own command."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from pyomo.scripting.pyomo_main import main

from pyomo_dw.plugins.options import OPTIONS
from tests.support.small_models import PLANTS, assignment

EXACT = "--method=branch_and_price"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plants.py").write_text(PLANTS)
    Path("ten.dat").write_text("param hours := 10;\n")


@pytest.fixture
def dw(capsys):
    """Runs `pyomo dw`, and gives its exit status, output and error output."""

    def run(*words):
        try:
            status = main(["dw", *words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def pyomo(*words):
    """A fresh process, in which only the entry point can have registered the solver."""
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_pyomo_solve_with_options_suffixes_and_saved_results():
    Path("plants.py").write_text(PLANTS + "model.unused = pyo.Var()\n")
    output = pyomo(
        *["solve", "--solver=dw", "--solver-options=method=branch_and_price threads=2"],
        *["--stream-output", "--solver-suffix=dual", "--save-results=out.json", "--json"],
        *["plants.py", "ten.dat"],
    )
    assert "3 blocks, 1 linking constraint" in output and "branch_and_price" in output
    solution = json.loads(Path("out.json").read_text())["Solution"][1]
    assert solution["Objective"]["profit"]["Value"] == pytest.approx(42)
    assert solution["Variable"]["a[0]"]["Value"] == pytest.approx(2)
    assert solution["Constraint"]["shared"]["Dual"] == pytest.approx(3)


def test_pyomo_solve_with_the_transformation():
    flags = ["--solver=dw", "--transform=dw.reformulate", "--solver-suffixes=rc"]
    pyomo("solve", *flags, "plants.py", "ten.dat")
    solution = yaml.safe_load(Path("results.yml").read_text())["Solution"][1]
    assert solution["Objective"]["profit"]["Value"] == pytest.approx(42)
    assert solution["Variable"]["b[0]"]["Rc"] == pytest.approx(-2)


def test_pyomo_solve_with_a_yaml_config():
    options = {"method": "price_and_branch", "disable": ["smoothing"], "timelimit": 60}
    config = {
        "model": {"filename": "plants.py"},
        "data": {"files": ["ten.dat"]},
        "solvers": [{"solver name": "dw", "options": options}],
    }
    Path("config.yaml").write_text(yaml.safe_dump(config))
    pyomo("solve", "config.yaml")
    results = yaml.safe_load(Path("results.yml").read_text())
    assert results["Problem"][0]["Upper bound"] == pytest.approx(42)
    assert "price_and_branch" in results["Solver"][0]["Termination message"]


def test_solve_saves_solution_and_summary(dw):
    files = ["--solution=x.csv", "--summary=s.json"]
    status, out, err = dw("solve", "plants.py", EXACT, "ten.dat", *files)
    assert (status, err) == (0, "")
    assert "incumbent" in out and "objective  42\nbound      42\ngap        0.00%" in out
    with open("x.csv") as file:
        values = {row["variable"]: float(row["value"]) for row in csv.DictReader(file)}
    assert (len(values), values["a[0]"]) == (6, pytest.approx(2))
    summary = json.loads(Path("s.json").read_text(), parse_constant=pytest.fail)
    assert (summary["version"], summary["method"]) == (1, "branch_and_price")
    assert (summary["objective"], summary["prices"]) == (42, {"shared": pytest.approx(3)})


def test_script_hooks_neighbours_and_fixed_variables(dw):
    Path("inner").mkdir()
    Path("inner/plants_neighbour.py").write_text(PLANTS)
    Path("inner/main.py").write_text(
        "def pyomo_create_model(options, model_options):\n"
        "    from plants_neighbour import model\n"
        "    return model\n"
        "def pyomo_modify_instance(options, model, instance):\n"
        "    instance.a[2].fix(1)\n"
        "if __name__ == '__main__':\n"
        "    raise SystemExit('not for import')\n"
    )
    status, out, _ = dw("solve", "inner/main.py", "ten.dat", "-q", "--solution=x.json")
    assert status == 0 and "incumbent" not in out and "objective  34\n" in out
    assert json.loads(Path("x.json").read_text())["variables"]["a[2]"] == 1


@pytest.mark.parametrize("name", ["jobs.lp", "jobs.mps"])
def test_detect_writes_a_split_that_solve_reads(dw, name):
    assignment().write(name, io_options={"symbolic_solver_labels": True})
    status, out, _ = dw("detect", name, "--write=a.dec", "--plot=m.png", "--graph=g.svg")
    assert status == 0 and out.startswith("4 blocks, 14 linking constraints\n")
    assert Path("m.png").read_bytes().startswith(b"\x89PNG") and "<svg" in Path("g.svg").read_text()
    files = ["--report=r.html", "--plot=p.pdf"]
    assert dw("solve", name, EXACT, "--decomposition=a.dec", *files)[0] == 0
    assert "Read from a.dec" in Path("r.html").read_text(encoding="utf-8")
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")


def test_infeasible_prints_the_diagnosis_and_writes_no_solution(dw):
    Path("ten.dat").write_text("param hours := -3;\n")
    files = ["--solution=x.csv", "--report=r.html", "--summary=s.json", "--plot=p.png"]
    status, out, _ = dw("solve", "plants.py", "ten.dat", *files)
    assert status == 0 and "shared above its upper limit by 3" in out
    assert not Path("x.csv").exists()
    assert json.loads(Path("s.json").read_text())["objective"] is None


def test_a_limit_without_a_solution_fails(dw):
    status, out, _ = dw("solve", "plants.py", "ten.dat", "--time-limit=0", "--report=r.html")
    assert status == 1 and "time limit" in out


def test_help_comes_from_the_declarations(dw, monkeypatch):
    monkeypatch.setenv("COLUMNS", "500")
    status, out, _ = dw("solve", "--help")
    assert status == 0
    for name, option in OPTIONS.items():
        assert f"--{name.replace('_', '-')}" in out and option.description in out


SCRIPTS = {
    "empty.lp": "",
    "none.py": "x = 1\n",
    "syntax.py": "x = (\n",
    "raises.py": "x = 1\n1 / 0\n",
    "exits.py": "raise SystemExit(0)\n",
    "two.py": "import pyomo.environ as pyo\na, b = pyo.ConcreteModel(), pyo.ConcreteModel()\n",
    "bad.dat": "param hours := 10\nparam nothing := 2;;; [",
}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve", "MODEL"),
        ("solve missing.py", "missing.py"),
        ("detect missing.lp", "missing.lp"),
        ("solve empty.lp", "empty.lp"),
        ("solve empty.lp ten.dat", "cannot use ten.dat"),
        ("solve none.py", "defines no Pyomo model"),
        ("solve syntax.py", "line 1"),
        ("solve raises.py", "raises.py, line 2"),
        ("solve exits.py", "SystemExit"),
        ("solve two.py", "--model-name"),
        ("solve two.py --model-name=c", "it has a, b"),
        ("solve two.py ten.dat --model-name=a", "is concrete"),
        ("solve plants.py", "hours"),
        ("solve plants.py missing.dat", "missing.dat"),
        ("solve plants.py bad.dat", "bad.dat"),
        ("solve plants.py none.py", "Data files end in"),
        ("solve plants.py ten.dat --relgap 1", "nearest known one is --rel-gap"),
        ("solve plants.py ten.dat --rel-gap=-1", "rel_gap"),
        ("solve plants.py ten.dat --decomposition=missing.dec", "missing.dec"),
        ("solve plants.py ten.dat --state-file=none.py", "none.py"),
        ("solve plants.py ten.dat --solution=./ten.dat", "overwrite an input"),
        ("solve plants.py ten.dat --report=link", "overwrite an input"),
        ("solve plants.py ten.dat --solution=a --summary=a", "the file of --solution"),
        ("solve plants.py ten.dat --summary=no/s.json", "no folder"),
        ("solve plants.py ten.dat --summary=.", "is a folder"),
        ("detect plants.py ten.dat --write=plants.py", "overwrite an input"),
        ("detect plants.py ten.dat --plot=a.txt", ".png"),
    ],
)
def test_a_mistake_gives_one_message_and_changes_no_file(dw, words, message):
    for name, text in SCRIPTS.items():
        Path(name).write_text(text)
    os.link("plants.py", "link")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = dw(*words.split())
    assert status == 2 and message in err and len(err.splitlines()) == 1
    assert "ERROR" not in out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_pictures_without_matplotlib_say_what_to_install(dw, monkeypatch):
    monkeypatch.delitem(sys.modules, "pyomo_dw.report.plots", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, out, err = dw("solve", "plants.py", "ten.dat", "--report=r.html")
    assert (status, out) == (2, "") and "[plot]" in err


@pytest.mark.parametrize(
    "words",
    [
        "pyomo.scripting.pyomo_main dw detect {folder}/plants.py {folder}/ten.dat",
        "examples.troll --clusters 2 --resolution coarse",
    ],
)
def test_a_closed_pipe_ends_a_command_quietly(words, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", *(word.format(folder=tmp_path) for word in words.split())]
    root = Path(__file__).parents[2]
    with open(writer, "w") as pipe:
        done = subprocess.run(command, cwd=root, stdout=pipe, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "")


def test_names_stay_text_and_the_format_is_the_one_named(dw):
    rows = "ROWS\n N cost\nCOLUMNS\n =A1+1 cost 1\nBOUNDS\n LO b =A1+1 -2\nENDATA\n"
    Path("m.mps").write_text(rows)
    assert dw("solve", "m.mps", "--solution", "x.csv")[0] == 0
    assert Path("x.csv").read_text() == "variable,value\n'=A1+1,-2.0\n"
    status, _, error = dw("solve", "m.mps", "--solution", "x.xlsx")
    assert status == 2 and ".csv or .json" in error


BUILDERS = """
from tests.support import small_models

def helper(x):
    raise RuntimeError("not to be called")

def build_model(jobs=8):
    return small_models.assignment(machines=2, jobs=jobs)

def main():
    raise RuntimeError("not to be called")
"""


def test_a_script_with_only_a_function_that_builds_the_model(dw):
    Path("b.py").write_text(BUILDERS)
    assert "16 variables (16 integer), 10 constraints" in dw("solve", "b.py")[1]
    assert "12 variables" in dw("solve", "b.py", "--model-name", "build_model(jobs=6)")[1]
    Path("b.py").write_text(BUILDERS.replace("jobs=8", "jobs"))
    status, _, error = dw("solve", "b.py")
    assert status == 2 and "--model-name 'build_model(...)'" in error


def test_detect_names_the_pricers_that_a_solve_uses(dw):
    Path("b.py").write_text(BUILDERS)
    dw("solve", "b.py", EXACT, "--summary", "s.json")
    first, second = json.loads(Path("s.json").read_text())["pricers"]
    assert first == second and f"Pricers:\n  {first} for all 2 blocks" in dw("detect", "b.py")[1]


def test_pyomo_solve_shows_why_a_model_is_infeasible():
    Path("ten.dat").write_text("param hours := -1;\n")
    out = pyomo("solve", "--solver=dw", "plants.py", "ten.dat")
    (solver,) = yaml.safe_load(Path("results.yml").read_text())["Solver"]
    assert "shared" in out and "shared" in solver["Termination message"]
