"""Worker threads that can be had at any point of a program's life.

`ThreadPoolExecutor` refuses work once the main thread has ended, although other threads, and the
solves in them, may go on for hours.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from queue import Empty, SimpleQueue
from typing import Any


class Pool(Executor):
    """As `ThreadPoolExecutor`. Its threads are daemons, so whoever submits must also wait."""

    def __init__(self, workers: int, name: str = "dw-worker") -> None:
        self._workers, self._name = workers, name
        self._threads: list[threading.Thread] = []
        self._tasks: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._tasks.put((future, lambda: task(*args, **kwargs)))
        if len(self._threads) < self._workers:
            self._threads.append(threading.Thread(target=self._work, name=self._name, daemon=True))
            self._threads[-1].start()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        while cancel_futures:
            try:
                if waiting := self._tasks.get_nowait():
                    waiting[0].cancel()
            except Empty:
                break
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads if wait else ():
            thread.join()

    def _work(self) -> None:
        while (waiting := self._tasks.get()) is not None:
            _run(*waiting)
            del waiting  # an idle thread must not keep the last task's data alive


def _run(future: Future[Any], task: Callable[[], Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
