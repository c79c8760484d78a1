"""The transformation `dw.reformulate`. The `pyomo` command loads this, so it imports little."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_dw.errors import InputError

if TYPE_CHECKING:
    from pyomo_dw.model.compiled import Compiled
    from pyomo_dw.model.problem import Floats
    from pyomo_dw.structure.decomposition import Decomposition

logger = logging.getLogger("pyomo_dw")


@TransformationFactory.register(
    "dw.reformulate", doc="Add a Dantzig-Wolfe master and its subproblems, as the block 'dw'."
)
class Reformulate(Transformation):
    """Adds `model.dw`, and changes nothing else.

    Takes `decomposition` (a `Decomposition` or the path of a .dec file; detected by default)
    and `gdp` ("bigm" or "hull").
    """

    def _apply_to(
        self, model: Any, decomposition: Any = None, gdp: str = "bigm", **unknown: Any
    ) -> None:
        from pyomo_dw.model.compile import compile_model
        from pyomo_dw.plugins.transformation.block import DantzigWolfe

        if unknown:
            raise InputError(
                f"dw.reformulate has no option '{min(unknown)}'. It takes decomposition and gdp."
            )
        if gdp not in ("bigm", "hull"):
            raise InputError(f"The option gdp must be 'bigm' or 'hull', not {gdp!r}.")
        _check_room(model)
        compiled = compile_model(model, gdp=gdp)
        model.add_component("dw", DantzigWolfe(_with_blocks(compiled, decomposition)))


def stored_start(
    model: Any, compiled: Compiled
) -> tuple[Decomposition, list[tuple[int, Floats]]] | None:
    """The split and columns of a transformed model, on its present arrays; else None."""
    from pyomo_dw.plugins.transformation.block import DantzigWolfe
    from pyomo_dw.structure.detection import decompose

    dw = getattr(model, "dw", None)
    if not isinstance(dw, DantzigWolfe):
        return None
    decomposition = decompose(compiled, given=dw.decomposition)
    return decomposition, dw._form.carry_over(dw._columns, decomposition)


def _check_room(model: Any) -> None:
    from pyomo_dw.plugins.transformation.block import DantzigWolfe

    if not isinstance(model, BlockData):
        raise InputError(
            f"dw.reformulate needs a ConcreteModel or a Block, not a {type(model).__name__}. "
            "SolverFactory('dw') solves pyomo.kernel models without it."
        )
    if isinstance(getattr(model, "dw", None), DantzigWolfe):
        raise InputError(
            f"Model '{model.name}' is already reformulated. To start again, first `del model.dw`."
        )
    if hasattr(model, "dw"):
        raise InputError(
            f"Model '{model.name}' already has something named 'dw', which is the name of the "
            "block that dw.reformulate adds. Rename it."
        )


def _with_blocks(compiled: Compiled, given: Any) -> Decomposition:
    """The user asked for a reformulation, so a split that would not be fast is better than none."""
    from pyomo_dw.structure.detection import decompose

    found = decompose(compiled, given=given)
    if found.blocks:
        return found
    if (best := found._best_rejected()) is None:
        raise InputError(
            f"Cannot reformulate a model with {found.summary()}. "
            "Pass a split of your own as decomposition=."
        )
    logger.warning("dw.reformulate uses the best split of a model with %s.", found.summary())
    return best
