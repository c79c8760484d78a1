"""Check answers against the model file and each other. None of this uses pyomo_dw."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array

Row = dict[str, Any]
TOLERANCE = 1e-5  # relative; ten times what the solvers allow themselves


class Reference:
    """A model file as HiGHS reads it."""

    def __init__(self, path: Path) -> None:
        reader = highspy.Highs()
        reader.setOptionValue("output_flag", False)
        if reader.readModel(str(path)) == highspy.HighsStatus.kError:
            raise SystemExit(f"Cannot read {path.name} as an LP or MPS file.")
        self.path, self._lp = path, reader.getLp()
        self.sense = int(self._lp.sense_)

    def fault(self, values: dict[str, float | None], objective: float) -> str | None:
        """What is wrong with a solution that is said to have this objective, if anything."""
        lp, names = self._lp, self._lp.col_names_
        x = np.array([values.get(name) for name in names], dtype=float)
        x = np.where(np.isnan(x), np.clip(0.0, lp.col_lower_, lp.col_upper_), x)
        entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        activity = csc_array(entries, shape=(lp.num_row_, lp.num_col_)) @ x
        for j in _outside(x, lp.col_lower_, lp.col_upper_):
            return f"{names[j]} is out of bounds"
        for i in _outside(activity, lp.row_lower_, lp.row_upper_):
            return f"row {lp.row_names_[i]} is violated"
        for j, kind in enumerate(lp.integrality_):
            if kind == highspy.HighsVarType.kInteger and abs(x[j] - round(x[j])) > TOLERANCE:
                return f"{names[j]} is fractional"
        value = float(x @ lp.col_cost_) + lp.offset_
        if _exceeds(value, objective) or _exceeds(objective, value):
            return f"its solution is worth {value:.8g}, not {objective:.8g}"
        return None


def contradiction(row: Row, rows: list[Row], optimum: tuple[float, float]) -> str | None:
    """What is wrong with `row`, given all rows of its model and the known range of the optimum."""
    if row.get("fault"):
        return row["fault"]
    sense = row["sense"]
    least, most = sorted(sense * end for end in optimum)
    if row.get("objective") is not None and _exceeds(least, sense * row["objective"]):
        return f"its objective {row['objective']:.8g} beats the known optimum"
    checked = [r["objective"] for r in rows if r.get("objective") is not None and not r["fault"]]
    best = min([most, *(sense * objective for objective in checked)])
    if row["status"].lower() == "infeasible" and best < math.inf:
        return "it calls a feasible model infeasible"
    if row.get("bound") is not None and _exceeds(sense * row["bound"], best):
        return f"its bound {row['bound']:.8g} cuts off a solution worth {sense * best:.8g}"
    return None


def proved_gap(row: Row) -> float:
    """One definition for all solvers: as a share of the objective, and zero within 1e-6."""
    objective, bound = row.get("objective"), row.get("bound")
    if objective is None or bound is None:
        return math.inf
    distance = row["sense"] * (objective - bound)
    return 0.0 if distance <= 1e-6 else distance / abs(objective) if objective else math.inf


def _exceeds(a: float, b: float) -> bool:
    return a - b > TOLERANCE * max(1.0, min(abs(a), abs(b)))


def _outside(values: Any, lower: Any, upper: Any) -> Any:
    slack = TOLERANCE * np.maximum(1.0, np.abs(values))
    return np.flatnonzero(~((values >= lower - slack) & (values <= upper + slack)))
