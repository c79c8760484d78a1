"""Read LP and MPS files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array

from pyomo_dw.errors import InputError
from pyomo_dw.model.file_model import build_model
from pyomo_dw.model.problem import Problem
from pyomo_dw.model.runtime import gc_paused


def read_model(path: str | os.PathLike[str]) -> Any:
    """The Pyomo model of an LP or MPS file, gzipped or not, with the file's names."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise InputError(f"Cannot read '{path}' as an LP or MPS file.")
    lp = highs.getLp()
    a = lp.a_matrix_
    matrix = csc_array((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_)).tocsr()
    integer = np.array([int(kind) == 1 for kind in lp.integrality_] or [False] * lp.num_col_)
    sides = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    problem = Problem(np.array(lp.col_cost_), matrix, *sides, integer, lp.offset_)
    maximise = lp.sense_ == highspy.ObjSense.kMaximize
    with gc_paused():
        name = Path(path).name.split(".")[0]
        return build_model(name, problem, maximise, lp.row_names_, lp.col_names_)
