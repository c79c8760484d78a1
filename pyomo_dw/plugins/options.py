"""Every option, declared once. Validation, the command's help and the manual derive from here."""

from __future__ import annotations

import ast
import difflib
import os
import pkgutil
import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from pyomo.common.config import Bool, ConfigBase, ConfigDict, ConfigValue
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from pyomo_dw.errors import InputError
from pyomo_dw.plugins import aliases
from pyomo_dw.search.settings import FAST_PATHS, METHODS

_TOLERANCES = 1e-10, 0.1  # HiGHS takes nothing tighter; anything looser is a slip

# Each domain also takes text, which is all that a command line or Pyomo's YAML reader delivers.


def _one_of(choices: Iterable[str], value: Any) -> str:
    name = str(value).strip().lower().replace("-", "_")
    if name not in choices:
        raise ValueError(f"choose from {', '.join(choices)}")
    return name


def _amount(value: Any) -> float:
    try:
        if float(value) >= 0 and not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError("give a number that is not negative")


def _share(value: Any) -> float:
    if isinstance(value, str) and value.strip().endswith("%"):
        return _amount(value.strip()[:-1]) / 100
    return _amount(value)


def _tolerance(value: Any) -> float:
    if not _TOLERANCES[0] <= _amount(value) <= _TOLERANCES[1]:
        raise ValueError("give a number from {:g} to {:g}".format(*_TOLERANCES))
    return float(value)


def _count(value: Any) -> int:
    if not _amount(value).is_integer():
        raise ValueError("give a whole number")
    return int(_amount(value))


def _switch(value: Any) -> bool:
    try:
        return Bool(value)
    except ValueError:
        raise ValueError("give true or false") from None


def _fast_paths(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple | set | frozenset):
        value = re.findall(r"[\w-]+", str(value))
    return tuple(_one_of(FAST_PATHS, name) for name in value)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("give the path of a file")
    return os.fspath(value)


def _per_block(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        try:
            return ast.literal_eval(value)
        except (SyntaxError, ValueError):
            raise ValueError("write a mapping as in Python, with quotes around names") from None
    return value


def _functions(value: Any) -> Any:
    if isinstance(value := _per_block(value), dict):
        return {block: _functions(function) for block, function in value.items()}
    if not isinstance(value, str):
        return value
    try:
        return pkgutil.resolve_name(value)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"give a function, or its name as module:function ({error})") from None


def _function(value: Any) -> Any:
    if not callable(function := _functions(value)):
        raise ValueError("give a function, or its name as module:function")
    return function


class Option(NamedTuple):
    default: Any
    domain: Callable[[Any], Any] | None
    metavar: str | None  # None for a switch
    description: str


OPTIONS = {
    "method": Option(
        "auto", partial(_one_of, METHODS), "NAME", f"How to solve: one of {', '.join(METHODS)}."
    ),
    "rel_gap": Option(
        1e-4,
        _share,
        "GAP",
        "Stop when the proved gap is at most this share of the objective, such as 0.01 or 1%.",
    ),
    "abs_gap": Option(1e-6, _amount, "GAP", "Stop when objective and bound are this close."),
    "feasibility_tol": Option(
        1e-6, _tolerance, "TOL", "How far a solution may miss a constraint or bound, in its units."
    ),
    "integrality_tol": Option(
        1e-6, _tolerance, "TOL", "How far from a whole number a value may be and count as one."
    ),
    "time_limit": Option(
        None, _amount, "SECONDS", "Stop after this many seconds, compiling and detection included."
    ),
    "node_limit": Option(None, _count, "N", "Stop after this many nodes."),
    "threads": Option(None, _count, "N", "Cores to use; all available ones if unset or 0."),
    "decomposition": Option(
        None, None, "FILE", "A Decomposition or the path of a .dec file; detected if unset."
    ),
    "executor": Option(
        None, None, "ADDRESS", "A Dask client or scheduler address to price on; threads if unset."
    ),
    "warmstart": Option(False, _switch, None, "Start from the values now on the variables."),
    "gdp": Option(
        "bigm",
        partial(_one_of, ("bigm", "hull")),
        "NAME",
        "How disjunctions become rows: bigm or hull.",
    ),
    "disable": Option(
        None, _fast_paths, "NAMES", f"Accelerations to switch off, from {', '.join(FAST_PATHS)}."
    ),
    "pricing_solver": Option(
        None, _per_block, "NAME", "A Pyomo solver to price with, for all blocks or per block."
    ),
    "pricing_function": Option(
        None,
        _functions,
        "MODULE:FUNCTION",
        "A Python function to price with, for all blocks or per block.",
    ),
    "callback": Option(
        None, _function, "MODULE:FUNCTION", "Called with progress and incumbents; True stops."
    ),
    "lazy_constraints": Option(
        None, _function, "MODULE:FUNCTION", "Returns the constraints that a solution breaks."
    ),
    "cuts": Option(
        None, _function, "MODULE:FUNCTION", "Returns cuts that a fractional solution breaks."
    ),
    "state_file": Option(
        None, _path, "FILE", "Resume from this file if it exists, and keep the solve's state in it."
    ),
    "highs_options": Option(
        None, None, "TEXT", "Options of HiGHS, for its solve of the whole model."
    ),
}


class Config(BranchAndBoundConfig):
    """Pyomo's common options and ours. A mistake raises `InputError` as soon as it is made."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, option in OPTIONS.items():
            self._redeclare(name, ConfigValue(option.default, option.domain, option.description))
        # Without an implicit domain, Pyomo would turn a dict or list given here into a config.
        again = ConfigDict("The same options, by name.", None, True, ConfigValue())
        self._redeclare("solver_options", again)

    def _redeclare(self, name: str, entry: Any) -> None:
        if name in self:
            del self[name]
        self.declare(name, entry)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or isinstance(value, ConfigBase):  # Pyomo's own bookkeeping
            super().__setattr__(name, value)
        else:
            self[name] = value

    def __setitem__(self, name: str, value: Any) -> None:
        ours = name if name in self else aliases.our_name(name)
        if ours is None and not aliases.is_highs_option(name):
            raise InputError(
                f"Unknown option '{name}'. The nearest known one is '{_nearest(name)}'."
            )
        if ours == "highs_options" and value is not None:
            for key, entry in as_dict(value).items():
                self[key] = entry
            return
        try:
            if ours is None:
                chosen = {name: aliases.highs_value(name, value)}
                ours, value = "highs_options", (self.highs_options or {}) | chosen
            elif option := OPTIONS.get(ours):
                unset = value is None or (isinstance(value, str) and value.lower() == "none")
                value = option.default if unset else (option.domain or (lambda x: x))(value)
            super().__setitem__(ours, value)
        except ValueError as error:
            raise InputError(f"Option {name} cannot be {value!r}: {error}.") from None

    def overridden(self, *layers: Any) -> Config:
        """A copy with each layer of options laid over it in turn."""
        config = self(preserve_implicit=True)
        for layer in (self.solver_options, *layers):
            for name, value in as_dict(layer).items():
                config[name] = value
        return config


def _nearest(name: Any) -> str:
    """One of our own names, unless another solver's is much nearer."""
    typed, ours = str(name).lower(), [*OPTIONS, "tee"]
    close = difflib.get_close_matches(typed, ours, 1, 0.85)
    close = close or difflib.get_close_matches(typed, aliases.known_names(), 1, 0.8)
    return (close or difflib.get_close_matches(typed, ours, 1, 0.0))[0]


def as_dict(options: Any) -> dict[str, Any]:
    """Options given as a mapping, a Pyomo config or text such as "rel_gap=0.01 threads=2"."""
    if isinstance(options, str):
        options = _parse(options)
    elif not isinstance(options, Mapping | None):
        raise InputError(f"Options must be a dict or name=value text, not {options!r}.")
    given = dict(options.items() if options else ())
    # Pyomo's classic name, which `pyomo solve` always passes on, if only as None.
    if (seconds := given.pop("timelimit", None)) is not None:
        given["time_limit"] = seconds
    return given


def _parse(text: str) -> dict[str, str]:
    words = shlex.shlex(re.sub(r"\s*=\s*", "=", text), posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""  # keep paths whole
    try:
        pairs = [word.partition("=") for word in words]
    except ValueError:
        raise InputError(f"A quote is not closed in the options {text!r}.") from None
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"Write each option as name=value; '{name}' has no value.")
    return {name: value for name, _, value in pairs}
