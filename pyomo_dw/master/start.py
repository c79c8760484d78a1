"""Starting prices for the root: those of the LP relaxation, whose value is also a first bound."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.master.column_generation import ColumnGeneration, UnboundedRelaxation
from pyomo_dw.master.dual_bound import Certificate, MasterRows
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.master.restricted import RestrictedMaster
from pyomo_dw.master.solution import Optimum
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.rounds import Pricing

# With few prices to find and many large blocks, even the LP is quicker to decompose.
_FEW_ROWS, _LARGE_BLOCK, _MANY_BLOCKS = 6, 1_000, 2

_ITERATIONS = 20_000  # where rounds are cheap, a longer LP costs more than the rounds it saves
_MANY_NONZEROS, _RULES_PER_LINK = 20_000, 5.0


class _Roughly:
    """The `Goal` of prices that are only a start."""

    def cutoff(self) -> float:
        return math.inf

    def slack(self, value: float) -> float:
        return 1e-4 * (1.0 + abs(value))

    def observe(self, bound: float) -> None:
        pass

    def inspect(self, optimum: Optimum, settled: bool) -> None:
        pass


def relaxation_prices(form: Reformulation, pricing: Pricing, clock: Clock) -> tuple[Floats, float]:
    """Prices and a bound. An LP starts from zero, as its relaxation is the problem itself.

    So do networks: column generation is the quickest way to solve their relaxation.
    """
    prices = np.zeros(len(form.row_lower))
    if not (form.integer.any() and len(prices)) or pricing.is_integral or _is_combinatorial(form):
        return prices, -math.inf
    sizes = [block.problem.matrix.nnz for block in form.blocks]
    suits = len(prices) <= _FEW_ROWS and len(sizes) >= _MANY_BLOCKS and min(sizes) >= _LARGE_BLOCK
    if suits and not pricing.is_custom:
        # A master of its own, since these columns need not be integral.
        generation = ColumnGeneration(RestrictedMaster(form, clock), pricing, clock, smooth=True)
        unpriced = Certificate(prices, np.full(len(sizes), -np.inf), -math.inf)
        with pricing.relaxed(), suppress(UnboundedRelaxation):
            relaxation = generation.solve(_Roughly(), unpriced, -math.inf)
            if relaxation.optimum is not None and not relaxation.stalled:
                return relaxation.certificate.prices, relaxation.bound
    lp = Solver(form.relaxation())
    if pricing.has_only_batches:
        lp.set(simplex_iteration_limit=_ITERATIONS)
    if lp.run(clock) is not Outcome.OPTIMAL:
        return prices, -math.inf
    return MasterRows(form).clip(lp.duals()[: len(prices)]), lp.objective()


def _is_combinatorial(form: Reformulation) -> bool:
    """Whether the model is mostly rules on integers, whose LP is slow and tells little."""
    nonzeros = sum(block.problem.matrix.nnz for block in form.blocks)
    is_large = nonzeros > max(_MANY_NONZEROS, _RULES_PER_LINK * form.linking.nnz)
    return is_large and bool(form.integer[len(form.master_only) :].all())
