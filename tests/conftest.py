import os
from pathlib import Path

import highspy
import pytest


@pytest.fixture(autouse=True)
def fresh_highs_scheduler():
    """HiGHS ties a thread to its first `threads` option, and tests call it from the main one."""
    highspy.Highs.resetGlobalScheduler(True)


@pytest.fixture
def instances():
    """The folder of published test models; tests that need it skip without it."""
    folder = os.environ.get("PYOMO_DW_INSTANCES")
    if not folder:
        pytest.skip("PYOMO_DW_INSTANCES is not set")
    return Path(folder)
