"""Run the detectors, score what they propose, and keep the best."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import Ints, Problem
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.presolve.reductions import reduce
from pyomo_dw.structure import decfile, manual
from pyomo_dw.structure.contest import with_contest
from pyomo_dw.structure.coupling import Coupling, Cut
from pyomo_dw.structure.decomposition import Decomposition, compiled_model, compiled_of, split_of
from pyomo_dw.structure.detectors import (
    classes,
    communities,
    components,
    density,
    groupings,
    node_cuts,
    ties,
)
from pyomo_dw.structure.detectors.bands import band_split
from pyomo_dw.structure.detectors.evidence import Evidence
from pyomo_dw.structure.detectors.single_block import single_block_split
from pyomo_dw.structure.graph import Graph
from pyomo_dw.structure.hints import Hints
from pyomo_dw.structure.kinds import Kinds
from pyomo_dw.structure.lifting import lifted
from pyomo_dw.structure.networks.vehicles import vehicle_split
from pyomo_dw.structure.samples import merged_by_sample
from pyomo_dw.structure.score import Candidate, Scorer
from pyomo_dw.structure.split import Split, single_block

_MOSTLY_KEPT = 0.9  # of the rows: with fewer, presolve may have dissolved the blocks themselves
_REPORTED = 4  # the best split and its runners-up

Detector = Callable[[Evidence], Iterable[Cut]]

# Cheapest first: the search ends at an ideal split, and the earlier of two equal ones wins.
DETECTORS: dict[str, Detector] = {
    "tied copies": ties.tied_copies,
    "row classes": classes.row_classes,
    "longest rows": density.longest_rows,
    "longest columns": density.longest_columns,
    "column classes": classes.column_classes,
}
# These are skipped if the ones above have found a sound split.
COSTLY_DETECTORS: dict[str, Detector] = {
    "independent parts": components.independent_parts,
    "small node cuts": node_cuts.small_node_cuts,
    "communities": communities.community_borders,
    "constraint families": classes.constraint_families,
    "blocks and index sets": groupings.modelled_groups,
}


def detect(model: Any) -> Decomposition:
    """Find the blocks of a Pyomo model, and the constraints and variables that link them.

    A model without useful structure gives a `Decomposition` with no blocks, which says why.
    """
    return decompose(compiled_model(model))


def decompose(
    compiled: Compiled,
    clock: Clock | None = None,
    given: Decomposition | str | os.PathLike | None = None,
    reduced: Reduced | None = None,
) -> Decomposition:
    """The split `given` as an object or a .dec path, checked against `compiled`, or else ours.

    `reduced` is what presolve leaves of the problem, if that is known already.
    """
    if isinstance(given, str | os.PathLike):
        return Decomposition(compiled, decfile.read(compiled, given), f"Read from {given}.")
    if given is not None and not isinstance(given, Decomposition):
        raise InputError(
            "decomposition must be a Decomposition or the path of a .dec file, "
            f"not a {type(given).__name__}"
        )
    if given is not None and (split := split_of(given)) is not None:
        carried = manual.carried_over(compiled_of(given), split, compiled)
        return Decomposition(compiled, carried, given._origin)
    ranked = _ranked_after_presolve(compiled, reduced or reduce(compiled.problem), clock or Clock())
    ranked = with_contest(ranked[:_REPORTED])
    split = _choice(compiled.problem, ranked)
    if split is None:
        return Decomposition(compiled, None, _reason(compiled.problem, ranked), ranked)
    if not ranked:
        return Decomposition(compiled, split, "No cut avoids the nonlinear constraints.")
    return Decomposition(compiled, split, f"Found from {ranked[0].detector}.", ranked)


def detect_split(problem: Problem, clock: Clock | None = None) -> Split | None:
    """The best split of bare arrays, or None if there is no useful one."""
    return _choice(problem, with_contest(_ranked(problem, clock or Clock(), None, Hints())))


def _choice(problem: Problem, ranked: list[Candidate]) -> Split | None:
    if problem.nonlinear is not None:  # only a block's solver can take these rows: any split does
        return ranked[0].split if ranked else single_block(problem)
    return ranked[0].split if ranked and ranked[0].flaw is None else None


def _reason(problem: Problem, ranked: list[Candidate]) -> str:
    if ranked:
        return f"in the best split found, {ranked[0].flaw}"
    if problem.n_rows < 2:
        return "the model has fewer than two constraints"
    return "no small set of constraints or variables separates the rest into blocks"


def _ranked_after_presolve(compiled: Compiled, reduced: Reduced, clock: Clock) -> list[Candidate]:
    """Slacks, totals and idle rows hide what kind a block is, so the detectors do not see them."""
    if reduced.problem is not reduced.original:
        rows = np.flatnonzero(reduced.kept_rows)
        ranked = _ranked(reduced.compact(), clock, compiled.bundle[rows], Hints(compiled, rows))
        is_useful = bool(ranked) and ranked[0].flaw is None
        if is_useful or len(rows) > _MOSTLY_KEPT * compiled.problem.n_rows:
            return [replace(c, split=lifted(reduced, c.split)) for c in ranked[:_REPORTED]]
    return _ranked(compiled.problem, clock, compiled.bundle, Hints(compiled))


def _ranked(problem: Problem, clock: Clock, bundle: Ints | None, hints: Hints) -> list[Candidate]:
    """Every distinct split: the useful ones first, then by score."""
    if problem.matrix.nnz == 0:
        return []
    if (single := single_block_split(problem)) is not None:
        return [Candidate(single[0], "flow conservation", 1.0, single[1], None, True, True)]
    if (fleet := vehicle_split(problem)) is not None:
        why = "Each block is a vehicle. They share the customers' loads or times."
        return [Candidate(fleet, "flow conservation", 1.0, why, None, True, True)]
    if (band := band_split(problem)) is not None:
        why = "Each block is a run of consecutive knapsack constraints."
        return [Candidate(band, "a band of rows", 1.0, why, None, True, True)]
    coupling = Coupling(problem, bundle)
    evidence = Evidence(coupling, Kinds(coupling), hints, clock, Graph(coupling, clock))
    scorer = Scorer(coupling, evidence.kinds)
    cuts: set[bytes] = set()
    found: dict[bytes, Candidate] = {}

    def consider(cut: Cut, detector: str) -> None:
        clock.check()
        if (key := cut.removed.tobytes()) in cuts:
            return
        cuts.add(key)
        split = merged_by_sample(problem, coupling.split(cut))
        if split.n_blocks > 1 and (key := split.row_block.tobytes()) not in found:
            found[key] = scorer(split, detector)

    best = None
    for name, detector in (DETECTORS | COSTLY_DETECTORS).items():
        if best and (best.ideal or (best.sound and name in COSTLY_DETECTORS)):
            break
        for cut in detector(evidence):
            consider(cut, name)
        best = max(found.values(), key=_merit, default=None)
    if best and (looser := coupling.loosen(best.split)) is not None:
        consider(looser, best.detector)
    ranked = sorted(found.values(), key=_merit, reverse=True)
    if bundle is not None and (bundle >= 0).any() and (not ranked or ranked[0].flaw):
        return _ranked(problem, clock, None, hints) or ranked  # cut an SOS or a disjunction
    return ranked


def _merit(candidate: Candidate) -> tuple[bool, float]:
    return candidate.flaw is None, candidate.score
