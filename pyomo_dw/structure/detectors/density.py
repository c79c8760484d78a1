"""The textbook case: linking rows are the longest rows, linking variables the longest columns."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_dw.structure.coupling import Cut
from pyomo_dw.structure.detectors.evidence import Evidence, sweep


def longest_rows(evidence: Evidence) -> Iterator[Cut]:
    return sweep(evidence, evidence.coupling.degree, evidence.coupling.is_row)


def longest_columns(evidence: Evidence) -> Iterator[Cut]:
    return sweep(evidence, evidence.coupling.degree, ~evidence.coupling.is_row)
