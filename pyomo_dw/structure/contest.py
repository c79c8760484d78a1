"""Splits that the score cannot tell apart with confidence, for the search to try."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_dw.structure.score import Candidate
from pyomo_dw.structure.split import Split

_LEAST_SCORE = 0.05  # of the best; the score is only a guess, but rarely this far out
_MOST_RUNNERS_UP = 2
_TINY = 20  # columns per block, below which merging blocks is cheap


@dataclass(eq=False)
class Contest:
    ranked: list[Candidate]
    entrants: list[Split]  # the favourite first
    bounds: dict[Split, float] = field(default_factory=dict)  # what each proved in its trial


def with_contest(ranked: list[Candidate]) -> list[Candidate]:
    """The same candidates. The best and those near it carry the contest in their splits."""
    chosen = ranked[:1]
    for candidate in () if not ranked or ranked[0].ideal or ranked[0].flaw else ranked[1:]:
        is_plausible = candidate.clean and candidate.score >= _LEAST_SCORE * ranked[0].score
        if is_plausible and all(_is_alternative(c.split, candidate.split) for c in chosen):
            chosen.append(candidate)
    if len(chosen) < 2:
        return ranked
    contest = Contest([], [])
    for candidate in ranked:
        if candidate in chosen[: 1 + _MOST_RUNNERS_UP]:
            candidate = replace(candidate, split=replace(candidate.split, contest=contest))
            contest.entrants.append(candidate.split)
        contest.ranked.append(candidate)
    return contest.ranked


def _is_alternative(split: Split, other: Split) -> bool:
    """Whether the other's blocks run across these, or merge them where they are tiny."""
    both = (split.col_block >= 0) & (other.col_block >= 0)
    meetings = len(np.unique(split.col_block[both] * other.n_blocks + other.col_block[both]))
    if meetings >= 1.5 * max(split.n_blocks, other.n_blocks):
        return True
    return both.sum() <= _TINY * split.n_blocks and 2 * other.n_blocks <= split.n_blocks
