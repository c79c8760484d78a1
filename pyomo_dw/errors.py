"""The one exception that means "the input needs fixing"."""


class InputError(ValueError):
    """A model, file, split or option cannot be used. The message says which, and the remedy."""
