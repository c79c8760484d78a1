"""What a pricing round costs on a local Dask cluster, beyond what it costs in threads.

The blocks are small synthetic LPs, so nearly all of the time is overhead.
Run `python -m benchmarks.dask_overhead`.
"""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
from distributed import Client, LocalCluster
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.registry import builtin_pricer
from pyomo_dw.pricing.protocol import Block, Request
from pyomo_dw.pricing.remote import Cluster

ROWS, COLUMNS = 5, 50


def make_block(index, rng):
    matrix, zeros = rng.uniform(1, 9, (ROWS, COLUMNS)), np.zeros(COLUMNS)
    sides = np.zeros(ROWS), matrix.sum(axis=1) / 3
    problem = Problem(zeros, csr_array(matrix), *sides, zeros, zeros + 1, zeros > 0)
    return Block(index, problem, np.arange(ROWS), np.arange(COLUMNS))


def time_rounds(pricers, threads, rounds):
    """The seconds of the first round, which sets the blocks up, and the median of the others."""
    rng, clock, seconds = np.random.default_rng(1), Clock(), []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(1 + rounds):
            bounds = np.zeros(COLUMNS), np.ones(COLUMNS)
            requests = [Request(rng.normal(size=COLUMNS), *bounds) for _ in pricers]
            began = time.perf_counter()
            answers = list(pool.map(lambda p, request: p.price(request, clock), pricers, requests))
            seconds.append(time.perf_counter() - began)
            assert all(answer.points for answer in answers)
    return seconds[0], statistics.median(seconds[1:])


def measure(client, count, workers, rounds):
    rng = np.random.default_rng(0)
    blocks = [make_block(index, rng) for index in range(count)]
    _, local = time_rounds([builtin_pricer(block) for block in blocks], workers, rounds)
    with closing(Cluster(client)) as cluster:
        pricers = [cluster.pricer(block, builtin_pricer) for block in blocks]
        first, remote = time_rounds(pricers, cluster.calls_in_flight, rounds)
    figures = first, local, remote, remote - local, (remote - local) / count
    return f"| {count:,} | " + " | ".join(f"{1e3 * seconds:,.1f}" for seconds in figures) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, nargs="+", default=[8, 1000])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    cluster = LocalCluster(
        n_workers=options.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        measure(client, options.workers, options.workers, 1)  # the workers import the package
        print(
            "| blocks | first round, Dask | round, threads | round, Dask | overhead | per block |"
        )
        print("|" + " ---: |" * 6)
        for count in options.blocks:
            print(measure(client, count, options.workers, options.rounds), flush=True)
        print("\nAll times are in milliseconds.")


if __name__ == "__main__":
    main()
