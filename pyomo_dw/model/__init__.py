"""From a Pyomo model or a model file to sparse arrays."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec


def _load_scipy() -> None:
    """Pyomo answers `import scipy` by loading scipy.stats too, which outlasts many solves.

    Python's own path finder goes past Pyomo's watch without changing it. Pyomo still loads the
    rest as soon as it uses SciPy itself.
    """
    spec = None if "scipy" in sys.modules else PathFinder.find_spec("scipy")
    if spec is None or spec.loader is None:
        return
    sys.modules["scipy"] = module = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules["scipy"]
        raise


_load_scipy()
