"""Read LP and MPS files, through HiGHS's reader."""

from __future__ import annotations

import os
import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array

from pyomo_dw.errors import InputError, warn
from pyomo_dw.model.files import lp_dialects
from pyomo_dw.model.files.file_model import add_sets, build_model
from pyomo_dw.model.files.sections import Prepared, prepare_lp, prepare_mps, unmasked
from pyomo_dw.model.files.text import read_text
from pyomo_dw.model.problem import Bools, Problem
from pyomo_dw.runtime import gc_paused

_FORMATS = {".lp": prepare_lp, ".mps": prepare_mps}
# Warnings that mean lost data. The exception only counts fractional bounds, which are kept.
_LOSS = re.compile("ignor(?!ed 0 duplicate values and)|same name", re.IGNORECASE)
_TINY = "at/below tolerance|less than or equal to"  # coefficients that are rounding noise


def read_model(path: str | os.PathLike[str]) -> Any:
    """The Pyomo model of an LP or MPS file, gzipped or not.

    It has `variables[name]`, `constraints[name]` and `objective`, with the file's names and order.
    A file that cannot be read in full raises `InputError`.
    """
    path = Path(path)
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    extension = plain.suffix.lower()
    if extension not in _FORMATS:
        raise InputError(f"'{path}' must end in .lp or .mps, with or without .gz.")
    prepared = _FORMATS[extension](path, read_text(path))
    lp = _parse(path, extension, prepared.text)
    row_names, col_names = list(map(unmasked, lp.row_names_)), list(map(unmasked, lp.col_names_))
    _check_names(path, "row", row_names, lp.num_row_)
    _check_names(path, "column", col_names, lp.num_col_)
    unknown = {name for sos in prepared.sets for name in sos.weights}.difference(col_names)
    if unknown:
        raise InputError(f"'{path}': an SOS set has '{min(unknown)}', which is not a column.")
    problem = _arrays(path, lp, prepared)
    if extension == ".lp":
        _add_first_sides(problem, prepared, row_names)
        _keep_binary(path, problem, prepared, col_names)
    for doubt in prepared.warnings + _doubts(path, problem, prepared, col_names):
        warn(doubt)
    maximise = prepared.maximise or lp.sense_ == highspy.ObjSense.kMaximize
    with gc_paused():
        model = build_model(plain.stem, problem, maximise, row_names, col_names)
        add_sets(model, prepared.sets)
    return model


def _parse(path: Path, extension: str, text: str) -> Any:
    highs, log = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("large_matrix_value", 1e20)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model" + extension)
        copy.write_text(text, encoding="utf-8", newline="\n")
        try:
            failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        except (RuntimeError, ValueError, IndexError):  # the log has the reason, if there is one
            failed = True
    errors = [message for message in log if message.startswith("ERROR")]
    warnings = [m for m in log if m.startswith("WARNING") and not re.search(_TINY, m)]
    faults = errors if failed else list(filter(_LOSS.search, warnings))
    if failed or faults:
        # A line that defeats the free-format parser is reported before the fixed-format one fails.
        reasons = [m for m in warnings if m.startswith("WARNING: Line")][:1] + faults[:1]
        reason = "\n".join(m.split(":", 1)[-1].strip() for m in reasons) or "it is not valid."
        reason = reason.replace(str(copy), str(path)).replace(" is ignored", " would be ignored")
        reason = reason.replace(": ignored", ", so the entry would be lost")
        raise InputError(f"Cannot read '{path}': {unmasked(reason)}")
    if highs.getHessianNumNz():
        raise InputError(f"'{path}' has quadratic terms in its objective, which are not supported.")
    if not highs.getNumCol():
        raise InputError(f"'{path}' has no variables.")
    return highs.getLp()


def _check_names(path: Path, kind: str, names: list[str], count: int) -> None:
    if len(set(names)) != count:
        repeated = "".join(f" '{name}'" for name, _ in Counter(names).most_common(1))
        raise InputError(f"'{path}' repeats the {kind} name{repeated}. Give each {kind} its own.")


def _arrays(path: Path, lp: Any, prepared: Prepared) -> Problem:
    a = lp.a_matrix_
    matrix = csc_array((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_)).tocsr()
    free = [unmasked(name) in prepared.free_rows for name in lp.row_names_]
    return Problem(
        np.array(lp.col_cost_),
        matrix,
        np.where(free, -np.inf, lp.row_lower_),
        np.where(free, np.inf, lp.row_upper_),
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        _integer_columns(path, lp),
        -lp.offset_ if prepared.rhs_is_constant else lp.offset_,
    )


def _add_first_sides(problem: Problem, prepared: Prepared, row_names: list[str]) -> None:
    for i, name in enumerate(row_names if prepared.ranges else ()):
        if name in prepared.ranges:
            sign, side = prepared.ranges[name]
            (problem.row_lower if sign == "<" else problem.row_upper)[i] = side


def _keep_binary(path: Path, problem: Problem, prepared: Prepared, col_names: list[str]) -> None:
    """HiGHS lets bounds widen a variable under `Binaries` to a general integer."""
    wide = np.flatnonzero(problem.integer & ((problem.lower < 0) | (problem.upper > 1)))
    listed = lp_dialects.binaries(prepared.text) if len(wide) else set()
    if cols := [j for j in wide.tolist() if col_names[j] in listed]:
        problem.lower[cols] = problem.lower[cols].clip(min=0.0)
        problem.upper[cols] = problem.upper[cols].clip(max=1.0)
        prepared.warnings.append(
            f"'{path}': {_some(col_names, cols)} is under Binaries, yet has wider bounds. It is "
            "read as binary; some solvers would make it a general integer."
        )


def _doubts(path: Path, problem: Problem, prepared: Prepared, col_names: list[str]) -> list[str]:
    """Where solvers disagree on what the file means, the reading that was taken."""
    doubts, (lower, upper) = [], (problem.lower, problem.upper)
    if cols := np.flatnonzero((lower == 0) & (upper < 0)).tolist():
        doubts.append(
            f"{_some(col_names, cols)} has a negative upper bound. Its lower bound is read as 0, "
            "which makes the model infeasible; some solvers would drop it. State a lower bound."
        )
    if prepared.bounded is not None:
        binary = np.flatnonzero(problem.integer & (lower == 0) & (upper == 1)).tolist()
        if cols := [j for j in binary if col_names[j].split()[0] not in prepared.bounded]:
            doubts.append(
                f"{_some(col_names, cols)} is an integer without bounds. It is read as binary; "
                "some solvers would give it no upper bound."
            )
    if prepared.constant:
        doubts.append(
            f"a comment gives the objective a constant of {prepared.constant:g}. It is left out, "
            "as other readers do; write it into the objective to have it counted."
        )
    if prepared.rhs_is_constant and problem.offset:
        doubts.append(
            f"GLPK wrote it, so the objective's constant is read as {problem.offset:g}; most "
            "solvers would change its sign."
        )
    return [f"'{path}': {doubt}" for doubt in doubts]


def _some(col_names: list[str], cols: list[int]) -> str:
    return f"variable '{col_names[cols[0]]}'" + f" (and {len(cols) - 1:,} more)" * (len(cols) > 1)


def _integer_columns(path: Path, lp: Any) -> Bools:
    kinds = np.array(list(map(int, lp.integrality_)) or [0] * lp.num_col_)
    for j in np.flatnonzero(kinds > int(highspy.HighsVarType.kInteger))[:1]:
        name = unmasked(lp.col_names_[j])
        raise InputError(
            f"'{path}': variable '{name}' is semi-continuous or semi-integer, which "
            "is not supported. Switch it off with a binary variable instead."
        )
    return kinds > 0
