import random
import re

import pytest

from examples.troll import decoding, files, model, spreadsheet, synthetic
from pyomo_dw.errors import InputError
from tests.support.troll_fields import contents, write_linear_field

PSI = "well,wellhead_pressure (psi),gas,oil,water"


@pytest.fixture
def path(tmp_path):
    return write_linear_field(tmp_path)


def edit(path, name, old, new):
    file = path.parent / name
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def test_the_shipped_files_are_the_generators_output():
    pytest.importorskip("fluids")
    assert contents(files.read_field(files.SHIPPED)) == contents(synthetic.generate()[0])


def test_a_written_field_reads_back(path, tmp_path):
    edit(path, "field.toml", 'pipe = "link"', 'pipe = ["link", "narrow"]')
    edit(path, "field.toml", "[well.c]", "[fluid]\ntemperature=9\n[well.c]\nin_service=false")
    field = files.read_field(path)
    assert contents(files.read_field(files.write_field(field, tmp_path / "copy"))) == contents(
        field
    )


def unsorted(text):
    header, *rows = text.splitlines()
    random.Random(0).shuffle(rows)
    return "\n".join([header, *rows])


def continental(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "semicolons": lambda text: continental(text).encode(),
    "grouped digits": lambda text: continental(text).replace("1500", "1.500").encode(),
    "spaced digits": lambda text: text.replace("1500", "1\u00a0500").encode(),
    "quoted commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text).encode(),
    "bom and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "title": lambda text: f"sep=,\nWell tests; May,,\n\n{text}".encode(),
    "blank rows": lambda text: text.replace("\n", "\n,,,,\n\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "units": lambda text: (
        text.replace("gas", "Gas [10\u00b3 Sm\u00b3/d]").replace("_", " ").encode()
    ),
    "unsorted": lambda text: unsorted(text).encode(),
    "extra column": lambda text: re.sub(r"(?m)^(?=.)", "note, ", text).encode(),
    "wrapped heading": lambda text: text.replace("gas", '"gas\n(kSm3/d)"').encode(),
    "quote in the title": lambda text: f'"6 inch chokes\n{text}'.encode(),
    "comment": lambda text: text.replace("\n", "\n# tested in May, twice\n", 2).encode(),
    "failed formulas": lambda text: re.sub(r"(?m)^(?=.)", "#N/A,", text).encode(),
    "pasted twice": lambda text: (text + text).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_spreadsheets_save_them(path, form):
    expected = contents(files.read_field(path))
    for table in path.parent.glob("*.csv"):
        table.write_bytes(SAVED_AS[form](table.read_text()))
    assert contents(files.read_field(path)) == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("wells.csv", "b,20,700", "b,20,-700", "wells.csv, line 4: gas is negative"),
        ("wells.csv", "b,20,700", "b,20,", "wells.csv, line 4: gas must be a number"),
        ("wells.csv", "b,20,700", "b,20,nan", "wells.csv, line 4: gas must be a number"),
        ("wells.csv", "b,20,700", "b,20,1e999", "wells.csv, line 4: gas 1e999 is too large"),
        ("wells.csv", "b,20,700", "b,20,700,5", "wells.csv, line 4: more cells"),
        ("wells.csv", "b,20,700", "bb,20,700", "wells.csv, line 4: unknown well 'bb'.*'b'"),
        ("wells.csv", "b,20", "stray,9,1,1,1\nb,20", "line 4: unknown well 'stray'"),
        ("wells.csv", "b,20,700", ",20,700", "wells.csv, line 4: the well's name is missing"),
        ("wells.csv", "b,60", "b,20", "wells.csv, line 5: line 4 has other values"),
        ("wells.csv", "b,60,100,80,60\n", "", "wells.csv, line 4: well 'b' needs two"),
        ("wells.csv", ",oil,", ",crude,", "wells.csv, line 1: no column oil"),
        ("wells.csv", "_pressure", "_pressure (ft)", "line 1: .*not a known unit"),
        ("wells.csv", "gas", "gas (MSm3/day)", "line 1: .*a thousand or a million"),
        ("wells.csv", "b,20,700", "#REF!,20,700", "wells.csv, line 4: unknown well '#REF!'"),
        ("wells.csv", "b,20,700", '"b,20,700', "wells.csv, line 4: a quote"),
        ("wells.csv", "b,20", f"{PSI}\nb,20", "wells.csv, line 4: .*gauge or absolute"),
        ("wells.csv", "\n", "\n,bar,kSm3/d,t/d,m3/d\n", "line 2: oil in 't/d': not a known"),
        ("wells.csv", ",water", ",water,oil", "wells.csv, line 1: two columns are named oil"),
        ("pipes.csv", "trunk,750,999,0,44.9700\n", "", "line [679]: .*gas 750, oil 999, water 0"),
        ("pipes.csv", "trunk,750,999,0,", "trunk,75,999,0,", "pipes.csv, line 8: .*no row"),
        ("pipes.csv", "link,0,0,0,", "lnk,0,0,0,", "pipes.csv, line 14: .*'lnk'.*'link'"),
        ("pipes.csv", "44.9700", '"44,97"', "pipes.csv, line 8: .*uses a decimal point"),
        ("field.toml", "= 800", "= 800 Sm3", "field.toml: not valid TOML.*line 2"),
        ("field.toml", "= 800", "= -1", "gas_capacity must be 0 or more"),
        ("field.toml", "= 800", "= nan", "gas_capacity must be 0 or more"),
        ("field.toml", "= 800", "= true", "gas_capacity must be a number"),
        ("field.toml", "gas_capacity", "gas_capcity", "Did you mean 'gas_capacity'"),
        ("field.toml", "gas_capacity = 800", "", "gas_capacity is missing"),
        ("field.toml", "gas_capacity", "version = 2\ngas_capacity", "version 2 is unknown"),
        ("field.toml", '["a"]', '["a", "e"]', "manifold 1: well 'e' has no curve"),
        ("field.toml", '["d"]', '["d", "A"]', "cluster 2, manifold 1: there is already a well"),
        ("field.toml", '["S"]', '["Shut in"]', "cannot be the name of a line"),
        ("field.toml", '["S"]', "[]", "at least one line"),
        ("field.toml", '"link"', '["link"]', "one for each of 2 lines"),
        ("field.toml", "well.c", "well.z", "well 'z': no manifold has this well"),
        ("field.toml", "wells.csv", "gone.csv", "gone.csv: cannot be read"),
    ],
)
def test_mistakes_are_located(path, name, old, new, message):
    edit(path, name, old, new)
    with pytest.raises(InputError, match=message):
        files.read_field(path)


def test_a_row_of_units_below_the_header(path):
    expected = contents(files.read_field(path))
    edit(path, "wells.csv", "\n", "\n,[bar],kSm3/d,Sm3/d,m3/d\n")
    assert contents(files.read_field(path)) == expected


def test_what_is_ambiguous_is_not_guessed(path):
    wells = path.parent / "wells.csv"
    text = wells.read_text().replace(",", ";")
    wells.write_text(re.sub(r"(?m)^(?=.)", "note;", text).replace("note;b", "#2;b"))
    with pytest.raises(InputError, match="line 4: this could be data or a comment"):
        files.read_field(path)
    wells.write_text(text.replace("700", "1.700"))
    with pytest.raises(InputError, match="line 4: gas '1.700' could have decimals"):
        files.read_field(path)
    wells.write_bytes(text.replace("b;", "b\x81;").encode("latin-1"))
    with pytest.raises(InputError, match="line 4: neither UTF-8 nor Windows-1252"):
        files.read_field(path)


def test_size_limit(path):
    with (path.parent / "pipes.csv").open("ab") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than 32 MiB"):
        files.read_field(path)


def test_routing(path):
    field, today = files.read_field(path), path.parent / "today.csv"
    today.write_text("Well;Line\nA;b\nb;A\nc;Shut in\nd;shut-in\n")
    assert files.read_routing(today, field) == {"a": "B", "b": "A", "c": None, "d": None}
    mistakes = {"a,S": "line 2: a cannot reach 'S'", "x,A": "line 2: unknown well 'x'"}
    mistakes |= {"a,": "line 2: a cannot reach ''"}
    mistakes |= {"a,A\na,B": "line 3: a is already", "a,A": "no row for well 'b'"}
    for rows, message in mistakes.items():
        today.write_text(f"well,line\n{rows}\n")
        with pytest.raises(InputError, match=message):
            files.read_routing(today, field)


def mutate(data, rng):
    pieces = [b'"', b",", b";", b"\n", b"\0", b"-", b".", b"[", b"]", b"=", b"1", b"e9", b"\xff"]
    pieces += [b"[]", b"{}", b"true", b'""', b"9" * 400, "\u0663".encode(), b""]
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1)
        data = data[:start] + rng.choice(pieces) + data[start + rng.choice([0, 1, 3, 30]) :]
    return data


def test_damaged_files_are_read_or_refused(path):
    today = path.parent / "today.csv"
    today.write_text("well,line\na,A\nb,B\nc,shut-in\nd,S\n")
    originals = {file: file.read_bytes() for file in sorted(path.parent.iterdir())}
    rng, accepted = random.Random(0), 0
    for _ in range(600):
        file = rng.choice(list(originals))
        file.write_bytes(mutate(originals[file], rng))
        try:
            field = files.read_field(path)
            model.formulate(field, today=files.read_routing(today, field))
            accepted += 1
        except InputError as error:
            assert str(path.parent) in str(error)
        file.write_bytes(originals[file])
    assert 0 < accepted < 300


def test_names_that_look_like_formulas_are_written_as_text_and_read_back(tmp_path):
    names = ["=A1+1", "-2", "#3", "'=x"]
    spreadsheet.write_rows(path := tmp_path / "t.csv", ("well", "rate"), [[n, -1.5] for n in names])
    assert path.read_text().splitlines()[1:] == [f"'{name},-1.5" for name in names]
    assert [row.cells["well"] for row in spreadsheet.read_rows(path, ["well", "rate"], {})] == names
