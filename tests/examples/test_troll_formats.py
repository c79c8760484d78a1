import re
import subprocess
import sys

import numpy as np
import pytest

from examples.troll import files, plan, units
from examples.troll.__main__ import main
from examples.troll.planner import Planner
from pyomo_dw.errors import InputError
from tests.support.troll_fields import TOML, contents, write_linear_field

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pint")

HEADER = "well,wellhead_pressure,gas,oil,water"
BARREL, CUBIC_FOOT, PSI = 0.158987294928, 0.028316846592, 0.06894757293168


@pytest.fixture
def path(tmp_path):
    return write_linear_field(tmp_path)


def edit(file, old, new, encoding="utf-8"):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new), encoding=encoding)


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        (HEADER, "Well name,THP,Gas rate,Qo,WWPR", ""),
        (HEADER, "Well,WHP bara,gas_ksm3_d,Oil Sm\u00b3/d,Water", "Windows-1252"),
        (HEADER, f"{HEADER},THP (psig)", ""),
        (HEADER, f"{HEADER}\n-----,---,---,---,---\n=========", ""),
        (HEADER, f"{HEADER}\nunits,bara,,Sm3/d,-", ""),
        ("c,20", "Total:,,800,330,360\nc,20", "line 6: skipped 'Total:'"),
        ("c,20", "Tested in May\nc,20", "line 6: skipped 'Tested in May'"),
        ("c,20", "b total,,800,330,360\nc,20", "line 6: skipped 'b total'"),
        ("c,20", "spare,20,1,2,3\nspare,40,n/a,1,1\nc,20", "line 6: skipped well 'spare'"),
    ],
)
def test_the_same_field_otherwise_written(path, old, new, note):
    expected = contents(files.read_field(path))
    edit(path.with_name("wells.csv"), old, new, "cp1252")
    field = files.read_field(path)
    assert contents(field) == expected
    assert note in field.notes[0] if note else not field.notes


@pytest.mark.parametrize("name", ["Bl\u00e5", "Total", "--"])
def test_any_listed_name_is_a_well(path, name):
    edit(path, '["a"]', f'["{name}"]', "cp1252")
    edit(path.with_name("wells.csv"), "\na,", f"\n{name},")
    assert next(files.read_field(path).wells())[2].name == name


@pytest.mark.parametrize(
    ("written", "unit", "one"),
    [
        ("psia", units.PRESSURE, PSI),
        ("psig", units.PRESSURE, PSI + 1.01325),
        ("bar(g)", units.PRESSURE, 2.01325),
        ("barg", units.DROP, 1),
        ("psi", units.DROP, PSI),
        ("MPa", units.PRESSURE, 10),
        ("Sm3/d", units.GAS, 1e-3),
        ("Mscf/d", units.GAS, CUBIC_FOOT),
        ("MMSCFD", units.GAS, 1000 * CUBIC_FOOT),
        ("10^6 Sm\u00b3/day", units.GAS, 1000),
        ("STB/d", units.LIQUID, BARREL),
        ("bopd", units.LIQUID, BARREL),
        ("m3/h", units.LIQUID, 24),
    ],
)
def test_units(written, unit, one):
    assert units.conversion(written, unit).apply(1.0) == pytest.approx(one)


def test_units_hold_from_their_header_on(path):
    wells = path.with_name("wells.csv")
    edit(wells, "d,20", "well,THP (barg),gas,oil (STB/d),water\nd,20")
    field = files.read_field(path)
    a, *_, d = (well for _, _, well in field.wells())
    assert (a.pressures[0], d.pressures[0]) == (20, 21.01325)
    assert d.rates[0] == pytest.approx([500, 200 * BARREL, 200])
    assert "line 8: converted oil from STB/d to Sm3/day" in field.notes[1]
    edit(wells, "d,60", f"{HEADER}\nd,60")
    with pytest.raises(InputError, match="line 10: wellhead_pressure has a unit further up"):
        files.read_field(path)


def test_both_tables_in_one_workbook(path):
    edit(path.with_name("pipes.csv"), "612.5", "612.125")  # as text, this would be ambiguous
    expected, book = contents(files.read_field(path)), openpyxl.Workbook()
    for name in ("wells", "pipes"):
        sheet = book.create_sheet(name)
        sheet.append(["Tests of May"])
        for line in path.with_name(f"{name}.csv").read_text().splitlines():
            sheet.append([float(c) if c[0].isdigit() else c for c in line.split(",")])
        edit(path, f"{name}.csv", "field.xlsx")
    book["wells"].merge_cells("A3:A4")
    book["wells"].append(["Total", None, "=SUM(C3:C10)"])
    book.save(file := path.with_name("field.xlsx"))
    assert contents(files.read_field(path)) == expected
    book.copy_worksheet(book["wells"])["C3"] = "=1+1"
    book.save(file)
    with pytest.raises(InputError, match="Name the one to read, as in field.xlsx#wells"):
        files.read_field(path)
    edit(path, 'curves = "field.xlsx', 'curves = "field.xlsx#wells copy')
    with pytest.raises(InputError, match="sheet 'wells Copy', line 3: gas .*formula"):
        files.read_field(path)
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(InputError, match="not a readable workbook"):
        files.read_field(path)


def test_the_plan_as_a_workbook_keeps_names_as_text(path):
    edit(path, '["a"]', '["=1+1"]')
    edit(path.with_name("wells.csv"), "\na,", "\n=1+1,")
    assert main(["--field", str(path), "--xlsx", str(file := path.with_name("plan.xlsx"))]) == 0
    book = openpyxl.load_workbook(file)
    assert (book["wells"]["A2"].value, book["wells"]["A2"].data_type) == ("=1+1", "s")
    oil = sum(cell.value for cell in book["wells"]["F"][1:])
    assert oil == pytest.approx(book["field"]["B2"].value)
    assert files.read_routing(file, files.read_field(path))["=1+1"] == book["wells"]["C2"].value


def lift_table(system="METRIC", bar=1.0, liquid=1.0):
    """The drop is 2 + 0.01 * liquid + 0.1 * THP, whatever the fractions."""
    lines = ["VFPPROD -- a riser", f"7 340 'LIQ' WCT 'GOR' 2* '{system}' / table"]
    lines += [f"0 {2000 / liquid} /", f"{10 / bar}\n{30 / bar} /", "0 0.9 /", "0 9D3 /", "0 /"]
    for t, w, g in np.ndindex(2, 2, 2):
        inlet = 2 + 1.1 * (10, 30)[t]
        lines.append(f"{t + 1} {w + 1} {g + 1} 1 {inlet / bar} {(inlet + 20) / bar} /")
    return "\n".join(lines)


def with_lift_table(folder, text, old='"trunk"', new="7"):
    toml = TOML.replace('"pipes.csv"', '["pipes.csv", "riser.ecl"]').replace(old, new)
    (folder / "riser.ecl").write_text(text)
    return write_linear_field(folder, toml)


@pytest.mark.parametrize(
    ("text", "name"), [(lift_table(), "7"), (lift_table("FIELD", PSI, BARREL), '"riser"')]
)
def test_vfpprod(tmp_path, text, name):
    field = files.read_field(with_lift_table(tmp_path, text, new=name))
    table = field.clusters[0].manifolds[0].pipes["A"]
    _, oil, water = np.meshgrid(*table.axes, indexing="ij")
    assert table.drop == pytest.approx(3.5 + 0.01 * (oil + water))
    assert "at THP 15 bar" in field.notes[-1]


def test_a_fraction_with_one_value_limits_no_rate(tmp_path):
    text = "VFPPROD\n7 0 OIL WOR GOR 2* METRIC /\n0 500 /\n15 /\n0 /\n9 /\n0 /\n4*1 17 22 /"
    table = files.read_field(with_lift_table(tmp_path, text)).pipes()["7"]
    assert [axis[-1] for axis in table.axes] == pytest.approx([1.1 * 1300, 500, 1.1 * 450])
    assert table.drop[3, -1, 2] == pytest.approx(7)


def test_a_plan_that_leaves_its_vfpprod_table_says_so(tmp_path):
    path = with_lift_table(tmp_path, lift_table().replace("0 0.9 /", "0.8 0.9 /"))
    best = Planner(files.read_field(path)).solve()
    assert re.search("WCT .* is outside the table's 0.8 to 0.9", plan.warnings(best)[0])


def test_a_pipe_between_manifolds_needs_its_outlet_pressure(tmp_path):
    path = with_lift_table(tmp_path, lift_table(), old='"link"')
    with pytest.raises(InputError, match="riser.ecl, line 2: .*Give outlet_pressure"):
        files.read_field(path)
    path.write_text(path.read_text() + "[pipe.7]\noutlet_pressure = 25")
    assert files.read_field(path).pipes()["7"].drop.min() == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("'METRIC'", "1*", "line 2: item 8, the units"),
        ("0 0.9 /", "0.9 0 /", "line 6: the water fractions must ascend"),
        ("\n1 2 1 1", "\n1 1 1 1", "line 11: an earlier record"),
        ("\n1 2 1 1", "\n1 3 1 1", "line 11: the indices"),
        ("\n1 2 1 1", "\n1 2 1", "line 11: needs 4 indices"),
        ("2 2 2 1", "--", "line 15: the VFPPROD table ends early"),
        ("33.0", "1E10", "line 9: .*failed calculation"),
    ],
)
def test_vfpprod_mistakes_are_located(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        files.read_field(with_lift_table(tmp_path, lift_table().replace(old, new)))


def test_plain_files_need_no_extra(path):
    blocked = "import sys; sys.modules.update(dict.fromkeys(['pint', 'openpyxl', 'fluids']))"
    code = f"{blocked}; from examples.troll.__main__ import main; sys.exit(main())"
    root = files.SHIPPED.parents[3]
    subprocess.run(
        [sys.executable, "-c", code, "template", path.parent / "t"], cwd=root, check=True
    )
