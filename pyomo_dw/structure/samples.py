"""Put tiny blocks together again, one block per sample.

Once the first stage is taken out, each sample of a sample-average model may fall into pieces: one
for each product, say. Pieces that use the same linking variables play the same part in different
samples. A sample takes one of each, in the model's order. That needs no more copies of the linking
variables and often fewer, which tightens the bound, and it leaves far fewer blocks to price.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Problem
from pyomo_dw.structure.hashing import mix, multisets_by_label, number
from pyomo_dw.structure.rows import entry_rows
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks

_TINY = 10  # rows, on average
_LEAST_SAMPLES = 3


def merged_by_sample(problem: Problem, split: Split) -> Split:
    """`split` itself, unless its blocks are such pieces."""
    n, inside, matrix = split.n_blocks, split.row_block >= 0, problem.matrix
    if n < 2 * _LEAST_SAMPLES or inside.sum() > _TINY * n or not (split.col_block == SHARED).any():
        return split
    block = split.row_block[entry_rows(matrix)]
    used = (block >= 0) & (split.col_block[matrix.indices] == SHARED)
    block, col = np.divmod(
        np.unique(block[used] * problem.n_cols + matrix.indices[used]), problem.n_cols
    )
    part = number(multisets_by_label(mix(col), block, n))
    counts = np.bincount(part)
    # A few pieces may be missing, where the data is zero or first-stage rows form a block.
    samples = int(np.gcd.reduce(counts[np.unique(part[block])]))
    if samples < _LEAST_SAMPLES:
        samples = int(counts.max())
    if samples < _LEAST_SAMPLES or 2 * samples > n or np.median(counts[part]) < 0.8 * samples:
        return split
    order = np.argsort(part, kind="stable")
    rank = np.argsort(order) - (np.cumsum(counts) - counts)[part]
    sample = rank * samples // np.maximum(counts[part], samples)
    row_block = np.where(inside, sample[split.row_block], MASTER)
    return Split(row_block, column_blocks(problem, row_block))
