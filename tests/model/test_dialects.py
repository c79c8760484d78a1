"""LP and MPS files as other programs write them, and names in the CSV files that we write."""

import re

import pytest

from pyomo_dw.model.files.cells import as_text, from_text
from pyomo_dw.model.files.reader import read_model
from tests.support.modelling import optimum

# Both have the optimum -7, at x = 3 and y = 1.
LP = "Minimize\n cost: - 2 x - y\nSubject To\n room: x + y <= 4\nBounds\n x <= 3\nEnd\n"
MPS = """NAME plant
ROWS
 N cost
 L room
COLUMNS
 x cost -2 room 1
 y cost -1 room 1
RHS
 first room 4
BOUNDS
 UP first x 3
ENDATA
"""
GLPK = "* Problem:\n* Class:      LP\n* Rows:       1\n* Format:     Free MPS\n*\n"
CONSTANT = MPS.replace("room 4", "room 4 cost 10")
GAINS = MPS.replace("cost -", "cost ")
MARKED = MPS.replace(" y cost", " M 'MARKER' 'INTORG'\n y cost").replace("room 4", "room 9")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / ("m.mps" if "ENDATA" in content else "m.lp")
        path.write_text(content)
        return read_model(path)

    return read


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("*SENSE:Maximize\n" + GAINS, 7),
        ("*SENSE:Minimize\n" + MPS, -7),
        ("* The sense: maximum use of the room\n" + MPS, -7),
        ("*SENSE:Maximize\n" + MPS.replace("ROWS", "OBJSENSE\n MIN\nROWS"), -7),
        ("OBJSENSE\n MAX\n" + GAINS, 7),
        (MPS.replace("RHS", " z room 0 $ empty column\n$ a line\nRHS"), -7),
        (MPS.replace(" L room", " L room $hours").replace("x 3", "x 3 $ 4 last year"), -7),
        (MPS.replace("room", "$room").replace(" x ", " $x "), -7),
        (MPS.replace(" first", ""), -7),
        (GAINS.replace("BOUNDS", "RANGES\n room 1\nBOUNDS"), 3),
        (CONSTANT, -17),
        ("\\* two\n lines *\\\n" + LP, -7),
        (LP.replace("- 2 x - y", "2 x + y").replace("room:", "room[0]: 1.5 <="), 1.5),
        (LP.replace("x + y <= 4", "4 >= x + y >= 1"), -7),
        (LP.replace(" x", " st"), -7),
        (LP.replace("End", "General\n x\nBinary\n y\nEnd"), -7),
    ],
)
def test_spellings_with_one_meaning(read, content, value, caplog):
    assert optimum(read(content)) == pytest.approx(value)
    assert not caplog.text


@pytest.mark.parametrize("name", ["x[0,0]", "x[-1,a+b]", "x[1][2]", "x[08:00,[a]]", "b[1].x[2]"])
def test_names_with_brackets(read, name):
    sets = f"SOS\n s[1]: S1:: {name}:1 y:2\nEnd"
    model = read(LP.replace(" x", f" {name}").replace("room", "room[a]").replace("End", sets))
    assert optimum(model) == pytest.approx(-6)
    assert model.variables[name].value == pytest.approx(3)
    assert list(model.constraints) == ["room[a]"] and list(model.sos1) == ["s[1]"]


@pytest.mark.parametrize(
    ("content", "value", "warning"),
    [
        (LP.replace("End", "Binaries\n x\nEnd"), -5, "'x' is under Binaries"),
        (LP.replace("x <= 3", "x free\nbin x\ngen y"), -5, "'x' is under Binaries"),
        (MPS.replace("BOUNDS", " second room 9\nBOUNDS"), -7, "RHS at line 8 has 2.*'first'"),
        (MPS.replace("ENDATA", " UP other x 1\nENDATA"), -7, "BOUNDS at line 10 has 2"),
        (MARKED, -7, "'y' is an integer without bounds"),
        (
            LP.replace("Subject", "\\* constant term = -2.5 *\\\nSubject"),
            -7,
            "-2.5. It is left out",
        ),
        (GLPK + CONSTANT, 3, "constant is read as 10"),
    ],
)
def test_a_disputed_reading_is_stated(read, content, value, warning, caplog):
    assert optimum(read(content)) == pytest.approx(value)
    assert re.search(warning, caplog.text)


@pytest.mark.parametrize("content", [LP, MPS])
def test_a_negative_upper_bound(read, content, caplog):
    assert read(content.replace(" 3", " -3")).variables["x"].bounds == (0, -3)
    assert "'x' has a negative upper bound" in caplog.text


@pytest.mark.parametrize("name", ["=A1+1", "+1", "-x", "@SUM(A1)", " =1", "\tx", "'=1", "#3"])
def test_a_name_is_never_a_formula_and_reads_back(name):
    assert as_text(name) == "'" + name and from_text(as_text(name)) == name


@pytest.mark.parametrize("name", ["x[1]", "A-1", "'t Zand", "7", ""])
def test_other_names_are_left_alone(name):
    assert as_text(name) == name == from_text(name)
