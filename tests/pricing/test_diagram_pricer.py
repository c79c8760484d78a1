import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_dw.clock import Clock
from pyomo_dw.pricing.pricers.diagrams import diagram, paths, pricer, recognition
from pyomo_dw.pricing.pricers.diagrams.enumeration import Enumeration
from pyomo_dw.pricing.pricers.diagrams.pricer import Diagrams
from pyomo_dw.pricing.pricers.diagrams.recognition import recognise
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.search.context import Context, NodeGoal
from pyomo_dw.search.heuristics import schedule
from pyomo_dw.search.heuristics.best_response import BestResponse
from pyomo_dw.structure.region import Layout, Region
from tests.support.batch_support import compare, solve_with
from tests.support.block_models import INF, assemble, oracle, run, split_of


def banded(rng, size=None):
    """Integers under rows that each see a few neighbours, and one row that sees all."""
    size = size or rng.integers(6, 25)
    lower = rng.choice([0, 0, 0, -1], size)
    upper = lower + rng.choice([1, 1, 2], size)
    near = np.abs(np.subtract.outer(range(size), range(size))) <= 1
    matrix = np.vstack([near * rng.integers(-3, 4, (size, size)), np.ones(size)])
    activity = matrix @ rng.integers(lower, upper + 1)
    low, high = (activity + sign * rng.choice([0, 1, 2, INF], size + 1) for sign in (-1, 1))
    return rng.integers(-9, 10, size), matrix, low, high, lower, upper, np.ones(size)


def roster(rng, days):
    """At most three days in a row, no single working day, and four to seven in all."""
    shifted = [np.eye(days, k=k) for k in range(4)]
    runs, singles = sum(shifted)[:-3], (shifted[1] - shifted[0] - shifted[2])[:-2]
    matrix = np.vstack([runs, singles, np.ones(days)])
    low, high = np.r_[np.full(2 * days - 5, -INF), 4], np.r_[[3] * (days - 3), [0] * (days - 2), 7]
    return rng.integers(1, 20, days), matrix, low, high, *np.outer([0, 1, 1], np.ones(days))


def alone(block):
    return assemble([block], np.zeros((0, len(block[0]))), ([], []))[0]


def shifts(rng, days, kinds):
    """A roster with forward rotation, limits on each kind of shift, and a range of hours."""
    _, local, low, high, *_ = roster(rng, days)
    unit, work = np.eye(days * kinds), np.kron(np.eye(days), np.ones(kinds))
    pairs = itertools.product(range(days - 1), itertools.combinations(range(kinds), 2))
    rotation = [unit[d * kinds + b] + unit[(d + 1) * kinds + a] for d, (a, b) in pairs]
    hours = np.tile(rng.choice([7.5, 8, 10], kinds), days)
    matrix = np.vstack([local[:-1] @ work, work, rotation, np.tile(np.eye(kinds), days), hours])
    ones = np.ones(days + len(rotation))
    high = np.r_[high[:-1], ones, rng.integers(2, days // 2, kinds), 5 * days]
    low = np.r_[np.full(len(high) - 1, -INF), 4 * days]
    cost = rng.normal(0, 9, len(unit)) + np.tile(rng.normal(0, 9, kinds), days)
    return cost, matrix, low, high, *np.outer([0, 1, 1], np.ones(len(unit)))


def soft(rng):
    """A roster whose rules may be broken at a price, through unbounded variables."""
    cost, matrix, low, high, lower, upper, integer = roster(rng, 9)
    low[-1] = high[-1] = rng.choice([5, 5, 5, 4.5])
    slack = np.c_[-np.eye(len(matrix))[:, -6:], np.eye(len(matrix))[:, -1]]
    slack[rng.integers(len(matrix)), 0] = rng.choice([0, -1, -2])
    more = rng.integers(0, 9, 7), np.zeros(7), np.full(7, INF), rng.random(7) < rng.choice(3) / 2
    cost, *sides = map(np.append, (cost - 12, lower, upper, integer), more)
    return cost, np.c_[matrix, slack], low, high, *sides


def soft_hours(rng):
    """A roster whose minutes may miss a target, or a range, at a price per minute."""
    cost, matrix, low, high, lower, upper, integer = shifts(rng, 8, 2)
    matrix[-1] = np.tile(rng.choice([450, 480, 600], 2), 8)
    low[-1] = rng.choice([1800, 2400, 2410])
    high[-1] = low[-1] + rng.choice([0, 600])
    slack = np.outer(np.eye(len(matrix))[-1], [rng.choice([1, 1, 2, -1]), -1])
    more = rng.random(2) / 30, [0, 0], rng.choice([INF, INF, 500], 2), rng.random(2) < 0.3
    cost, *sides = map(np.append, (cost, lower, upper, integer), more)
    return cost, np.c_[matrix, slack], low, high, *sides


def stretches(rng, days=18):
    """A variable for each stretch of work or of rest. They alternate, and cover every day."""
    first, last = np.tile(np.triu_indices(days), 2)
    day, works = np.arange(days)[:, None], np.arange(len(first)) < len(first) // 2
    holds, meets = (first <= day) & (day <= last), (last == day) | (first == day + 1)
    local = np.vstack([holds, meets & works, meets & ~works])
    matrix = np.vstack([local, works * (last - first + 1)])
    low = np.r_[np.ones(days), np.full(2 * days, -INF), days // 2]
    high = np.r_[np.ones(3 * days), days // 2 + 2]
    cost = rng.normal(0, 9, len(first))
    return cost, matrix, low, high, *np.outer([0, 1, 1], np.ones(len(first)))


def build(block):
    program = recognise(block)
    return program and diagram.build(program, 1_000_000, Clock())


def batch_of(block, make=Diagrams):
    layout = Layout(np.arange(1), np.ones(1, int), np.r_[0, block.n_cols], np.arange(block.n_cols))
    blocks = [Block(0, block, np.arange(block.n_rows), np.arange(block.n_cols))]
    return make(blocks, layout, Clock(), np.arange(1)), Region(layout, block.lower, block.upper)


@pytest.fixture(params=["states", "resources"])
def long_rows(request, monkeypatch):
    if request.param == "resources":
        monkeypatch.setattr(diagram, "_LEAST_GROWTH", INF)
        monkeypatch.setattr(paths, "_FIRST_TRY", 0.01)  # so that the multipliers move
    return request.param


@pytest.mark.parametrize("seed", range(12))
def test_listing_and_conditional_optima_match_enumeration(seed, long_rows):
    rng = np.random.default_rng(seed)
    block = alone(banded(rng, 8) if seed % 2 else shifts(rng, 7, 2))
    box = np.array(list(itertools.product(*map(np.arange, block.lower, block.upper + 1))))
    activity = box @ block.matrix.T
    box = box[((activity >= block.row_lower) & (activity <= block.row_upper)).all(axis=1)]
    (batch, region), part = batch_of(block), np.arange(1)
    if seed % 4 == 2:  # Ryan-Foster pairs that some point meets
        used, unused = (rng.permutation(np.flatnonzero(box[len(box) // 2] == v)) for v in (1, 0))
        region = replace(
            region, together={0: (tuple(used[:2]),)}, apart={0: ((used[2], unused[0]),)}
        )
        box = box[(box[:, used[0]] == box[:, used[1]]) & (box[:, used[2]] + box[:, unused[0]] < 2)]
    costs = box @ block.cost
    assert batch.covers.all()
    answers = batch.price(block.cost, region, part, Clock())
    assert [*answers.bounds, min(answers.columns @ block.cost)] == pytest.approx([min(costs)] * 2)
    assert all(x in box.tolist() for x in answers.columns.toarray().tolist())
    for limit in (INF, np.median(costs)):
        within, arguments = box[costs <= limit + 1e-9], (block.cost, region, part, [limit])
        listed, _ = batch.points_within(*arguments, len(within), Clock())
        assert sorted(listed.toarray().tolist()) == within.tolist()
        assert batch.points_within(*arguments, len(within) - 1, Clock()) is None
    ((variables, *optima),) = batch.conditional_optima(block.cost, region, Clock())
    is_exact = long_rows == "states" and not region.apart
    for value, bounds in enumerate(optima):
        exact = np.array([costs[box[:, j] == value].min(initial=INF) for j in variables])
        assert bounds == pytest.approx(exact) if is_exact else all(bounds - 1e-9 <= exact)


@pytest.mark.parametrize("seed", range(3))
def test_many_kinds_of_shift_against_scip(seed, long_rows):
    rng = np.random.default_rng(seed)
    block = alone(shifts(rng, 14, 4))
    batch, region = batch_of(block)
    for _ in range(3):
        region = region.narrowed(rng.choice(block.n_cols, 4), 0, 0)
        block = replace(block, cost=block.cost + rng.normal(0, 4, block.n_cols), upper=region.upper)
        answers = batch.price(block.cost, region, np.arange(1), Clock())
        x, *others = answers.columns.toarray()
        assert answers.settled.all() and all(map(block.is_feasible, [x, *others]))
        assert [answers.bounds[0], block.cost @ x] == pytest.approx([oracle(block)] * 2)


def test_a_list_of_points_agrees_with_the_diagram():
    block, lists = alone(roster(np.random.default_rng(0), 10)), []
    for make in (Diagrams, Enumeration):
        batch, region = batch_of(block, make)
        arguments = block.cost, region.narrowed([3], 1, 1), np.arange(1), np.array([45.0])
        lists.append(sorted(batch.points_within(*arguments, 999, Clock())[0].toarray().tolist()))
        assert batch.points_within(*arguments, 1, Clock()) is None
    assert lists[0] == lists[1]


def test_a_search_cut_short_keeps_a_valid_bound(monkeypatch):
    monkeypatch.setattr(diagram, "_LEAST_GROWTH", INF)
    monkeypatch.setattr(paths, "_MOST_LABELS", 60)
    block = alone(shifts(np.random.default_rng(0), 14, 4))
    batch, region = batch_of(block)
    answers = batch.price(block.cost, region, np.arange(1), Clock())
    assert not answers.settled[0] and -INF < answers.bounds[0] <= oracle(block)


@pytest.mark.parametrize("spoil", [False, True])
@pytest.mark.parametrize(("draw", "count"), [(soft, 60), (soft_hours, 14)])
def test_soft_rules_with_unbounded_and_continuous_slacks(draw, count, spoil, monkeypatch):
    monkeypatch.setattr(pricer, "_COLUMNS_PER_ROUND", 1)
    monkeypatch.setattr(pricer, "_COLUMNS_IF_LARGE", 1)
    monkeypatch.setattr(recognition, "_RULES_PER_SLACK", 10)
    covered, settled = compare(Diagrams, draw, 0, spoil, count)
    assert covered > 0.2 and settled > 0.3


def test_a_roster_written_in_stretches_gets_a_diagram():
    rng = np.random.default_rng(0)
    block = alone(stretches(rng))
    block = block.restrict(rng.permutation(block.n_rows), rng.permutation(block.n_cols))
    batch, region = batch_of(block)
    assert batch.covers.all()
    answers = batch.price(block.cost, region, np.arange(1), Clock())
    assert answers.settled[0] and answers.bounds[0] == pytest.approx(oracle(block))


@pytest.mark.parametrize("spoil", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_shuffled_and_scaled_blocks_are_priced_exactly(seed, spoil, long_rows):
    covered, settled = compare(Diagrams, banded, seed, spoil, count=40)
    assert covered > 0 and settled == 1


def test_a_shuffled_roster_stays_narrow():
    rng = np.random.default_rng(0)
    block = alone(shifts(rng, 28, 3))
    shuffled = block.restrict(rng.permutation(block.n_rows), rng.permutation(block.n_cols))
    built = [build(problem) for problem in (block, shuffled)]
    assert len(built[1].capacity) == len(built[0].capacity) <= 3
    assert len(built[1].layers.children) < 2 * len(built[0].layers.children)


def test_a_packing_with_local_rows_gets_a_diagram():
    cost, matrix, _, _, *sides = roster(np.random.default_rng(0), 40)
    block = alone((-cost, matrix[:37], np.full(37, -INF), np.full(37, 3), *sides))
    batch, region = batch_of(block)
    assert batch.price(block.cost, region, np.arange(1), Clock()).bounds[0] == oracle(block)


def test_wide_and_empty_blocks_get_no_diagram():
    rng = np.random.default_rng(0)
    weights, ones = rng.random((4, 60)), np.ones(60)
    wide = alone((ones, weights, np.full(4, 10), np.full(4, 15), 0 * ones, ones, ones))
    assert build(wide) is None
    block = alone(roster(rng, 12))
    assert build(replace(block, lower=np.ones(12))) is None


@pytest.mark.parametrize("identical", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_nurses_covering_days(seed, identical, monkeypatch):
    rng = np.random.default_rng(seed)
    blocks = [roster(rng, 12)] * 5 if identical else [roster(rng, 12) for _ in range(5)]
    need = rng.integers(1, 4, 12)
    solve_with(Diagrams, monkeypatch, *assemble(blocks, np.tile(np.eye(12), 5), (need, need + 1)))


@pytest.mark.parametrize("seed", range(3))
def test_identical_crews_sharing_out_days(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    blocks, ones = [roster(rng, 16)] * 3, np.ones(16)
    solve_with(Diagrams, monkeypatch, *assemble(blocks, np.tile(np.eye(16), 3), (ones, ones)))


@pytest.mark.parametrize("scale", [1, -0.5])
def test_best_responses_alone_come_near_the_optimum(scale, monkeypatch):
    for other in ("dive", "master_mip"):
        monkeypatch.setattr(schedule, other, lambda *_, **__: None)
    monkeypatch.setattr(Context, "polish", lambda *_: None)
    rng = np.random.default_rng(1)
    blocks, need = [roster(rng, 14) for _ in range(6)], scale * rng.integers(2, 5, 14)
    slacks = np.repeat([100, 5], 14), np.zeros((0, 28)), [], [], *np.outer([0, INF, 0], [1] * 28)
    linking = scale * np.hstack([*[np.eye(14)] * 7, -np.eye(14)])
    problem, labels = assemble(blocks, linking, (need, need), slacks)
    found, offer = [], BestResponse._offer

    def watched(self, *arguments):
        offer(self, *arguments)
        found.append(self._context.progress.objective)

    monkeypatch.setattr(BestResponse, "_offer", watched)
    monkeypatch.setattr(NodeGoal, "inspect", lambda *_, **__: None)
    run(*split_of(problem, labels), node_limit=1, disable=frozenset({"cuts", "enumeration"}))
    assert min(found) <= 1.03 * oracle(problem)
