"""How the Troll example scales with clusters and threads, and what a re-solve saves.

    python -m benchmarks.troll_scaling [size] [threads] [resolve]

Times are the solver's, compiling and detection included. Each cold solve has a process to itself.
The two sides of a comparison take turns, and each shows its median run.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from examples.troll import synthetic
from examples.troll.plan import Plan, layout
from examples.troll.planner import GAP, Planner

CHANGES = ("3% less gas", "3% more gas", "best well shut in")


class Measure(NamedTuple):
    seconds: float
    pricing: float  # of those seconds
    peak_mib: float  # of the whole process
    oil: float
    gap_percent: float
    rounds: int
    status: str


def _measure(plan: Plan) -> Measure:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mib = peak / (2**20 if sys.platform == "darwin" else 2**10)
    r = plan.report
    seconds = r.timings["total"], r.timings["pricing"]
    return Measure(*seconds, peak_mib, plan.total("oil"), 100 * r.gap, r.rounds, r.status)


def _planner(args: Any, clusters: int, threads: int | None) -> Planner:
    field = synthetic.generate(clusters, args.resolution, args.seed)[0]
    return Planner(field, {"rel_gap": args.gap, "threads": threads, "time_limit": args.time_limit})


def _cold(args: Any, clusters: int, threads: int | None) -> Measure:
    return _measure(_planner(args, clusters, threads).solve())


def _cold_and_warm(args: Any, change: str) -> tuple[Measure, Measure]:
    """The changed field on a new solver object, and on the one that solved the unchanged field."""
    cold, warm = _planner(args, args.clusters, None), _planner(args, args.clusters, None)
    best = max(warm.solve().wells.values(), key=lambda well: well.rates[1])
    for planner in (cold, warm):
        if change == "best well shut in":
            planner.shut_in(best.name)
        else:
            factor = 0.97 if change == "3% less gas" else 1.03
            planner.model.capacity["gas"] = factor * planner.field.gas_capacity
    return _measure(cold.solve()), _measure(warm.solve())


def _apart(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _medians(args: Any, compare: Callable[[], Sequence[Measure]]) -> list[Measure]:
    sides = zip(*(compare() for _ in range(args.repeats)), strict=True)
    return [sorted(runs)[args.repeats // 2] for runs in sides]


def _show(measures: dict[str, Measure], verdict: str) -> None:
    rows = [[name, *measure] for name, measure in measures.items()]
    print(layout((("", *Measure._fields), rows), decimals=2), verdict, "", sep="\n", flush=True)


def size(args: Any) -> None:
    sizes = args.clusters, 10 * args.clusters
    small, large = _medians(args, lambda: [_apart(_cold, args, n, None) for n in sizes])
    _show(
        {f"{args.clusters} clusters": small, f"{10 * args.clusters} clusters": large},
        f"Ten times the clusters: {large.seconds / small.seconds:.1f} times the time, "
        f"{large.peak_mib / small.peak_mib:.1f} times the memory.",
    )


def _beside_another(args: Any) -> Measure:
    """A single-thread solve while a second one runs: what the machine's two cores are worth."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        solves = [pool.submit(_cold, args, args.clusters, 1) for _ in range(2)]
        return max(solve.result() for solve in solves)


def threads(args: Any) -> None:
    def compare() -> list[Measure]:
        return [*(_apart(_cold, args, args.clusters, n) for n in (1, 2)), _beside_another(args)]

    one, two, paired = _medians(args, compare)
    verdict = (
        f"Two threads: {one.seconds / two.seconds:.2f} times as fast, "
        f"and {one.pricing / two.pricing:.2f} times in pricing alone. "
        f"Two independent solves price {2 * one.pricing / paired.pricing:.2f} times as fast."
    )
    _show({"1 thread": one, "2 threads": two, "1 thread, beside another": paired}, verdict)


def resolve(args: Any) -> None:
    for change in CHANGES:
        cold, warm = _medians(args, partial(_apart, _cold_and_warm, args, change))
        verdict = f"Re-solve with {change}: {warm.seconds / cold.seconds:.0%} of a cold solve."
        _show({"cold": cold, "re-solve": warm}, verdict)


def main() -> None:
    studies = {study.__name__: study for study in (size, threads, resolve)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; default all")
    parser.add_argument("--clusters", type=int, default=8)
    parser.add_argument("--resolution", choices=synthetic.RESOLUTIONS, default="default")
    parser.add_argument("--seed", type=int, default=synthetic.SEED)
    parser.add_argument("--gap", type=float, default=GAP)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(studies):
        parser.error(f"unknown study {unknown.pop()!r}: choose from {', '.join(studies)}")
    for name in args.studies or studies:
        studies[name](args)


if __name__ == "__main__":
    main()
