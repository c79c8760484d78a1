"""Options under the names that other solvers give them, and those that only HiGHS has."""

from __future__ import annotations

import re
from typing import Any

from pyomo.common.config import Bool

# In lower case. Per option: HiGHS, Gurobi, CPLEX, CBC (with its short forms), then others.
_NAMES = {
    "rel_gap": "mip_rel_gap mipgap mip_tolerances_mipgap epgap ratiogap ratio mip_gap limits_gap",
    "abs_gap": "mip_abs_gap mipgapabs mip_tolerances_absmipgap absmipgap epagap "
    "allowablegap allowable allow limits_absgap",
    "time_limit": "timelimit tilim seconds second sec tmlim limits_time",
    "node_limit": "mip_max_nodes nodelimit mip_limits_nodes nodelim maxnodes maxn limits_nodes",
    "threads": "threads thread",
    "feasibility_tol": "primal_feasibility_tolerance feasibilitytol "
    "simplex_tolerances_feasibility eprhs primaltolerance primalt numerics_feastol",
    "integrality_tol": "mip_feasibility_tolerance intfeastol mip_tolerances_integrality epint "
    "integertolerance integert",
}
ALIASES = {alias: option for option, names in _NAMES.items() for alias in names.split()}

# HiGHS sees a scaled minimisation, so these would cut off, read or write the wrong thing.
_WITHOUT_EFFECT = re.compile(r"objective_(bound|target)|(read|write)_\w+|\w*solution_file")
_OUTPUT = ("output_flag", "log_to_console")  # `tee` decides, as it does for Pyomo's "highs"


def our_name(name: Any) -> str | None:
    """The option that another solver calls `name`. CPLEX's and SCIP's names are paths."""
    return ALIASES.get(re.sub(r"[\s./-]+", "_", str(name).strip().lstrip("-").lower()))


def is_highs_option(name: Any) -> bool:
    import highspy

    return _quiet_highs().getOptionType(str(name))[0] == highspy.HighsStatus.kOk


def known_names() -> list[str]:
    """Names to suggest after a typo."""
    return [*ALIASES, *(name for name in dir(_quiet_highs().getOptions()) if name[0] != "_")]


def _quiet_highs() -> Any:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def highs_value(name: str, value: Any) -> Any:
    """`value`, which may be text, in the type that HiGHS wants. Raises `ValueError` if refused."""
    import highspy

    highs = _quiet_highs()
    kind = type(highs.getOptionValue(name)[1])
    try:
        if kind is bool:
            value = {"on": True, "off": False}.get(str(value).lower(), value)
            value = Bool(value)
        elif kind is str:  # YAML reads a bare on or off as a Boolean
            value = ("off", "on")[value] if isinstance(value, bool) else str(value)
        else:
            value = int(float(value)) if kind is int and float(value).is_integer() else float(value)
    except (TypeError, ValueError):
        raise ValueError(f"HiGHS wants a value of type {kind.__name__}") from None
    # Setting the name of a file would create it.
    if not name.endswith("_file") and highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
        raise ValueError("HiGHS refuses that value")
    return value


def without_effect(options: dict[str, Any]) -> list[str]:
    return [name for name in options if _WITHOUT_EFFECT.fullmatch(name)]


def for_highs(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the user's HiGHS options that HiGHS itself is given."""
    kept_back = {*without_effect(options), *_OUTPUT, "log_file", "solve_relaxation"}
    return {name: value for name, value in options.items() if name not in kept_back}
