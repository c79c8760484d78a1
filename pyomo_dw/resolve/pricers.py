"""The last solve's pricers, for the blocks that have not changed since.

That spares recognising those blocks again, and their pricers still have their bases and cuts.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.pricing.protocol import Block, Pricer


class KeptPricers:
    def __init__(self) -> None:
        self._kept: dict[int, tuple[Block, Pricer]] = {}

    def keep(self, pricers: list[tuple[Block, Pricer]]) -> None:
        self._kept = {block.index: (block, pricer) for block, pricer in pricers}

    def take(self, blocks: list[Block]) -> dict[int, Pricer]:
        """By position in `blocks`. None stays here, as this solve may leave it half done."""
        kept, self._kept = self._kept, {}
        found = (
            (k, block, *kept[block.index]) for k, block in enumerate(blocks) if block.index in kept
        )
        return {k: pricer for k, block, old, pricer in found if _is_same(block, old)}


def _is_same(block: Block, other: Block) -> bool:
    return all(map(np.array_equal, _contents(block), _contents(other)))


def _contents(block: Block) -> list:
    p, links = block.problem, (block.cost_scale, block.cols, block.linked, block.single_use)
    arrays = [p.cost, p.row_lower, p.row_upper, p.lower, p.upper, p.integer, *links]
    for matrix in (p.matrix, block.linking):
        arrays += [None] * 3 if matrix is None else [matrix.indptr, matrix.indices, matrix.data]
    return arrays
