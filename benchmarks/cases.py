"""The benchmark's models. Public data is read in place, through environment variables."""

from __future__ import annotations

import gzip
import importlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

GAP, OIL_FIELD_GAP = 1e-4, 5e-3

SUITES = {
    "classics": "Classic public instances, in textbook Pyomo models",
    "miplib": "MIPLIB and DIP models",
    "oil": "Oil fields (synthetic data, to a gap of 0.5%)",
    "instances": "Further model files",
    "examples": "Example families (written by this project, and tuned on)",
}
VARIABLES = {
    "classics": "PYOMO_DW_CLASSICS",
    "miplib": "PYOMO_DW_MIPLIB",
    "oil": "PYOMO_DW_INSTANCES",
    "instances": "PYOMO_DW_INSTANCES",
}
_MODEL_FILES = (".lp", ".lp.gz", ".mps", ".mps.gz")
_FROM_DIP = ("retail", "atm")  # whose published optima hold only within that solver's gap
_UNKNOWN = (-math.inf, math.inf)

# At seed 0 on one core, the better peer needs seconds for the first size, and 15 s or more for
# the second.
FAMILIES = {
    "generalised_assignment": (100, 200),
    "bin_packing": (120, 250),
    "cutting_stock": (45, 100),
    "graph_colouring": (30, 45),
    "lot_sizing": (30, 300),
    "multicommodity_flow": (70, 130),
    "vehicle_routing": (18, 30),
    "stochastic_program": (20, 60),
    "unit_commitment": (15, 120),
}

# Where the optimum of a model in PYOMO_DW_INSTANCES is known to lie.
OPTIMA: dict[str, tuple[float, ...]] = {
    "N1C1W4_M": (41,),
    "N1C3W1_A": (16,),
    "TEST0055": (11,),
    "book_dantzig": (63.578947,),
    "four_sea": (-148,),
    "gap8_4": (1117,),
    "noswot": (-41,),
    "oilfield_2": (3519, 3534),
    "oilfield_8": (13865, 13907),
    "oilfield_8_low_gas": (12455, 12511),
    "oilfield_8_segments": (13865, 13907),
    "p1250-2": (412,),
    "p2050-1": (266,),
    "pp08a": (7350,),
    "strong_s_75_15_14": (-7158,),
}


@dataclass(frozen=True)
class Case:
    """An example family at a size and a seed, a classic instance, or a model file."""

    source: str
    size: int | None = None
    seed: int | None = None
    suite: str = "examples"
    family: str = ""
    optimum: tuple[float, float] = _UNKNOWN  # where it is known to lie

    @property
    def is_file(self) -> bool:
        return self.size is None and self.suite != "classics"

    @property
    def name(self) -> str:
        if self.is_file:
            return _stem(Path(self.source))
        return self.source if self.size is None else f"{self.source}_{self.size}"

    @property
    def gap(self) -> float:
        return OIL_FIELD_GAP if self.suite == "oil" else GAP

    def build(self) -> Any:
        if self.is_file:
            from pyomo_dw import read_model

            return read_model(self.source)
        if self.size is None:
            return importlib.import_module("benchmarks.families").load(self.source)
        return importlib.import_module(f"examples.{self.source}").build(self.size, self.seed)

    def path(self, folder: Path) -> Path:
        """Where `write` puts the peers' file."""
        if self.is_file:
            return folder / Path(self.source).name.removesuffix(".gz")
        return folder / (self.name + ("" if self.seed is None else f"_seed{self.seed}") + ".lp")

    def write(self, folder: Path, model: Any = None) -> Path:
        """The peers' file. Pyomo writes it, with names, since GCG's detection reads them."""
        path = self.path(folder)
        draft = path.with_name(f"draft-{path.name}")
        if self.is_file:
            data = Path(self.source).read_bytes()
            draft.write_bytes(gzip.decompress(data) if self.source.endswith(".gz") else data)
        else:
            from pyomo.environ import TransformationFactory

            model = self.build() if model is None else model
            if self.suite == "examples":
                TransformationFactory("gdp.bigm").apply_to(model)
            model.write(str(draft), io_options={"symbolic_solver_labels": True})
        return draft.replace(path)


def all_cases(seed: int) -> list[Case]:
    """In the order of `SUITES`. A suite whose environment variable is unset is left out."""
    examples = [Case(f, size, seed, family=f) for f, sizes in FAMILIES.items() for size in sizes]
    cases = [*_classics(), *_miplib(), *_instances(), *examples]
    return sorted(cases, key=lambda case: list(SUITES).index(case.suite))


def select(
    patterns: list[str], seed: int, suites: Iterable[str] = SUITES, quick: bool = False
) -> list[Case]:
    """By name, family or start of the name. An example at another size is a case too."""
    cases, chosen = [case for case in all_cases(seed) if case.suite in suites], []
    for pattern in patterns:
        family, _, size = pattern.rpartition("_")
        if family in FAMILIES and size.isdigit():
            found = [Case(family, int(size), seed, family=family)]
        else:
            found = [case for case in cases if pattern in (case.name, case.family)]
            found = found or [case for case in cases if case.name.startswith(pattern)]
        if not found:
            names = ", ".join(case.name for case in cases)
            raise SystemExit(f"No model matches '{pattern}'. There are: {names}.")
        chosen += found
    chosen = list(dict.fromkeys(chosen)) or cases
    return _quick(chosen) if quick else chosen


def _quick(cases: list[Case]) -> list[Case]:
    """The first of each classic family, and every tenth MIPLIB model."""
    first = {case.family: case for case in reversed(cases) if case.suite == "classics"}
    miplib = [case for case in cases if case.suite == "miplib"]
    return [case for case in cases if case in first.values()] + miplib[::10]


def _classics() -> Iterator[Case]:
    folder = _folder("classics")
    for entry in json.loads((folder / "index.json").read_text()) if folder else ():
        optimum = _minimum(entry["best_known"], entry["proved"])
        yield Case(entry["name"], None, None, "classics", entry["family"], optimum)


def _miplib() -> Iterator[Case]:
    """Optima are the second column of a table in the folder's README.md, if it has one."""
    folder = _folder("miplib")
    if folder is None:
        return
    readme = folder / "README.md"
    text = readme.read_text(encoding="utf-8") if readme.exists() else ""
    optima = {name: float(x) for name, x in re.findall(r"(?m)^\| (\S+) \| (-?[\d.]+) \|", text)}
    for path in _model_files(folder):
        optimum = _minimum(optima.get(_stem(path)), not path.name.startswith(_FROM_DIP))
        yield Case(str(path), suite="miplib", optimum=optimum)


def _instances() -> Iterator[Case]:
    folder = _folder("instances")
    for path in _model_files(folder) if folder else ():
        known = OPTIMA.get(_stem(path), _UNKNOWN)
        suite = "oil" if path.name.startswith("oilfield") else "instances"
        yield Case(str(path), suite=suite, optimum=(known[0], known[-1]))


def _minimum(best_known: float | None, is_proved: bool) -> tuple[float, float]:
    if best_known is None:
        return _UNKNOWN
    return best_known if is_proved else -math.inf, best_known


def _folder(suite: str) -> Path | None:
    name = os.environ.get(VARIABLES[suite])
    if name and not Path(name).is_dir():
        raise SystemExit(f"{VARIABLES[suite]} is '{name}', which is not a folder.")
    return Path(name).resolve() if name else None


def _model_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.name.endswith(_MODEL_FILES)]


def _stem(path: Path) -> str:
    return path.name.removesuffix(".gz").rpartition(".")[0]
