"""What the decomposition methods share: the master, the pricers, and the way to an incumbent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.master.column_generation import ColumnGeneration
from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.master.restricted import RestrictedMaster
from pyomo_dw.master.solution import Optimum
from pyomo_dw.master.start import relaxation_prices
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints
from pyomo_dw.pricing.batch import sparse_rows
from pyomo_dw.pricing.choice import Inherit
from pyomo_dw.pricing.rounds import Pricing
from pyomo_dw.search.heuristics.completion import Completion
from pyomo_dw.search.heuristics.routes import RouteSearch, route_search
from pyomo_dw.search.heuristics.sequences import SequenceSearch, sequence_search
from pyomo_dw.search.progress import Progress
from pyomo_dw.search.reduction import RootFixing
from pyomo_dw.search.settings import Settings
from pyomo_dw.structure.split import Split

_POOR = 0.2  # of the master's value: the distance from which an incumbent is no guide


class Context:
    """One decomposition of one problem. Close it to end its threads."""

    def __init__(
        self,
        method: str,
        split: Split,
        progress: Progress,
        settings: Settings,
        clock: Clock,
        inherit: Inherit | None = None,
    ) -> None:
        self.method, self.progress, self.settings, self.clock = method, progress, settings, clock
        self.split = split  # of `progress.problem`
        unfolds = self.uses("unfolding") and settings.pricers is None  # they price the user's block
        self.form = form = Reformulation(
            progress.problem, split, clock, self.uses("aggregation"), progress.cost_scale, unfolds
        )
        if settings.priorities is not None:
            form.prioritise(settings.priorities[progress.presolved.cols])
        self.master = RestrictedMaster(form, clock)
        threads = settings.pricing_threads or settings.threads
        special = self.uses("special_pricers")
        self.pricing = Pricing(
            form.blocks, form.root, clock, threads, special, settings.pricers, inherit
        )
        self.generation = ColumnGeneration(self.master, self.pricing, clock, self.uses("smoothing"))
        self.centre: Certificate | None = None  # the best prices at the root
        self.root_bound = -math.inf
        self.root_hope = math.inf  # the most that the root's bound can still become; then -inf
        self.root_fixing: RootFixing | None = None
        # Set by the race: whether HiGHS runs beside this search, and whether it is winning.
        self.is_raced = self.is_behind = False
        self.other_work = 0.0  # of heuristics' own HiGHS calls
        self.on_record: Callable[[], None] = lambda: None
        self._polished: set[int] = set()
        self._shared: Floats | None = None

    def close(self) -> None:
        self.pricing.close()

    def uses(self, fast_path: str) -> bool:
        return fast_path not in self.settings.disable

    @property
    def work(self) -> float:
        """A repeatable stand-in for the time spent. Budgets use it, so that runs repeat too."""
        return (
            self.master.work + self.pricing.work + self.generation.inspection.work + self.other_work
        )

    def record(self) -> None:
        self.progress.rounds, self.progress.columns = self.generation.rounds, len(self.master.pool)
        self.progress.record(self.method)
        self.on_record()

    def raise_root_bound(self, bound: float) -> None:
        self.progress.raise_bound(bound, self.method)
        self.root_bound = max(self.root_bound, self.progress.round_up(bound))

    # Starting

    def start(self) -> Certificate:
        """Give the root its first columns, prices and bound."""
        if (self.form.row_lower > self.form.row_upper + TOLERANCE).any():
            self.raise_root_bound(math.inf)  # no whole numbers fit between some row's sides
        problems = [block.problem for block in self.form.blocks]
        idle = [
            g
            for g, p in enumerate(problems)
            if p.lower.max() <= 0 <= p.upper.min() and p.row_lower.max() <= 0 <= p.row_upper.min()
        ]
        if self.form.problem.nonlinear is None:
            self.add_points([np.zeros(problems[g].n_cols) for g in idle], np.array(idle, dtype=int))
        if self.local_search is not None and self.centre is None:
            self.local_search.run()
        self.share_incumbent()
        if self.centre is None:
            prices, bound = relaxation_prices(self.form, self.pricing, self.clock)
            self.raise_root_bound(bound)
            self.centre = Certificate(prices, np.full(len(problems), -np.inf), -math.inf)
        self.master.penalty = np.maximum(self.master.penalty, 10.0 * np.abs(self.centre.prices))
        self.master.load(self.form.root, None)
        self.master.activate(
            *self.master.candidates(np.arange(len(self.master.pool)), self.form.root.layout.group)
        )
        return self.centre

    def add_points(self, points: list[Floats], groups: Ints) -> Ints:
        """Put feasible points of the groups' blocks into the pool."""
        columns = sparse_rows(points, self.form.root.layout.start[groups], len(self.form.cost))
        return self.master.pool.add(columns, groups, np.zeros(len(groups), dtype=bool))

    def share_incumbent(self) -> bool:
        """Turn a new incumbent into columns; says whether the master gained any."""
        x = self.progress.x
        if x is None or x is self._shared:
            return False
        self._shared, master = x, self.master
        ids = np.unique(self.add_points(*self.form.compact_points(x)))
        return master.activate(*master.candidates(ids, np.flatnonzero(~master.region.is_fixed))) > 0

    # Finding solutions

    def lacks_solution(self, value: float) -> bool:
        """Whether none is known near the master's value: HiGHS's first ones can mislead."""
        is_poor = self.progress.objective - value > _POOR * abs(value)
        return self.progress.x is None or (is_poor and self.is_raced)

    def run(self, solver: Solver) -> Outcome:
        self.clock.check()
        outcome = solver.run(self.clock)
        self.other_work += solver.work
        return outcome

    def offer(self, x: Floats) -> bool:
        """Offer values for the reformulation's columns. Returns whether they are feasible."""
        integer = self.form.problem.integer
        if np.abs(x - np.round(x))[integer].max(initial=0.0) > 1e-5:
            return False
        x = np.where(integer, np.round(x), x)
        self.form.repair(x)
        return self.progress.offer(x[: self.progress.problem.n_cols], self.method)

    def polish(self, x: Floats) -> None:
        """Offer `x`, and the best continuous values that go with its rounded integers."""
        problem, integers = self.progress.problem, np.flatnonzero(self.progress.problem.integer)
        x = np.where(self.form.problem.integer, np.round(x), x)
        self.offer(x)
        if problem.integer.all() or not len(integers) or problem.nonlinear is not None:
            return
        self.form.repair(x)
        key = hash((x[integers] + 0.0).tobytes())
        if key not in self._polished:
            self._polished.add(key)
            completed = self._completion.complete(x[: problem.n_cols], self.run)
            if completed is not None:
                self.progress.offer(completed, self.method)

    @cached_property
    def local_search(self) -> RouteSearch | SequenceSearch | None:
        is_on = self.uses("heuristics") and self.uses("special_pricers")
        if not is_on or self.pricing.is_custom:
            return None
        return route_search(self) or sequence_search(self)

    @cached_property
    def _completion(self) -> Completion:
        return Completion(self.progress.problem)


@dataclass
class NodeGoal:
    """The `Goal` of a node: stop once more rounds would hardly change the branching."""

    context: Context

    def cutoff(self) -> float:
        return self.context.progress.cutoff()

    def slack(self, value: float) -> float:
        share = 0.25 if self.context.generation.is_costly else 0.01
        return max(share * self.context.progress.tolerance(value), 0.03 * self.room(value))

    def room(self, value: float) -> float:
        cutoff = self.cutoff()
        return cutoff - value if math.isfinite(cutoff) else 0.0

    def rounding_slack(self, value: float) -> float:
        """How far below `value` a bound still rounds up to it."""
        return value - self.context.progress.rounds_up_to(value)

    def observe(self, bound: float) -> None:
        pass

    def inspect(self, optimum: Optimum, settled: bool) -> None:
        context, primal = self.context, optimum.primal
        if not settled and optimum.value < context.progress.objective and primal.may_be_feasible:
            context.offer(primal.disaggregate())
