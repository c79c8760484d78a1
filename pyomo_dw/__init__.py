"""Automatic Dantzig-Wolfe decomposition and branch-and-price for Pyomo.

Importing the package registers the solver "dw" and the transformation "dw.reformulate". Every
`pyomo` command imports it, so whatever needs NumPy or HiGHS is loaded on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_dw.errors import InputError
from pyomo_dw.plugins import legacy as _legacy  # noqa: F401
from pyomo_dw.plugins.transformation import reformulate as _reformulate  # noqa: F401

if TYPE_CHECKING:
    from pyomo_dw.model.files.reader import read_model
    from pyomo_dw.report.summary import Report
    from pyomo_dw.structure.decomposition import Decomposition
    from pyomo_dw.structure.detection import detect

__version__ = "0.1.0"
__all__ = ["Decomposition", "InputError", "Report", "detect", "read_model"]

_HOMES = {
    "Decomposition": "structure.decomposition",
    "Report": "report.summary",
    "detect": "structure.detection",
    "read_model": "model.files.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module(f"{__name__}.model")  # loads SciPy the quick way
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
