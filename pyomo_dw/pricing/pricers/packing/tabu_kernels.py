"""Tabu search for heavy stable sets, with the push move of Zhou, Hao and Goeffon (2017)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe import numbers

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints

trailing_zeros: Any = numbers.trailing_zeros
_TENURE, _SPREAD = 5, 7  # moves for which an item stays out: the first, plus a random part
_KICK = 150  # moves after which one is made at random, to reach another part of the graph


@kernel
def _flip(i: int, sign: float, profit: Floats, clashes: Ints, chosen: Ints, gain: Floats) -> None:
    chosen[i >> 6] ^= 1 << (i & 63)
    for w in range(len(chosen)):
        bits = clashes[i, w]
        while bits:
            gain[64 * w + trailing_zeros(bits)] -= sign * profit[i]
            bits &= bits - 1


@kernel
def walk(profit: Floats, clashes: Ints, size: int, moves: int, draw: int, found: Any) -> None:
    """Push in, again and again, that one of the first `size` items which gains most.

    Its clashes drop out. Each place of `found` keeps the best of the local optima that hash to it,
    if that earns more than the place says at first.
    """
    sets, earned = found
    words, value, digest = clashes.shape[1], 0.0, 0
    chosen, barred = np.empty(words, dtype=np.int64), np.empty(size, dtype=np.int64)
    gain = np.empty(len(profit))
    for w in range(words):
        chosen[w] = 0
    for i in range(size):
        gain[i], barred[i] = profit[i], 0
    for move in range(moves):
        draw = draw * 6364136223846793005 + 1442695040888963407
        best, most = -1, -np.inf
        for i in range(size):
            if barred[i] <= move and gain[i] > most:
                best, most = i, gain[i]
        place = (digest >> 20) % len(earned)
        if most <= 0.0 and value > earned[place]:
            earned[place] = value
            for w in range(words):
                sets[place, w] = chosen[w]
        if move % _KICK == 0:
            best = (draw >> 33) % size
        if best < 0 or barred[best] > move:
            continue
        for w in range(words):
            bits = chosen[w] & clashes[best, w]
            while bits:
                i = 64 * w + trailing_zeros(bits)
                bits &= bits - 1
                _flip(i, -1.0, profit, clashes, chosen, gain)
                barred[i] = move + _TENURE + (draw >> 40) % _SPREAD
                value, digest = value - profit[i], digest - (i + 7) * (i + 1) * 2654435761
        _flip(best, 1.0, profit, clashes, chosen, gain)
        barred[best] = moves
        value, digest = value + profit[best], digest + (best + 7) * (best + 1) * 2654435761
