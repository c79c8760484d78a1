"""Reading and writing GCG's .dec files."""

import gzip
import random

import pytest

from pyomo_dw.errors import InputError
from pyomo_dw.model.compile import compile_model
from pyomo_dw.model.files import text
from pyomo_dw.model.files.reader import read_model
from pyomo_dw.structure import decfile
from pyomo_dw.structure.decomposition import Decomposition
from pyomo_dw.structure.detection import decompose, detect
from tests.structure.test_decomposition import layout, packing, scenarios

TEXT = """PRESOLVED
0
NBLOCKS
2
BLOCK 1
fits[a]
opened[1,a]
BLOCK 2
fits[b]
MASTERCONSS
assign[1]
"""


def read(tmp_path, content):
    path = tmp_path / "split.dec"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Decomposition.read(packing(), path)


@pytest.mark.parametrize(
    "build", [packing, scenarios, lambda: packing(["New York", "a\\b", "Tromsø #1"])]
)
def test_a_written_split_reads_back(build, tmp_path):
    split = detect(build())
    split.write(tmp_path / "split.dec")
    again = decompose(compile_model(build()), given=str(tmp_path / "split.dec"))
    assert layout(again) == layout(split)
    assert again.summary() == split.summary()


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " "),
        TEXT.replace("\n", " \t\\\\ BLOCK 7\n\n"),
        f"\\ café\n# note\n{TEXT}".encode("cp1252"),
        TEXT.lower(),
        TEXT.replace("fits[b]", "c_u_fits(b)_"),
        "BLOCK 2\nfits[b]\nBLOCK 1\nfits[a] opened[1,a]\nBLOCKVARS 1\ny[a]\nLINKINGVARS\n",
        TEXT.replace("BLOCK ", "BlockCons +") + "BLOCKVAR 1\ny[a]\nSTATICVARS\nSTATICVAR\n",
        TEXT.replace("\n2\n", "\n4\n").replace("MASTER", "BLOCK 3\nBLOCKVARS 3\ny[c]\nMASTER"),
    ],
)
def test_spellings_read_the_same(content, tmp_path):
    blocks, linking = layout(read(tmp_path, content))
    assert blocks == [["fits[a]", "opened[1,a]"], ["fits[b]"]]
    assert len(linking) == 24


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("\n0", "\n1"), "line 2: .*presolved model"),
        (TEXT.replace("\n0", "\n1") + "cut_1", "line 12: .*presolved model.*cut_1"),
        (TEXT.replace("fits[b]", "fits[z]"), r"line 9: .*named 'fits\[z\]'"),
        (TEXT.replace("fits[b]", "fits[a]"), r"line 9: constraint fits\[a\] is listed in two"),
        (TEXT.replace("fits[b]", ""), "BLOCK 2 lists no constraints"),
        (TEXT.replace("BLOCK 2", "BLOCK two"), "line 8: BLOCK must be followed by a whole"),
        (TEXT[: TEXT.index("BLOCK 2")], "NBLOCKS 2 but lists 1"),
        ("fits[a]", "line 1: expected a keyword"),
        ("", "no BLOCK section"),
        (b"PK\3\4\0\0BLOCK", "not a text file"),
    ],
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "start", ["", "NBLOCKS 0", "CONSDEFAULTMASTER 0 NBLOCKS 1 BLOCK 1 fits[a]", "INCOMPLETE 1"]
)
def test_a_partial_file_is_completed_by_what_hangs_together(start, tmp_path):
    model = packing()
    linking = " ".join(row.name for row in model.assign.values())
    expected = Decomposition.from_linking_constraints(model, [model.assign])
    assert layout(read(tmp_path, f"{start} MASTERCONSS {linking}")) == layout(expected)


def test_a_presolve_that_kept_every_constraint_is_harmless(tmp_path):
    split = detect(packing())
    split.write(path := tmp_path / "whole.dec")
    assert layout(read(tmp_path, path.read_text().replace("\n0\n", "\n1\n"))) == layout(split)


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Cannot read"):
        Decomposition.read(packing(), tmp_path / "absent.dec")
    with pytest.raises(InputError, match="cannot write"):
        detect(packing()).write(tmp_path / "absent" / "split.dec")
    monkeypatch.setattr(text, "SIZE_LIMIT", 50)
    with pytest.raises(InputError, match="more than the limit"):
        read(tmp_path, TEXT)


def test_damaged_files_give_a_split_or_an_input_error(tmp_path):
    compiled, rng, path = compile_model(packing()), random.Random(0), tmp_path / "fuzz.dec"
    pieces = [b"", b"\n", b" -1 ", b"9" * 5000, b"\xff\xfe", "²".encode(), *TEXT.encode().split()]
    accepted = 0
    for _ in range(1500):
        data = bytearray(TEXT.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 8])] = rng.choice([*pieces, rng.randbytes(2)])
        path.write_bytes(data)
        try:
            split = decfile.read(compiled, path)
        except InputError as error:
            assert "fuzz.dec" in str(error)
        else:
            accepted += 1
            assert all(len(rows) for rows in split.block_rows())
    assert 0 < accepted < 1500


def test_gcgs_own_files(instances):
    model = read_model(instances / "noswot.mps.gz")
    split = Decomposition.read(model, instances / "noswot.dec")
    assert (len(split.blocks), len(split.linking_constraints)) == (5, 17)
    model = read_model(next(instances.glob("N1C1W4_M.*.gz")))
    assert len(Decomposition.read(model, instances / "N1C1W4_M.dec").blocks) == 50
    with pytest.raises(InputError, match="presolved model"):
        Decomposition.read(read_model(instances / "pp08a.lp.gz"), instances / "pp08a_presolved.dec")
