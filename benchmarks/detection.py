"""Time detection against Pyomo's LP writer, at about 100 thousand and 1 million nonzeros.

Run as `python -m benchmarks.detection`. All the models are synthetic.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo

from pyomo_dw.model.compile import compile_model
from pyomo_dw.structure.detection import decompose


def assignment(nonzeros, draw):
    """Settled by the first detector."""
    agents, jobs = range(50), range(nonzeros // 100)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(agents, jobs, domain=pyo.Binary)
    m.once = pyo.Constraint(jobs, rule=lambda m, j: sum(m.x[a, j] for a in agents) == 1)
    m.fits = pyo.Constraint(
        agents, rule=lambda m, a: sum(draw.randint(2, 9) * m.x[a, j] for j in jobs) <= len(jobs)
    )
    return m


def hidden_links(nonzeros, draw):
    """Forty random blocks, whose linking rows look like all the others."""
    width = nonzeros // 400
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40 * width), domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    spans = [range(k * width, (k + 1) * width) for k in range(40)] * width
    for span in spans + [range(40 * width)] * 20:
        m.rows.add(sum(draw.randint(2, 9) * m.x[j] for j in draw.sample(span, 10)) <= 20)
    return m


def structureless(nonzeros, draw):
    """Every detector runs, and none succeeds."""
    columns = range(nonzeros // 10)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(columns, domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for _ in columns:
        m.rows.add(sum(m.x[j] for j in draw.sample(columns, draw.randint(5, 15))) >= 1)
    return m


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nonzeros", nargs="*", type=int, default=[100_000, 1_000_000])
    sizes = parser.parse_args().nonzeros
    print("| model | nonzeros | LP writer, s | compile, s | detect, s | both / writer | found |")
    print("| --- " * 7 + "|")
    for build in assignment, hidden_links, structureless:
        for size in sizes:
            model = build(size, random.Random(0))
            model.cost = pyo.Objective(expr=sum(model.x.values()))
            with tempfile.TemporaryDirectory() as folder:
                _, writing = timed(model.write, str(Path(folder) / "model.lp"))
            compiled, compiling = timed(compile_model, model)
            split, detecting = timed(decompose, compiled)
            print(
                f"| {build.__name__} | {compiled.problem.matrix.nnz:,} | {writing:.2f} "
                f"| {compiling:.2f} | {detecting:.2f} | {(compiling + detecting) / writing:.1f} "
                f"| {split.summary().partition(':')[0]} |"
            )


if __name__ == "__main__":
    main()
