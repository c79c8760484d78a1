"""The benchmark's models. Their sizes were chosen from the peers' times alone."""

from __future__ import annotations

import gzip
import importlib
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

GAP, OIL_FIELD_GAP = 1e-4, 5e-3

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
    "p1250-2": (412,),
    "p2050-1": (266,),
    "pp08a": (7350,),
    "strong_s_75_15_14": (-7158,),
}


@dataclass(frozen=True)
class Case:
    """An example family at a size and a seed, or else a model file."""

    source: str
    size: int | None = None
    seed: int | None = None

    @property
    def name(self) -> str:
        if self.size is None:
            return Path(self.source).name.removesuffix(".gz").rpartition(".")[0]
        return f"{self.source}_{self.size}"

    @property
    def gap(self) -> float:
        return OIL_FIELD_GAP if self.name.startswith("oilfield") else GAP

    @property
    def optimum(self) -> tuple[float, float]:
        known = OPTIMA.get(self.name, (-math.inf, math.inf))
        return known[0], known[-1]

    def build(self) -> Any:
        if self.size is None:
            from pyomo_dw import read_model

            return read_model(self.source)
        return importlib.import_module(f"examples.{self.source}").build(self.size, self.seed)

    def write(self, folder: Path) -> Path:
        """The peers' file. Pyomo writes it, with names, since GCG's detection reads them."""
        if self.size is None:
            source = Path(self.source)
            path, data = folder / source.name.removesuffix(".gz"), source.read_bytes()
            path.write_bytes(gzip.decompress(data) if source.suffix == ".gz" else data)
            return path
        from pyomo.environ import TransformationFactory

        model, path = self.build(), folder / f"{self.name}.lp"
        TransformationFactory("gdp.bigm").apply_to(model)
        model.write(str(path), io_options={"symbolic_solver_labels": True})
        return path


def all_cases(seed: int) -> list[Case]:
    cases = [Case(family, size, seed) for family, sizes in FAMILIES.items() for size in sizes]
    if folder := os.environ.get("PYOMO_DW_INSTANCES"):
        files = sorted(Path(folder).resolve().iterdir())
        cases += [Case(str(f)) for f in files if f.name.endswith(_MODEL_FILES)]
    return cases


def select(patterns: list[str], seed: int) -> list[Case]:
    """By name or else by its start. A family's name with another size is a case too."""
    cases, chosen = all_cases(seed), []
    for pattern in patterns:
        family, _, size = pattern.rpartition("_")
        if family in FAMILIES and size.isdigit():
            found = [Case(family, int(size), seed)]
        else:
            found = [case for case in cases if case.name == pattern]
            found = found or [case for case in cases if case.name.startswith(pattern)]
        if not found:
            names = ", ".join(case.name for case in cases)
            raise SystemExit(f"No model matches '{pattern}'. There are: {names}.")
        chosen += found
    return list(dict.fromkeys(chosen)) or cases


_MODEL_FILES = (".lp", ".lp.gz", ".mps", ".mps.gz")
