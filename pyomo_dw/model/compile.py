"""Compile a Pyomo model to sparse arrays."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Block, BooleanVar, Constraint, SOSConstraint
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.model import components, sos
from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.draft import Draft
from pyomo_dw.model.files.file_model import FileModel
from pyomo_dw.model.linear import LinearPart, read_linear
from pyomo_dw.model.nonlinear import NonlinearRow, checker, extract_rows, refuse_nonlinear
from pyomo_dw.model.problem import Bools, NonlinearRows, Problem
from pyomo_dw.model.quadratic import convex_objective
from pyomo_dw.runtime import gc_paused

if TYPE_CHECKING:
    from pyomo_dw.model.disjunctions.conversion import Reformulation


def compile_model(
    model: Any,
    *,
    gdp: str = "bigm",
    nonlinear: bool = False,
    quadratic: bool = False,
    clock: Clock | None = None,
    earlier: Compiled | None = None,
) -> Compiled:
    """The arrays of `model`, which is left as it was.

    `gdp` is the reformulation of disjunctions. Nonlinear terms are an error unless `nonlinear`,
    or `quadratic` and they are a convex objective over continuous variables. What is unchanged
    since an `earlier` compilation, of whatever model, is not read again.
    """
    if gdp not in ("bigm", "hull"):
        raise InputError(f"gdp must be 'bigm' or 'hull', not {gdp!r}.")
    clock = clock or Clock()
    components.check_model(model)
    with gc_paused():
        objective = components.the_objective(model)
        if not components.needs_reformulation(model):
            return _compile(model, None, nonlinear, quadratic, clock, earlier)
        from pyomo_dw.model.disjunctions.conversion import Reformulation

        copy = Reformulation(model, gdp, nonlinear, clock)
        compiled = _compile(copy.model, copy, nonlinear, False, clock, None)
        compiled.table = compiled.encoded = None  # they are of the copy
        compiled.objective = objective
        compiled.variables = [copy.original(variable) for variable in compiled.variables]
        compiled.booleans = {j: copy.original(boolean) for j, boolean in compiled.booleans.items()}
        return compiled


def _compile(
    model: Any,
    copy: Reformulation | None,
    nonlinear: bool,
    quadratic: bool,
    clock: Clock,
    earlier: Compiled | None,
) -> Compiled:
    objective = components.the_objective(model)
    constraints = components.active(model, Constraint)
    sets = [(s, sos.members(s)) for s in components.active(model, SOSConstraint)]
    also = model.columns() if isinstance(model, FileModel) else []
    also += [variable for _, members in sets for variable in members]
    part = read_linear(
        model, objective, constraints, also, clock, earlier.table if earlier else None
    )

    def users(component: Any) -> Any:
        return component if copy is None else copy.original(component)

    sources, bundles = constraints, [-1] * len(constraints)
    if copy is not None:
        traced = list(map(copy.source, constraints))
        sources, bundles = [source for source, _ in traced], [bundle for _, bundle in traced]
    draft = Draft(part.problem, part.variables, sources, bundles)
    rows = {}
    if part.nonlinear:
        if not nonlinear:
            row = min(part.nonlinear.keys() - {-1}, default=-1)
            is_continuous = not (sets or part.problem.integer.any())
            if quadratic and row < 0 and is_continuous and (found := convex_objective(part)):
                return _finish_quadratic(objective, part, draft, *found)
            raise refuse_nonlinear(objective if row < 0 else sources[row])
        rows = extract_rows(draft, part, users(objective))
    encoded = None
    if sets:
        columns = [(users(s), [part.column[id(v)] for v in members]) for s, members in sets]
        before = earlier.encoded if earlier and not rows else None
        encoded = sos.encode_sets(draft, columns, clock, before)
        draft = encoded.draft
    booleans = _booleans(model) if copy is None else copy.booleans
    compiled = _finish(objective, part, draft, rows, booleans)
    compiled.encoded = None if rows else encoded
    return compiled


def _finish(
    objective: Any,
    part: LinearPart,
    draft: Draft,
    rows: dict[int, NonlinearRow],
    booleans: list[Any],
) -> Compiled:
    fixed = np.append(part.fixed, np.zeros(len(draft.variables) - len(part.fixed), dtype=bool))
    problem = _without_fixed(draft.problem(), fixed)
    variables = list(compress(draft.variables, (~fixed).tolist()))
    if rows:
        new_column = np.cumsum(~fixed) - 1
        rows = {i: row.renumbered(new_column) for i, row in rows.items()}
        satisfied = checker(list(rows.values()), problem.lower, problem.upper)
        problem = replace(problem, nonlinear=NonlinearRows(np.array(sorted(rows)), satisfied))
    bundle = np.array(draft.bundles, dtype=int)
    sign, by_column = int(objective.sense), _by_column(booleans, variables)
    ways_back = objective, variables, draft.sources, bundle, by_column, rows
    return Compiled(problem, sign, *ways_back, table=part.table)


def _finish_quadratic(
    objective: Any, part: LinearPart, draft: Draft, problem: Problem, hessian: Any
) -> Compiled:
    draft.base = problem
    compiled = _finish(objective, part, draft, {}, [])
    free = np.flatnonzero(~part.fixed)
    compiled.hessian = hessian[free][:, free] if hessian.count_nonzero() else None
    return compiled


def _without_fixed(problem: Problem, fixed: Bools) -> Problem:
    if not fixed.any():
        return problem
    x = np.where(fixed, problem.lower, 0.0)
    activity = problem.matrix @ x
    return replace(
        problem.restrict(np.arange(problem.n_rows), np.flatnonzero(~fixed)),
        row_lower=problem.row_lower - activity,
        row_upper=problem.row_upper - activity,
        offset=problem.objective(x),
    )


def _booleans(model: Any) -> list[Any]:
    if not isinstance(model, BlockData):
        return []
    root = model.model() or model
    return list(root.component_data_objects(BooleanVar, descend_into=(Block, Disjunct)))


def _by_column(booleans: list[Any], variables: list[Any]) -> dict[int, Any]:
    """The Boolean variables that have a column, by that column."""
    by_binary = {id(b.get_associated_binary()): b for b in booleans if not b.fixed}
    by_binary.pop(id(None), None)
    if not by_binary:
        return {}
    return {j: by_binary[id(v)] for j, v in enumerate(variables) if id(v) in by_binary}
