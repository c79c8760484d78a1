"""Start a worker, watch its memory, and end it if it overruns its limit."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
GRACE = 5.0  # seconds past the limit before a solver is killed
_PREPARATION = 300.0  # seconds allowed for what comes before the timing, and again for what follows
_POLL = 0.1


def run_job(python: str, job: dict[str, Any]) -> dict[str, Any]:
    """The worker's answer, with `megabytes`; without an answer, `status` says what happened."""
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as log:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(job))
        cache = {"NUMBA_CACHE_DIR": str(folder / "cache")} if job["solver"] == "auto_cold" else {}
        with subprocess.Popen(
            [python, "-X", "faulthandler", "-m", "benchmarks.worker", name],
            cwd=ROOT,
            env=os.environ | cache,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
        ) as worker:
            try:
                megabytes = _watch(worker, folder, job["limit"])
                exit_code = worker.poll()
                if (folder / "answer.json").exists() and not Path(job["file"]).exists():
                    with suppress(subprocess.TimeoutExpired):
                        worker.communicate(timeout=_PREPARATION)  # it now writes that file
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(worker.pid, signal.SIGKILL)
        if (folder / "answer.json").exists():
            answer = json.loads((folder / "answer.json").read_text())
        elif exit_code is None:
            answer = {"status": "killed"}
        else:
            log.seek(0)
            answer = {"status": "crashed", "log": f"{log.read()[-1000:]}exit code {exit_code}"}
        return answer | {"megabytes": round(megabytes) or None}


def _watch(worker: subprocess.Popen, folder: Path, limit: float) -> float:
    deadline, started, stopped, peak = time.monotonic() + _PREPARATION, False, False, 0.0
    while True:
        finished = (folder / "answer.json").exists()
        peak = max(peak, _peak_megabytes(worker.pid))
        if finished or worker.poll() is not None or time.monotonic() > deadline:
            return peak
        if not started and (started := (folder / "started").exists()):
            deadline = time.monotonic() + limit + GRACE
        if not stopped and (stopped := (folder / "stopped").exists()):
            deadline = time.monotonic() + _PREPARATION
        time.sleep(_POLL)


def _peak_megabytes(pid: int) -> float:
    """The resident peaks of a process and its live descendants, added up. Zero outside Linux."""
    total, process = 0.0, Path(f"/proc/{pid}")
    with suppress(OSError):  # it may end while we read
        for line in (process / "status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                total += int(line.split()[1]) / 1024
        for children in process.glob("task/*/children"):
            with suppress(OSError):
                total += sum(_peak_megabytes(int(child)) for child in children.read_text().split())
    return total
