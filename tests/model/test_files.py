import gzip
import math
import pickle
import random

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.files import text
from pyomo_dw.model.files.reader import read_model
from tests.support.modelling import optimum

LP = """\\ Café
Maximize
 profit: 3 z(1,a) + 2 y#1 + name + 10
Subject To
 room: z(1,a) + y#1 + name <= 4.5
 name: z(1,a) - y#1 >= -8
 empty: 0 name <= 1
 free: y#1 >= -inf
Bounds
 z(1,a) <= 2
 0 <= unused <= 1
General
 y#1
SOS
 pick: S1:: z(1,a):1
   name : 2
End
"""
MPS = """* Café
NAME          plant
OBJSENSE MAXIMIZE
ROWS
 N  profit
 L  room
 G  name
 L  empty
 N  free
COLUMNS
    z(1,a)    profit    3   room    1
    z(1,a)    name      1
    M         'MARKER'      'INTORG'
    y#1       profit    2   room    1
    y#1       name     -1   free    1
    M         'MARKER'      'INTEND'
    name      profit    1   room    1
    unused    profit    0
RHS
    rhs       profit  -10   room  4.5
    rhs       name     -8   empty   1
BOUNDS
 UP b         z(1,a)    2
 PL b         y#1
 UP b         unused    1
SOS
 S1 SOS       pick      1
    z(1,a)    1
    name      2
ENDATA
"""
formats = pytest.mark.parametrize(
    ("name", "content"), [("m.lp", LP), ("m.mps", MPS)], ids=["lp", "mps"]
)


@pytest.fixture
def read(tmp_path):
    def read(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_model(tmp_path / name)

    return read


@formats
def test_names_order_and_meaning_are_kept(read, name, content, capfd):
    model = read(name, content)
    assert capfd.readouterr() == ("", "")
    compiled = compile_model(model)
    assert compiled.row_names()[:4] == ["room", "name", "empty", "free"]
    assert compiled.col_names()[:4] == ["z(1,a)", "y#1", "name", "unused"]
    assert compiled.problem.row_upper[:4].tolist() == [4.5, math.inf, 1, math.inf]
    assert optimum(model) == pytest.approx(20.5) == model.objective()
    assert model.find_component("y#1").value == 3
    assert model.find_component("room").name == "room"
    assert optimum(pickle.loads(pickle.dumps(model))) == pytest.approx(20.5)


@formats
def test_a_clone_can_be_edited_and_given_to_another_solver(read, name, content, tmp_path):
    model = read(name, content)
    clone = model.clone()
    clone.sos1.deactivate()
    clone.extra = pyo.Constraint(expr=clone.variables["y#1"] <= 1)
    pyo.SolverFactory("highs").solve(clone)
    assert clone.objective() == pytest.approx(19.5) == optimum(clone)
    assert model.variables["y#1"].value is None
    again = str(tmp_path / f"again_{name}")
    model.write(again, io_options={"symbolic_solver_labels": name == "m.lp"})
    assert optimum(read_model(again)) == pytest.approx(20.5)


@formats
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, name, content, encoding, newline):
    data = content.replace("\n", newline).encode(encoding)
    assert optimum(read(name.upper(), data)) == pytest.approx(20.5)
    assert optimum(read(name + ".GZ", gzip.compress(data))) == pytest.approx(20.5)


@pytest.mark.parametrize(
    "word", ["NAME", "Objsense", "qsection", "max", "minimum", "bounds", "sos"]
)
def test_mps_names_that_look_like_keywords(read, word):
    model = read("m.mps", MPS.replace("name", word))
    assert optimum(model) == pytest.approx(20.5)
    assert model.constraints[word].lb == -8 and model.variables[word].value == 0


def test_fixed_format_with_spaces_in_names(read, capfd):
    lines = [
        "NAME          fixed",
        "ROWS",
        " N  cost",
        " L  my row",
        " N  my note",
        "COLUMNS",
        "    my col    cost               1.0   my row             2.0",
        "RHS",
        "    rhs       my row             8.0",
        "RANGES",
        "    rng       my row             2.0",
        "ENDATA",
    ]
    model = read("m.mps", "\n".join(lines))
    assert capfd.readouterr() == ("", "")
    assert compile_model(model).row_names() == ["my row", "my note"]
    assert optimum(model) == pytest.approx(3) == model.variables["my col"].value


def test_a_named_objective(read):
    content = MPS.replace("ROWS", "OBJNAME\n free\nROWS")
    assert optimum(read("m.mps", content)) == pytest.approx(4)


@formats
def test_every_truncation_is_refused(read, name, content):
    for data, suffix in [(content.strip().encode(), ""), (gzip.compress(content.encode()), ".gz")]:
        for end in range(len(data)):
            with pytest.raises(InputError, match=name):
                read(name + suffix, data[:end])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.lp", "\\ nothing\n", "is empty"),
        ("m.lp", "Minimize\nEnd", "no variables"),
        ("m.txt", LP, ".lp or .mps"),
        ("m.lp", MPS, "another format"),
        ("m.lp", b"PK\3\4\0\0a", "not a text file"),
        ("m.lp", LP.replace("room", "rôle").encode("cp1252"), "line 5.*UTF-8"),
        ("m.lp", LP.replace("+ 10", "+ [ name ^ 2 ] / 2"), "quadratic"),
        ("m.lp", LP.replace("0 name", "[ name ^ 2 ]"), "quadratic"),
        ("m.lp", LP.replace("General", "Semi-continuous"), "'y#1' is semi-continuous"),
        ("m.lp", LP.replace("0 name", "y#1 = 1 -> name"), "indicator"),
        ("m.lp", LP.replace("0 name", "name + 3"), r"(?s)constant.*m\.lp:7"),
        ("m.lp", LP.replace(" empty", "Lazy Constraints\n empty"), "Lazy Constraints at line 7"),
        ("m.lp", LP.replace("empty", "room"), "repeats the row name 'room'"),
        ("m.lp", LP.replace("name : 2", "other : 2"), "'other', which is not a column"),
        ("m.lp", LP.replace("name : 2", "name"), "SOS at line 14"),
        ("m.mps", MPS.replace("SOS\n", "QUADOBJ\n"), "QUADOBJ at line 26: Quadratic"),
        ("m.mps", MPS.replace("SOS\n", "INDICATORS\n"), "INDICATORS"),
        ("m.mps", MPS.replace("UP b         z", "SC b         z"), "semi-continuous"),
        ("m.mps", MPS.replace("empty   1", "other   1"), '"other"'),
        ("m.mps", MPS.replace("UP b         unused", "UP b         z(1,a)"), "duplicate upper"),
        ("m.mps", MPS.replace(" L  empty", " L  empty\n L  room"), 'same name "room"'),
        ("m.mps", MPS.replace("4.5", "4,5"), "4,5"),
        ("m.mps", MPS.replace("MAXIMIZE", "UP"), "MAX or MIN"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_would_be_lost_is_refused_by_name(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)


def test_unreadable_paths(tmp_path):
    (tmp_path / "folder.lp").mkdir()
    for name in ("missing.lp", "folder.lp"):
        with pytest.raises(InputError, match=f"Cannot read .*{name}"):
            read_model(tmp_path / name)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(text, "SIZE_LIMIT", 2_000_000)
    # A reader that went on to the end would report the damage there instead.
    endless = gzip.compress(b" " * 1_000_000) * 1000 + b"damage"
    for name, content in [("m.lp", " " * 2_000_001), ("m.lp.gz", endless)]:
        with pytest.raises(InputError, match="limit of 2 MB"):
            read(name, content)


def mutated(content, rng):
    words = content.replace("\n", " \n ").split(" ")
    extras = ["", "\n", ":", "::", "nan", "1e999", "-", "é", "S2", "SOS", "N", "\t", "[", "\nRHS"]
    for _ in range(rng.randint(1, 3)):
        at = rng.choice([i for i, word in enumerate(words) if word])
        words[at] = rng.choice([rng.choice(extras), rng.choice(words), words[at][:-1]])
    return " ".join(words).replace(" \n ", "\n")


@formats
def test_damaged_files_give_a_sound_model_or_a_message(read, name, content, capfd):
    rng, accepted = random.Random(0), 0
    for _ in range(250):
        try:
            problem = compile_model(read(name, mutated(content, rng))).problem
        except InputError:
            continue
        accepted += 1
        assert problem.n_cols and np.isfinite(np.r_[problem.cost, problem.matrix.data]).all()
        assert not np.isnan(np.r_[problem.lower, problem.upper, problem.row_lower]).any()
    assert 0 < accepted < 250
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "value"), [("book_dantzig", 63.578947), ("strong_s_75_15_14", -7158)]
)
def test_published_optima(instances, name, value):
    assert optimum(read_model(instances / f"{name}.lp.gz")) == pytest.approx(value)
