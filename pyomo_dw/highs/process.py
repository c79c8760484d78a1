"""The child process that runs `child.py`: starting it, talking to it, pausing it."""

from __future__ import annotations

import os
import pickle
import re
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

_GREETING_SECONDS = 5.0  # whatever has not answered by then is not the Python it seemed to be
_PYTHON = re.compile(r"(python|pypy)[\d.]*[wdt]?(\.exe)?", re.IGNORECASE)


def interpreter() -> str | None:
    """This Python as a program. In a host application `sys.executable` is the host instead."""
    if getattr(sys, "frozen", False):
        return None
    name = f"python{sys.version_info.major}.{sys.version_info.minor}"
    home = Path(sys.base_exec_prefix)
    candidates = Path(sys.executable or ""), home / "bin" / name, home / "python.exe"
    return next((str(p) for p in candidates if _PYTHON.fullmatch(p.name) and p.is_file()), None)


class Process:
    """Raises `OSError`, `EOFError` or `pickle.UnpicklingError` when the child fails."""

    def __init__(self) -> None:
        if (python := interpreter()) is None:
            raise OSError("there is no Python interpreter to start")
        # Import ignores whatever else is on the path, such as a `Path`.
        path = os.pathsep.join(entry for entry in sys.path if entry and isinstance(entry, str))
        self._child = subprocess.Popen(
            [python, "-P", "-S", str(Path(__file__).with_name("child.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
            **own_group(sys.platform),
        )
        self.is_paused = False

    def __enter__(self) -> Process:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        with suppress(OSError):  # a message that it never read
            self._child.__exit__(None, None, None)

    def greet(self) -> None:
        """Wait until the child is listening."""
        watchdog = threading.Timer(_GREETING_SECONDS, self.kill)
        watchdog.start()
        try:
            self.receive()
        finally:
            watchdog.cancel()
            watchdog.join()

    def send(self, message: tuple[Any, Any]) -> None:
        assert self._child.stdin is not None
        pickle.dump(message, self._child.stdin)
        self._child.stdin.flush()

    def receive(self) -> tuple[str, Any]:
        assert self._child.stdout is not None
        return pickle.load(self._child.stdout)

    def pause(self, paused: bool) -> None:
        """A signal acts at once; a message, only at HiGHS's next callback."""
        if paused != self.is_paused:
            self.is_paused = paused
            if sys.platform == "win32":
                self.send(("pause", paused))
            else:
                self._child.send_signal(signal.SIGSTOP if paused else signal.SIGCONT)

    def kill(self) -> None:
        self._child.kill()


def own_group(platform: str) -> dict[str, Any]:
    """Keeps Ctrl-C for the parent to handle.

    On POSIX the group stays in the parent's session, so that the system ends a paused child whose
    parent has died.
    """
    new_process_group, no_window = 0x00000200, 0x08000000  # `subprocess` names them on Windows only
    if platform == "win32":
        return {"creationflags": new_process_group | no_window}
    return {"process_group": 0}
