"""Checks of a dynamic program's conditional optima, against HiGHS."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.protocol import Block, Request
from pyomo_dw.structure.region import Layout, Region


def alone(make, problem):
    """The batch of this one block, and its region."""
    n = problem.n_cols
    layout = Layout(np.arange(1), np.ones(1, dtype=int), np.array([0, n]), np.arange(n))
    block = Block(0, problem, np.arange(problem.n_rows), np.arange(n))
    batch = make([block], layout, Clock(60), np.arange(1))
    return batch, Region(layout, problem.lower, problem.upper)


def optimum(problem, cost, region):
    problem = replace(problem, lower=region.lower, upper=region.upper)
    request = Request(cost, region.lower, region.upper)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(HighsPricer(problem).price, request, Clock(60)).result().bound


def conditional_gaps(make, problem, cost, rng, tries=3):
    """By how much some conditional optima fall short of the true ones. None may exceed them."""
    batch, region = alone(make, problem)
    assert batch.covers.all()
    (variables, *claims), gaps = next(batch.conditional_optima(cost, region, Clock(60))), []
    for k in rng.permutation(len(variables))[:tries]:
        for value, claim in enumerate(claims):
            best = optimum(problem, cost, region.narrowed(variables[[k]], value, value))
            assert claim[k] <= best + 1e-4
            gaps.append(0.0 if claim[k] == best else best - claim[k])
    return gaps
