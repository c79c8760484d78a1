"""The on/off units' dynamic program against general solvers."""

from functools import partial

import numpy as np
import pytest

from pyomo_dw.pricing.pricers.commitment.pricer import Commitment
from tests.support.batch_support import compare, disguised
from tests.support.program_support import conditional_gaps
from tests.support.unit_models import SPELLINGS, priced_unit

pytestmark = pytest.mark.parametrize("spelling", SPELLINGS)


def test_units_are_recognised_and_priced_exactly(spelling):
    covered, settled = compare(Commitment, partial(priced_unit, spelling=spelling), 0)
    assert covered > 0.9 and settled > 0.3


def test_near_misses_are_refused_or_priced_exactly(spelling):
    compare(Commitment, partial(priced_unit, spelling=spelling), 1, spoil=True, count=40)


def test_conditional_optima_are_exact(spelling):
    rng = np.random.default_rng(2)
    for _ in range(4):
        problem = disguised(rng, priced_unit(rng, spelling), False)
        assert max(conditional_gaps(Commitment, problem, problem.cost, rng)) < 1e-4


def test_a_limit_on_energy_is_left_out_and_checked(spelling):
    def limited(rng):
        cost, matrix, low, high, *rest = priced_unit(rng, spelling)
        periods = int(np.argmin(rest[2]))  # the outputs follow the first binaries
        energy = np.zeros(len(cost))
        energy[periods : 2 * periods] = 1.0
        return cost, np.vstack([matrix, energy]), np.r_[low, -np.inf], np.r_[high, 30], *rest

    covered, settled = compare(Commitment, limited, 3, count=15)
    assert covered > 0.8 and 0 < settled < 1
