"""The paper's Table 3 on synthetic data: its strategies on fields of 2, 4, 6 and 8 clusters."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from examples.troll import comparison, pictures, synthetic
from examples.troll.comparison import CONTROLS, COUNTS, DECOMPOSITIONS, GLOBAL, SIZES, table
from examples.troll.decoding import read_text
from examples.troll.planner import GAP
from examples.troll.strategies import SOLVERS, Run, Terms
from pyomo_dw.errors import InputError

__all__ = ["SIZES", "STRATEGIES", "VERSION", "Run", "Study", "installed", "table"]

VERSION = 2  # runs of version 1 are of an easier synthetic field
STRATEGIES = DECOMPOSITIONS | GLOBAL | CONTROLS
_FIELDS = {*COUNTS, "clusters", "strategy", "limit", "status", "seconds", "rounds", "nodes"}
_FIELDS |= {"oil", "bound", "gap", "history"}

_generate = lru_cache(maxsize=1)(synthetic.generate)


def installed() -> list[str]:
    """The strategies that can run here."""
    return [name for name in STRATEGIES if name != "scip" or find_spec("pyscipopt")]


@dataclass(frozen=True)
class Study:
    """Results are kept in `folder` as they come, and a run found there is not repeated."""

    folder: Path
    resolution: str = "default"
    seed: int = synthetic.SEED
    threads: int | None = None  # one, unless given
    multiple: float = 10.0  # the other strategies get this many times Dantzig-Wolfe's time,
    cap: float | None = None  # and at most this many seconds
    tee: bool = False
    redo: bool = False  # whether to repeat saved runs after all

    def run(self, sizes: Sequence[int], strategies: Sequence[str]) -> list[Run]:
        """All the folder's runs, once it has these."""
        if "scip" in strategies and "scip" not in installed():
            raise InputError("The strategy scip needs PySCIPOpt: pip install pyscipopt")
        self.folder.mkdir(parents=True, exist_ok=True)
        pictures.require(self.folder / "progress.png")
        for size in sizes:
            for strategy in (name for name in STRATEGIES if name in strategies):
                runs = self._load()
                run, limit = (
                    runs.get((strategy, size)),
                    self._limit(strategy, runs.get(("dw", size)), size),
                )
                if run is None or self.redo or _has_more_time(run, limit):
                    run = self._solve(strategy, size, limit)
                    # Another command may have saved other rows meanwhile.
                    self._save(list((self._load() | {(strategy, size): run}).values()))
                print(_progress_line(run, self.seed), flush=True)
        return list(self._load().values())

    def across(self, seeds: Sequence[int], sizes: Sequence[int], strategies: Sequence[str]) -> str:
        """Compare all but the global strategies on these seeds. Each other seed has a subfolder."""
        studies, chosen = {}, [name for name in strategies if name not in GLOBAL]
        for seed in dict.fromkeys(seeds):
            if seed == self.seed:
                study = replace(self, redo=False)  # `run` redoes these
            else:
                study = replace(self, seed=seed, folder=self.folder / f"seed-{seed}")
            studies[seed] = study.run(sizes, chosen)
        text = comparison.across_seeds(studies)
        (self.folder / "seeds.md").write_text(text + "\n", encoding="utf-8")
        return text

    def _settings(self) -> dict[str, Any]:
        threads = self.threads or 1
        return {"resolution": self.resolution, "seed": self.seed, "gap": GAP, "threads": threads}

    def _limit(self, strategy: str, dw: Run | None, size: int) -> float | None:
        if strategy == "dw" or strategy in CONTROLS:
            return None
        if dw is None and self.cap is None:
            raise InputError(f"No time limit for {size} clusters: run dw first, or give --cap.")
        return min(self.multiple * dw["seconds"] if dw else math.inf, self.cap or math.inf)

    def _solve(self, strategy: str, size: int, limit: float | None) -> Run:
        _warm_up()
        field = _generate(size, self.resolution, self.seed)[0]
        run = SOLVERS[strategy](field, Terms(limit, self.threads or 1, self.tee))
        if run["status"] == "interrupted":
            raise KeyboardInterrupt
        counts = dict.fromkeys(COUNTS) | {"gas_capacity": field.gas_capacity}
        return {"clusters": size, "strategy": strategy, "limit": limit, **counts, **run}

    def _load(self) -> dict[tuple[str, int], Run]:
        path = self.folder / "results.json"
        if not path.exists():
            return {}
        try:
            saved = json.loads(read_text(path))
            runs = {(run["strategy"], run["clusters"]): run for run in saved["runs"]}
            version, settings = saved["version"], saved["settings"]
            sound = version in (1, VERSION) and all(set(r) >= _FIELDS for r in runs.values())
        except (ValueError, KeyError, TypeError, RecursionError):
            sound = False
        if not sound:
            raise InputError(f"{path} is damaged or foreign. Delete it, or use another folder.")
        if version != VERSION:
            raise InputError(
                f"{path} holds runs on an earlier synthetic field. Use another folder."
            )
        if settings != self._settings():
            raise InputError(f"{path} holds runs with {settings}. Use another folder.")
        return runs

    def _save(self, runs: list[Run]) -> None:
        draft = self.folder / f"results.json.{os.getpid()}.part"
        draft.write_text(
            json.dumps({"version": VERSION, "settings": self._settings(), "runs": runs})
        )
        draft.replace(self.folder / "results.json")
        (self.folder / "table.md").write_text(table(runs) + "\n", encoding="utf-8")
        if searches := [run for run in runs if run["strategy"] not in CONTROLS]:
            pictures.progress(searches, DECOMPOSITIONS | GLOBAL, self.folder / "progress.png")


@cache
def _warm_up() -> None:
    """Load or compile the kernels, which the first timed run would otherwise pay for."""
    if SOLVERS["dw"](synthetic.generate(2, "coarse")[0], Terms())["status"] == "interrupted":
        raise KeyboardInterrupt


def _has_more_time(run: Run, limit: float | None) -> bool:
    return run["status"] == "time limit" and run["limit"] < (limit or math.inf)


def _progress_line(run: Run, seed: int) -> str:
    name = f"{STRATEGIES[run['strategy']]}, {run['clusters']} clusters, seed {seed}"
    return f"{name}: {run['status']} after {run['seconds']:.1f} s, gap {comparison.gap(run)}"
