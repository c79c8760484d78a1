import os
from pathlib import Path

import pytest


@pytest.fixture
def instances():
    """The folder of published test models; tests that need it skip without it."""
    folder = os.environ.get("PYOMO_DW_INSTANCES")
    if not folder:
        pytest.skip("PYOMO_DW_INSTANCES is not set")
    return Path(folder)
