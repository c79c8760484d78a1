"""Which components a model has, and whether each can be compiled."""

from __future__ import annotations

from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.core import Block, Constraint, Objective, SOSConstraint, Suffix, Var, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import _kernel_ctype_backmap
from pyomo.core.kernel.block import IBlock

from pyomo_dw.errors import InputError

BAD_DATA = (ValueError, TypeError, ArithmeticError, AttributeError, PyomoException)
_LINEAR = (Block, Constraint, Objective, SOSConstraint, Suffix)
_REFORMULATED = {"Disjunct", "Disjunction", "LogicalConstraint", "PiecewiseLinearFunction"}
_DISCRETISE = "Discretise the model first, for instance with 'dae.finite_difference'."
_REMEDIES = {
    "Arc": "Apply the transformation 'network.expand_arcs' first.",
    "Complementarity": "Apply the transformation 'mpec.simple_disjunction' first.",
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
}


def describe(component: Any) -> str:
    """A component as messages name it, such as "constraint 'demand[3]'"."""
    ctype = _kernel_ctype_backmap.get(component.ctype, component.ctype)
    kinds = {Var: "variable", Constraint: "constraint", Objective: "objective"}
    return f"{kinds.get(ctype, ctype.__name__)} '{component.name}'"


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())


def active(model: Any, ctype: Any) -> list[Any]:
    """The active components of one type, each once however many references it has."""
    return list(model.component_data_objects(ctype, active=True, descend_into=True))


def check_model(model: Any) -> None:
    if not isinstance(model, BlockData | IBlock):
        raise InputError(
            f"Expected a Pyomo model, not {type(model).__name__}. "
            "To solve an LP or MPS file, read it with pyomo_dw.read_model."
        )
    if isinstance(model, BlockData) and not model.parent_component().is_constructed():
        raise InputError(
            f"Model '{model.name}' is abstract and not constructed. "
            "Call create_instance() with its data, and solve the result."
        )


class NoObjective:
    """Stands in for the objective of a model that asks for any feasible solution."""

    ctype, name, expr, sense = Objective, "objective", 0.0, minimize

    def __init__(self, model: Any) -> None:
        self._model = model

    def parent_block(self) -> Any:
        return self._model


def the_objective(model: Any) -> Any:
    objectives = active(model, Objective)
    if not objectives:
        return NoObjective(model)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise InputError(
            f"Model '{model.name}' has {len(objectives)} active objectives ({names}). "
            "Deactivate all but one."
        )
    return objectives[0]


def needs_reformulation(model: Any, descend_into: Any = True) -> bool:
    """Whether there are disjunctions, logic or piecewise functions. Refuses unknown components."""
    found = False
    for block in model.block_data_objects(active=True, descend_into=descend_into):
        for ctype in block.collect_ctypes(active=True, descend_into=False):
            ctype = _kernel_ctype_backmap.get(ctype, ctype)
            if ctype.__name__ in _REFORMULATED:
                found = True
            elif ctype is Suffix:
                _check_suffixes(block)
            elif ctype not in _LINEAR:
                _check_type(block, ctype)
    return found


def _check_type(block: Any, ctype: Any) -> None:
    # A component that cannot be deactivated (a set, a parameter, a port) constrains nothing.
    if not issubclass(ctype, ActiveComponent) and ctype.__name__ not in _REMEDIES:
        return
    for component in block.component_objects(ctype, active=True, descend_into=False):
        remedy = _REMEDIES.get(ctype.__name__, "Write it as constraints, or deactivate it.")
        raise InputError(f"The {describe(component)} is not supported. {remedy}")


def _check_suffixes(block: Any) -> None:
    for suffix in block.component_objects(Suffix, active=True, descend_into=False):
        if suffix.local_name == "sosno" and len(suffix):
            raise InputError(
                f"The {describe(suffix)} is not supported. Declare the sets with SOSConstraint."
            )
