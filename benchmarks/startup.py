"""What this package adds to the start-up of every `pyomo` command: python benchmarks/startup.py"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import time

# A non-empty `pyomo_commands` keeps Pyomo from loading entry points. Both runs still look them up.
_HELP = "from pyomo.scripting import pyomo_main as m\n{}\nm.main(['--help'])"
_WITHOUT = (
    "import importlib.metadata as d; m.pyomo_commands += [d.entry_points(group='pyomo.command')]"
)


def seconds(code: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=21)
    runs = parser.parse_args().runs
    pairs = [(seconds(_HELP.format(_WITHOUT)), seconds(_HELP.format(""))) for _ in range(runs)]
    bare, loaded = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"pyomo --help, median of {runs} runs: {bare:.3f} s without pyomo-dw, {loaded:.3f} s with"
    )
    print(f"added: {loaded / bare - 1:.1%}")


if __name__ == "__main__":
    main()
