"""Small fields for the Troll tests."""

import itertools

from examples.troll import files, synthetic

# Straight well curves and plane pipe tables, so that each routing is one small linear program.
# Per well: its manifold, then gas, oil and water at 20 bar and at 60 bar.
WELLS = {
    "a": ("near", (400, 300, 100), (50, 100, 20)),
    "b": ("far", (700, 250, 300), (100, 80, 60)),
    "c": ("far", (200, 350, 50), (40, 120, 10)),
    "d": ("lone", (500, 200, 200), (150, 60, 30)),
}
SLOPES = {"trunk": (0.02, 0.03, 0.02), "link": (0.01, 0.02, 0.0), "narrow": (0.05, 0.04, 0.03)}
TOML = """\
separator_pressure = 15
gas_capacity = 800
water_capacity = 1000
well_curves = "wells.csv"
pipe_tables = "pipes.csv"

[[cluster]]
name = "north"
lines = ["A", "B"]
[[cluster.manifold]]
name = "near"
pipe = "trunk"
wells = ["a"]
[[cluster.manifold]]
name = "far"
pipe = "link"
wells = ["b", "c"]

[[cluster]]
name = "south"
lines = ["S"]
[[cluster.manifold]]
name = "lone"
pipe = "narrow"
wells = ["d"]

[well.c]
max_liquid = 300
"""


def write_linear_field(folder, toml=TOML):
    wells = ["well,wellhead_pressure,gas,oil,water"]
    for name, (_, low, high) in WELLS.items():
        wells += [",".join(map(str, (name, p, *rates))) for p, rates in ((20, low), (60, high))]
    pipes = ["pipe,gas,oil,water,pressure_drop"]
    for name, slopes in SLOPES.items():
        for rates in itertools.product((0, 750, 1500), (0, 999), (0, 612.5)):
            drop = sum(slope * rate for slope, rate in zip(slopes, rates, strict=True))
            pipes.append(",".join(map(str, (name, *rates, f"{drop:.4f}"))))
    for name, lines in (("wells.csv", wells), ("pipes.csv", pipes), ("field.toml", [toml])):
        (folder / name).write_text("\n".join(lines) + "\n")
    return folder / "field.toml"


def write_figure_1(folder):
    """The paper's Figure 1: manifolds of 4 and 3 wells on two lines, and of 4 wells on one."""
    path = files.write_field(synthetic.generate(2, "coarse")[0], folder)
    path.write_text("""
        separator_pressure = 15
        gas_capacity = 3500
        water_capacity = 5000
        well_curves = "wells.csv"
        pipe_tables = "pipes.csv"
        [[cluster]]
        name = "1"
        lines = ["1", "2"]
        manifold = [
            {name = "1", pipe = "C1-trunk", wells = ["C1-W1", "C1-W2", "C1-W3", "C1-W4"]},
            {name = "2", pipe = "C1-link", wells = ["C1-W5", "C1-W6", "C1-W7"]},
        ]
        [[cluster]]
        name = "2"
        lines = ["3"]
        manifold = [{name = "3", pipe = "C2-trunk", wells = ["C2-W1", "C2-W2", "C2-W3", "C2-W4"]}]
    """)
    unused = ("C1-W8", "C2-W5", "C2-W6", "C2-W7", "C2-W8", "C2-link")
    for table in (folder / "wells.csv", folder / "pipes.csv"):
        lines = table.read_text().splitlines(keepends=True)
        table.write_text("".join(line for line in lines if not line.startswith(unused)))
    return path


def contents(field):
    """Everything in a field, as plain data that compares by value."""
    wells = [
        (c.name, c.lines, k.name, {n: table.name for n, table in k.pipes.items()})
        + (w.name, w.pressures.tolist(), w.rates.tolist(), w.in_service, w.max_liquid, w.choke_kv)
        for c, k, w in field.wells()
    ]
    pipes = {n: ([a.tolist() for a in t.axes], t.drop.tolist()) for n, t in field.pipes().items()}
    platform = (field.separator_pressure, field.gas_capacity, field.water_capacity, field.fluid)
    return wells, pipes, platform
