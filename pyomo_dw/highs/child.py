"""The program that `process.py` runs: HiGHS on the whole problem.

It is started as a script and imports nothing of the package, so that it starts in a blink.
Messages are pickled tuples on its standard streams; both ends of the pipes are this package.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
import time
from typing import Any

import highspy
import numpy as np

_Callback = highspy.cb.HighsCallbackType
_BOUND_INTERVAL = 0.05  # seconds


class _Worker:
    def __init__(self) -> None:
        self._out = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # whatever HiGHS prints must not mix with the messages
        self._solution: Any = None
        self._running = threading.Event()
        self._running.set()
        self._sent = 0.0

    def run(self) -> None:
        self._send("ready", None)
        arguments, options = pickle.load(sys.stdin.buffer)
        threading.Thread(target=self._listen, daemon=True).start()
        highs: Any = highspy.Highs()
        for name, value in {"output_flag": False, **options}.items():
            highs.setOptionValue(name, value)
        highs.passModel(*arguments)
        highs.setCallback(self._on_event, None)
        for kind in ("ImprovingSolution", "Interrupt", "UserSolution"):
            highs.startCallback(getattr(_Callback, f"kCallbackMip{kind}"))
        failed = highs.run() == highspy.HighsStatus.kError
        solution, info = highs.getSolution(), highs.getInfo()
        if solution.value_valid:
            self._send("solution", np.array(solution.col_value))
        duals = np.array(solution.row_dual) if solution.dual_valid else None
        bound = info.mip_dual_bound if arguments[-1].any() else info.objective_function_value
        status = -1 if failed else int(highs.getModelStatus())
        self._send("done", (status, bound, info.mip_node_count, duals))
        os._exit(0)

    def _send(self, kind: str, content: Any) -> None:
        pickle.dump((kind, content), self._out)
        self._out.flush()

    def _listen(self) -> None:
        try:
            while True:
                kind, content = pickle.load(sys.stdin.buffer)
                if kind == "solution":
                    self._solution = content
                elif content:
                    self._running.clear()
                else:
                    self._running.set()
        finally:
            os._exit(0)  # the parent has gone

    def _on_event(self, kind: int, _message: str, data: Any, reply: Any, _user: Any) -> None:
        if kind == int(_Callback.kCallbackMipImprovingSolution):
            self._send("solution", np.array(data.mip_solution))
        elif kind == int(_Callback.kCallbackMipUserSolution):
            solution, self._solution = self._solution, None
            if solution is not None:
                reply.setSolution(solution)
        else:
            if time.perf_counter() - self._sent > _BOUND_INTERVAL:
                self._sent = time.perf_counter()
                self._send("bound", (data.mip_dual_bound, data.mip_node_count))
            self._running.wait()


if __name__ == "__main__":
    _Worker().run()
