"""A whole solve against what its proof alone costs: pricing each block once, cold, at the end.

    python -m benchmarks.proof_cost MODEL_FILE [--gap 0.005] [--threads 2]

Each block is priced at the solve's final prices, to an equal share of the gap.
"""

from __future__ import annotations

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo

import pyomo_dw
import pyomo_dw.plugins.pipeline  # loaded here, so that the solve's time has no imports in it
from pyomo_dw.clock import Clock
from pyomo_dw.master.dual_bound import MasterRows
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.pricing.pricers.registry import builtin_pricer
from pyomo_dw.pricing.protocol import Block, Request
from pyomo_dw.structure.decomposition import compiled_of, split_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--gap", type=float, default=0.005)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    solver = pyo.SolverFactory("dw")
    options = {"method": "branch_and_price", "rel_gap": args.gap, "threads": args.threads}
    solver.solve(pyomo_dw.read_model(args.file), options=options)
    report = solver.report
    compiled, split = compiled_of(report.decomposition), split_of(report.decomposition)

    form = Reformulation(compiled.problem, split, Clock(), True, 1.0)
    prices = [compiled.sign * report.prices[compiled.constraints[row]] for row in form.linking_rows]
    cost = MasterRows(form).reduced_costs(np.array(prices))
    share = args.gap * abs(report.objective) / len(form.blocks)

    def price(group: int, block: Block) -> float:
        began, problem = time.perf_counter(), block.problem
        request = Request(
            cost[form.root.layout.span(group)], problem.lower, problem.upper, gap=share
        )
        builtin_pricer(block).price(request, Clock())
        return time.perf_counter() - began

    began = time.perf_counter()
    with ThreadPoolExecutor(args.threads) as pool:
        each = list(pool.map(price, range(len(form.blocks)), form.blocks))
    proof, total = time.perf_counter() - began, report.timings["total"]
    print(report)
    print({phase: round(seconds, 2) for phase, seconds in report.timings.items()})
    print(f"Pricing once: {proof:.2f} s on {args.threads} threads, {sum(each):.2f} s summed.")
    print(f"The solve takes {total / proof:.1f} and {total / sum(each):.1f} times as long.")


if __name__ == "__main__":
    main()
