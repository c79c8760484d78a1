"""How many cores a solve may use."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cores() -> int:
    """The cores this process may run on, within a container's CPU quota if it has one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    """Those of this process's control groups and of all above them, in cgroup v2 and v1."""
    for group in _groups():
        files = [[_CGROUPS / group / "cpu.max"]]
        for mount in "cpu", "cpu,cpuacct":
            files.append(
                [_CGROUPS / mount / group / f"cpu.cfs_{x}_us" for x in ("quota", "period")]
            )
        for pair in files:
            with suppress(OSError, ValueError):  # no quota reads "max" in v2, and -1 in v1
                quota, period = map(int, " ".join(file.read_text() for file in pair).split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


def _groups() -> set[PurePosixPath]:
    groups = {PurePosixPath()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                groups |= {group, *group.parents}
    return groups
