"""Mixed-integer rounding: no cut takes away a solution, by SCIP's search for one."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_dw.clock import Clock
from pyomo_dw.master.cuts import mixed_integer_rounding
from pyomo_dw.master.reformulation import Reformulation
from tests.support.block_models import oracle, random_problem


@pytest.mark.parametrize("kind", ["mixed", "integers", "identical", "lot sizing"])
def test_cuts_at_any_point_are_valid(kind):
    rng, checked = np.random.default_rng(0), 0
    for seed in range(40):
        form = Reformulation(*random_problem(kind, seed), Clock(), True, 1.0)
        if (separate := mixed_integer_rounding.separator(form)) is None or checked >= 12:
            continue
        root = form.root
        point = rng.uniform(np.maximum(root.lower, -50), np.minimum(root.upper, 50))
        for cut in separate(point * root.layout.multiplicity)[:3]:
            compact = np.bincount(cut.variables, cut.values, len(form.cost))
            cost = np.zeros(form.problem.n_cols)
            cost[form.master_only] = compact[: len(form.master_only)]
            for g, group in enumerate(form.groups):
                cost[group.cols] = compact[root.layout.span(g)]
            assert oracle(replace(form.problem, cost=cost, offset=0.0)) >= cut.side - 1e-5
            checked += 1
    assert checked >= 5
