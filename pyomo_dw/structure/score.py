"""One score for every candidate split: a guess at how well column generation will do with it.

    score = gain from dividing the work * worth of the blocks * (share of nonzeros in blocks)^2
            / (1 + cost of the links)

Only ratios between scores of one model mean anything.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.structure.coupling import LARGEST_SHARE, Coupling
from pyomo_dw.structure.hashing import Hashes, mix, multisets, multisets_by_label, repeated
from pyomo_dw.structure.kinds import Kinds
from pyomo_dw.structure.rows import per_row
from pyomo_dw.structure.split import MASTER, SHARED, Split

# The worth of a block, against 1 for a general integer block.
_TRIVIAL = 0.001  # one row that an LP handles as well; master-only columns count the same
_INTEGRAL = 0.7  # its LP relaxation is already its hull, so the bound gains nothing
_KNAPSACK = 4.0  # priced by dynamic programming
_IDENTICAL = 3.0  # priced once for all copies, and the symmetry goes
_SAME_SHAPE = 1.5  # written by the same loop as another block
_TIED = 25.0  # for blocks of one size that ties join: the modeller wrote them as scenarios

# The cost of a link, against 1 for a shared resource.
_PARTITIONING = 0.3  # partitioning, packing and covering masters converge and branch well
_BALANCE = 4.0  # free prices on flows between blocks converge slowly
_COPY, _INTEGER_COPY = 3.0, 1.2  # as do those on copies of a variable, unless branching fixes it
_STRAY = 5.0  # extra factor for a link whose lookalikes lie inside blocks: a cut across the grain

_HANDFUL = 3  # this many links are few in any model


@dataclass(frozen=True, eq=False)
class Candidate:
    split: Split
    detector: str
    score: float
    merits: str  # what speaks for the split, as a sentence
    flaw: str | None  # why the split is of no use, if so
    sound: bool  # even blocks linked by whole classes: not worth a costly search for better
    ideal: bool  # too good to be beaten, so look no further
    clean: bool = False  # even blocks linked by whole classes, however many links there are


@dataclass(frozen=True, eq=False)
class _Links:
    rows: Bools
    cols: Bools
    count: int
    cost: float
    whole_classes: bool  # a few classes are linking, and the others are not
    inner_degree: Ints  # per column, its nonzeros outside the linking rows
    inside: float  # the share of all nonzeros that lies inside blocks


@dataclass(frozen=True, eq=False)
class _Blocks:
    """An entry per block."""

    shares: Floats  # of all nonzeros, counted by column
    trivial: Bools
    integral: Bools
    knapsack: Bools
    identical: Bools
    same_shape: Bools

    @property
    def effective(self) -> float:
        """The number of blocks if all were like the largest, which sets the pace of a round."""
        return float(self.shares.sum() / self.shares.max())

    def share(self, chosen: Bools) -> float:
        return float(self.shares[chosen].sum())

    def worth(self) -> float:
        """A geometric mean, so that a few good blocks cannot carry many trivial ones."""
        types = [self.trivial, self.integral, self.knapsack]
        worth = np.select(types, [_TRIVIAL, _INTEGRAL, _KNAPSACK], 1.0)
        worth *= np.select([self.identical, self.same_shape], [_IDENTICAL, _SAME_SHAPE], 1.0)
        return math.exp(self.shares @ np.log(worth)) * _TRIVIAL ** (1 - self.shares.sum())

    def merits(self) -> str:
        text = f"The largest block has {self.shares.max():.0%} of the nonzeros"
        if self.knapsack.all():
            return f"{text}, and every block is a knapsack."
        if not self.integral.all():
            return f"{text}, and integrality inside the blocks can tighten the bound."
        return f"{text}."


class Scorer:
    """Scores splits of one problem in time linear in its nodes and linking nonzeros."""

    def __init__(self, coupling: Coupling, kinds: Kinds) -> None:
        self._coupling, self._kinds = coupling, kinds
        p, m = coupling.problem, coupling.n_rows
        self._length = coupling.degree[:m]
        self._real = self._length > 1  # the other rows are bounds
        self._degree = coupling.degree[m:] - self._entries(~self._real)
        self._is_slack = _slacks(p, self._degree)
        is_slack = self._is_slack[p.matrix.indices]
        least = per_row(np.minimum, np.where(is_slack, np.inf, p.matrix.data), p.matrix)
        most = per_row(np.maximum, np.where(is_slack, -np.inf, p.matrix.data), p.matrix)
        counts = per_row(np.logical_and, is_slack | p.integer[p.matrix.indices], p.matrix)
        self._partitioning = (least == most) & (counts | kinds.side_one)
        self._mixed_signs = (least < 0) & (most > 0)
        balance = kinds.equation & self._mixed_signs
        self._row_cost = np.select([self._partitioning, balance], [_PARTITIONING, _BALANCE], 1.0)
        by_column = abs(p.matrix).tocsc()
        coefficients = multisets(mix(by_column.data), by_column.indptr)
        self._content = mix(p.cost, p.lower, p.upper, p.integer, coefficients)
        self._class_size = np.bincount(kinds.coarse)
        self._shape = mix(p.integer, self._degree)

    def __call__(self, split: Split, detector: str) -> Candidate:
        links = self._links(split)
        blocks = self._blocks(split, links)
        gain = math.log2(blocks.effective) * (1 - 1 / blocks.effective)
        score = gain * blocks.worth() * links.inside**2 / (1 + links.cost)
        if is_tied := self._kinds.tie[links.rows].sum() > 0.8 * links.count:
            sizes = _count(split.row_block, self._real, split.n_blocks)
            score *= _TIED ** (blocks.share(~blocks.trivial) * (sizes.min() > 0.5 * sizes.max()))
        flaw = self._flaw(blocks, links)
        even = blocks.effective > min(0.6 * split.n_blocks, 10 + 0.3 * split.n_blocks)
        even &= blocks.share(~blocks.trivial) > 0.95
        clean = flaw is None and even and links.whole_classes and links.count > 0
        linking_share = links.count / max(self._real.sum(), 1)
        is_assigned = self._partitioning[links.rows].sum() > 0.9 * links.count
        sound = clean and split.n_blocks > 2 and (linking_share <= 0.25 or is_tied or is_assigned)
        ideal = (clean and linking_share <= 0.02) or (not flaw and self._is_classic(blocks, links))
        return Candidate(split, detector, score, blocks.merits(), flaw, sound, ideal, clean)

    def _flaw(self, blocks: _Blocks, links: _Links) -> str | None:
        covered, largest = blocks.shares.sum(), 1 / blocks.effective
        if largest > LARGEST_SHARE:
            return f"one block holds {largest:.0%} of the nonzeros"
        if covered < 0.5:
            return f"variables with {1 - covered:.0%} of the nonzeros are in no block"
        # Any sparse matrix falls apart once the cut is as large as what it cuts off.
        if links.count <= max(_HANDFUL, 0.3 * (1 - largest) * covered * self._real.sum()):
            return None
        if blocks.share(blocks.trivial) > 0.5:
            return "the blocks are single rows, which an LP handles as well"
        # So a large cut must be one that the modeller made.
        designed = links.whole_classes or blocks.share(blocks.same_shape) > 0.9 * covered
        if designed and covered >= 0.7 and largest <= 0.7 and links.cols.mean() <= 0.5:
            return None
        return "too much of the model is linking"

    def _is_classic(self, blocks: _Blocks, links: _Links) -> bool:
        """Whether these are knapsacks or copies under a partitioning master."""
        special = blocks.share((blocks.knapsack | blocks.identical) & ~blocks.trivial) > 0.95
        return bool(special and self._partitioning[links.rows].all() and not links.cols.any())

    def _links(self, split: Split) -> _Links:
        rows, cols = (split.row_block == MASTER) & self._real, split.col_block == SHARED
        classes = self._kinds.coarse[np.r_[rows, cols]]
        linking = np.bincount(classes, minlength=len(self._class_size))
        others = self._class_size - linking
        strays = np.minimum(linking, others).sum()
        whole_classes = strays <= min(len(classes), (self._real & ~rows).sum()) / 4
        whole_classes &= np.count_nonzero(linking) <= max(6, len(classes) / 10)

        copies = self._copies(split)
        copy_cost = np.where(self._coupling.problem.integer[cols], _INTEGER_COPY, _COPY)
        costs = np.r_[self._row_costs(rows), copy_cost * np.sqrt(copies)]
        cost = costs @ (1 + _STRAY * others[classes] / self._class_size[classes])
        cost *= 1 + 3 * copies.sum() / len(cols)  # blocks that are mostly copies
        inner_degree = self._degree - self._entries(rows)
        total = max(self._degree.sum() - self._is_slack[split.col_block == MASTER].sum(), 1)
        inside = inner_degree[split.col_block >= 0].sum() / (total + 2 * copies.sum())
        return _Links(rows, cols, len(classes), cost, bool(whole_classes), inner_degree, inside)

    def _row_costs(self, rows: Bools) -> Floats:
        """Ties to one variable cost together what its copies would, were it linking itself."""
        coupling, costs = self._coupling, self._row_cost.copy()
        ties = np.flatnonzero(rows & self._kinds.tie)
        cols = coupling.edges(ties)[1].reshape(-1, 2) - coupling.n_rows
        copy_cost = np.where(coupling.problem.integer[cols[:, 0]], _INTEGER_COPY, _COPY)
        costs[ties] = copy_cost / np.sqrt(np.bincount(cols.ravel())[cols].max(axis=1, initial=1))
        return costs[rows]

    def _blocks(self, split: Split, links: _Links) -> _Blocks:
        def rows(having: Bools) -> Ints:
            return _count(split.row_block, self._real & having, split.n_blocks)

        def cols(having: Bools) -> Ints:
            return _count(split.col_block, having, split.n_blocks)

        kinds, problem = self._kinds, self._coupling.problem
        pair, weighted = self._length == 2, rows(~kinds.unit)
        network = (cols(links.inner_degree > 2) == 0) | (rows(~(pair & kinds.mixed_signs)) == 0)
        integral = (cols(problem.integer) == 0) | ((weighted == 0) & network)
        trivial = (rows(self._real) <= 1) & (integral | (rows(pair & ~kinds.all_integer) == 1))
        if problem.nonlinear is not None:
            trivial[split.row_block[problem.nonlinear.rows]] = False
        knapsack = (cols(~problem.integer) == 0) & (weighted == 1)
        knapsack &= rows(kinds.unit & (kinds.equation | (self._length > 3))) == 0
        # Fast knapsacks do not make up for a master full of flow conservation.
        knapsack &= self._mixed_signs[links.rows].sum() <= links.rows.sum() / 2

        own = split.col_block >= 0
        sizes = np.bincount(split.col_block[own], self._degree[own] + 1e-9, split.n_blocks)
        counted = ~links.cols & (own | ~self._is_slack)
        shares = sizes / max(self._degree[counted].sum(), sizes.sum())
        identical, same_shape = _repeated(split, self._content), _repeated(split, self._shape)
        return _Blocks(shares, trivial, integral, knapsack, identical, same_shape)

    def _entries(self, rows: Bools) -> Ints:
        """Per column, its nonzeros in `rows`."""
        coupling = self._coupling
        heads = coupling.edges(np.flatnonzero(rows))[1]
        return np.bincount(heads - coupling.n_rows, minlength=coupling.problem.n_cols)

    def _copies(self, split: Split) -> Ints:
        """Per linking variable, the blocks that use it besides the first."""
        nodes = self._coupling.n_rows + np.flatnonzero(split.col_block == SHARED)
        cols, rows = self._coupling.edges(nodes)
        block = split.row_block[rows]
        uses = np.unique((cols * split.n_blocks + block)[block >= 0])
        return np.unique(uses // split.n_blocks, return_counts=True)[1] - 1


def _slacks(problem: Problem, degree: Ints) -> Bools:
    """Per column: whether it is a row's shortfall or surplus. A soft row scores as a hard one."""
    matrix = problem.matrix
    is_slack = (degree == 1) & ~(problem.integer & (problem.upper <= problem.lower + 1))
    count, length = per_row(np.add, 1 * is_slack[matrix.indices], matrix), np.diff(matrix.indptr)
    is_slack[matrix.indices[np.repeat((count > 2) | (2 * count >= length), length)]] = False
    return is_slack


def _repeated(split: Split, hashes: Hashes) -> Bools:
    """Which blocks have the same column `hashes` as another."""
    own = split.col_block >= 0
    return repeated(multisets_by_label(hashes[own], split.col_block[own], split.n_blocks))


def _count(labels: Ints, having: Bools, count: int) -> Ints:
    return np.bincount(labels[having & (labels >= 0)], minlength=count)
