"""The one exception that means "the input needs fixing", and the warning that it may."""

import logging


class InputError(ValueError):
    """A model, file, split or option cannot be used. The message says which, and the remedy."""


def warn(text: str) -> None:
    """Through Pyomo's log, which shows warnings also without `tee`."""
    logging.getLogger("pyomo.dw").warning(text)
