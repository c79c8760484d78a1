"""Detection on the examples and the published instances, with names and without."""

import importlib

import numpy as np
import pytest

from examples.troll import model as troll
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.files.reader import read_model
from pyomo_dw.structure import decfile
from pyomo_dw.structure.decomposition import split_of
from pyomo_dw.structure.detection import decompose, detect, detect_split
from pyomo_dw.structure.split import MASTER
from tests.support.structure_models import shuffled, use_only


def assert_found(model, blocks, linking):
    """`linking` holds the starts of the linking constraints' names."""
    compiled = compile_model(model)
    expected = np.array([name.startswith(linking) for name in compiled.row_names()])
    problem, order, _ = shuffled(compiled.problem)
    for split, rows in (split_of(decompose(compiled)), ...), (detect_split(problem), order):
        assert split.n_blocks == blocks
        assert ((split.row_block == MASTER) == expected[rows]).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("example", "size", "index", "linking"),
    [
        ("bin_packing", 16, "bins", ("packed",)),
        ("cutting_stock", 5, "rolls", ("delivered",)),
        ("generalised_assignment", 30, "agents", ("one_agent",)),
        ("graph_colouring", 12, "colours", ("one_colour",)),
        ("lot_sizing", 4, "products", ("machine",)),
        ("multicommodity_flow", 10, "commodities", ("shared_capacity",)),
        ("stochastic_program", 3, "scenarios", ()),
        ("unit_commitment", 3, "units", ("supply", "reserve")),
        ("vehicle_routing", 8, "vehicles", ("visited",)),
    ],
)
def test_example_families(example, size, index, linking, seed):
    model = importlib.import_module(f"examples.{example}").build(size, seed)
    assert_found(model, len(model.component(index)), linking)


@pytest.mark.parametrize(("clusters", "disjunctions"), [(2, False), (3, True), (8, False)])
def test_troll_splits_into_its_clusters(clusters, disjunctions):
    assert_found(troll.build(clusters, disjunctions=disjunctions), clusters, ("handling",))


def test_trolls_blocks_are_named_after_its_clusters():
    assert [block.name for block in detect(troll.build(2)).blocks] == ["clusters=C1", "clusters=C2"]


@pytest.mark.parametrize("clusters", [2, 3])
def test_troll_needs_no_row_classes(clusters, monkeypatch):
    use_only("small node cuts", monkeypatch)
    assert_found(troll.build(clusters), clusters, ("handling",))


@pytest.mark.parametrize(
    ("name", "blocks", "linking"),
    [
        ("N1C1W4_M", 50, ("m_",)),
        ("N1C3W1_A", 24, ("Allocate",)),
        ("TEST0055", 20, ("m_",)),
        ("book_dantzig", 3, ("Con",)),
        ("four_sea", 8, ("Arrival_Rate",)),
        ("gap8_4", 8, ("m_",)),
        ("oilfield_2", 2, ("c_u_gas", "c_u_water")),
        ("oilfield_8", 8, ("c_u_gas", "c_u_water")),
        ("p1250-2", 50, ("Allocate", "NFacilities")),
        ("p2050-1", 50, ("m_",)),
        ("pp08a", 8, ("CAP",)),
        ("strong_s_75_15_14", 75, ("m_",)),
    ],
)
def test_published_instances(instances, name, blocks, linking):
    assert_found(read_model(instances / f"{name}.lp.gz"), blocks, linking)


def test_noswot_gets_gcgs_five_blocks_with_no_more_linking_rows(instances):
    compiled = compile_model(read_model(instances / "noswot.mps.gz"))
    ours, theirs = split_of(decompose(compiled)), decfile.read(compiled, instances / "noswot.dec")
    inside = theirs.row_block >= 0
    pairs = set(zip(ours.row_block[inside], theirs.row_block[inside], strict=True))
    assert ours.n_blocks == len(pairs) == 5
    assert len(ours.linking_rows) <= len(theirs.linking_rows)
