"""Price on a Dask cluster. A block is sent once; then only costs, bounds and columns travel."""

from __future__ import annotations

import asyncio
import pickle
import threading
import time
import uuid
import weakref
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.errors import InputError
from pyomo_dw.highs.solver import SolverFailure
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.protocol import Block, Priced, Pricer, Request
from pyomo_dw.runtime import in_worker

_CONNECT = 3.0  # seconds for the scheduler to answer at the start
_PATIENCE = 20.0  # seconds for the scheduler to answer later, or for a first or new worker to join
_QUEUED = 600.0  # seconds for a worker that the cluster has asked for, of a batch queue perhaps
_POLL = 0.5  # seconds between looks at whether a busy worker is still there
_GRACE = 0.5  # seconds for an interrupted call to hand in what it has
_ATTEMPTS = 4  # workers that one call may lose, before it counts as what kills them
_MOST_CALLS = 256  # in flight, unless the cluster has more threads; each takes a thread here
_ROUND_TRIP = 0.01  # the work that a remote call adds

Recipe = Callable[[Block], Pricer]
Sparse = tuple[Ints, Floats]  # where a vector differs from one that both sides know, and its values


class Cluster:
    """One solve's use of a cluster. Close it to free the workers; a client given stays open."""

    def __init__(self, executor: Any, clock: Clock | None = None) -> None:
        clock = clock or Clock()
        self.client, self._is_ours = _connect(executor)
        self._token = uuid.uuid4().hex
        self._lock = threading.Lock()
        self._pricers: list[RemotePricer] = []
        self._load: Counter[str] = Counter()  # per worker: the size of the blocks it was given
        self._workers: dict[str, int] = {}  # their threads, by address
        self._looked = -_POLL
        self._is_stopped = False
        try:
            self._check_package("scheduler", self.client.run_on_scheduler, clock)
            threads = sum(self._wait_for_workers(clock).values())
            self._check_package("workers", self.client.run, clock)
            clock.check()
        except BaseException as error:
            self.close()
            if isinstance(error, SolverFailure):
                raise InputError(f"The executor cannot be used. {error}.") from error
            raise
        # Blocks are tied to their workers: with no calls queued, some wait while others idle.
        self.calls_in_flight = max(threads, min(4 * threads, _MOST_CALLS))

    def pricer(self, block: Block, recipe: Recipe) -> Pricer:
        """`recipe` makes the block's pricer on a worker, so it must pickle."""
        self._pricers.append(RemotePricer(self, block, recipe))
        return self._pricers[-1]

    def close(self) -> None:
        if any(pricer.is_busy for pricer in self._pricers):
            self.stop()
        for pricer in self._pricers:
            pricer.release()
        self._pricers.clear()
        if self._is_ours:
            self.client.close(timeout=_CONNECT)

    def stop(self) -> None:
        """Interrupt this solve's calls on all workers, and any that are still to begin."""
        with self._lock:
            was_stopped, self._is_stopped = self._is_stopped, True
        if was_stopped:
            return

        def tell() -> Any:
            # Shielded, so that a worker too slow for our wait is still told.
            return asyncio.shield(self.client.run(_stop, self._token, on_error="ignore"))

        with suppress(SolverFailure):
            self._ask(_GRACE, tell)

    def send(self, block: Block, recipe: Recipe, clock: Clock) -> tuple[str, Any] | None:
        """Put the block on the least loaded worker: its address, and a future for it there."""
        workers = self._wait_for_workers(clock)
        if not workers:
            return None
        with self._lock:
            worker = min(workers, key=lambda address: self._load[address] / workers[address])
            self._load[worker] += 1 + block.problem.matrix.nnz
        return worker, self.submit(worker, "block", _Resident, self._token, _parcel(block, recipe))

    def submit(self, worker: str, kind: str, task: Callable[..., Any], *arguments: Any) -> Any:
        key = f"dw_{kind}-{uuid.uuid4().hex}"
        return self.client.submit(task, *arguments, key=key, workers=[worker])

    def workers(self, clock: Clock, age: float = _POLL) -> dict[str, int]:
        """The workers and their threads, as known at most `age` seconds ago."""
        if time.monotonic() - self._looked >= age and not clock.expired():
            try:
                found = self._ask(min(_PATIENCE, clock.remaining()), self.client.nthreads)
            except SolverFailure:
                if not clock.expired():
                    raise
            else:
                self._workers, self._looked = found, time.monotonic()
        return self._workers

    def _wait_for_workers(self, clock: Clock) -> dict[str, int]:
        began, demand = time.monotonic(), None
        try:
            while not (workers := self.workers(clock)) and not clock.expired():
                # An adaptive cluster starts a worker only when a task waits for one.
                demand = demand or self.client.submit(abs, 0, key=f"dw_wake-{uuid.uuid4().hex}")
                patience = _QUEUED if getattr(self.client.cluster, "plan", None) else _PATIENCE
                if time.monotonic() > began + patience:
                    raise SolverFailure(f"The Dask cluster has had no worker for {patience:g} s")
                time.sleep(0.05)
        finally:
            if demand is not None:
                demand.release()
        return workers

    def _check_package(self, where: str, run: Callable[..., Any], clock: Clock) -> None:
        """The scheduler opens each task, so it needs the package as much as the workers do."""
        try:
            with suppress(SolverFailure):  # only slow, which is for later calls to judge
                self._ask(min(_CONNECT, clock.remaining()), run, _is_installed)
        except ImportError as error:
            raise InputError(
                f"The Dask {where} cannot import pyomo-dw ({error}). Install it there, in the "
                "same version as here: `pip install 'pyomo-dw[dask]'`."
            ) from None

    def _ask(self, seconds: float, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call a method of the client with a timeout, which it lacks itself."""

        async def call() -> Any:
            return await method(*args, **kwargs)

        if self.client.status != "running":
            raise SolverFailure("The Dask client is closed, or has lost its scheduler")
        try:
            return self.client.sync(call, callback_timeout=max(seconds, 0.01))
        except OSError as error:
            raise SolverFailure("The Dask scheduler does not answer") from error


def _connect(executor: Any) -> tuple[Any, bool]:
    """A client, and whether it was opened here."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "The option `executor` needs Dask: run `pip install 'pyomo-dw[dask]'`."
        ) from error
    if isinstance(executor, Client):
        if executor.asynchronous:
            raise InputError("The option `executor` needs a Client with asynchronous=False.")
        return executor, False
    address = getattr(executor, "scheduler_address", executor)
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            "The option `executor` takes a Dask Client or a scheduler's address, such as "
            f"'tcp://127.0.0.1:8786', not {executor!r}."
        )
    try:
        return Client(address, timeout=_CONNECT, set_as_default=False), True
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one there, or correct "
            "the option `executor`."
        ) from error


class RemotePricer:
    """Stands in for a pricer on a worker. If that worker goes, the block is sent to another."""

    name = "a Dask worker"

    def __init__(self, cluster: Cluster, block: Block, recipe: Recipe) -> None:
        self._cluster, self._block, self._recipe = cluster, block, recipe
        self._home: tuple[str, Any] | None = None
        self._call: Any = None

    @property
    def is_busy(self) -> bool:
        return self._call is not None and not self._call.done()

    def release(self) -> None:
        """Dask drops a future's data, and its task if that has not begun, once it is released."""
        for future in (self._call, self._home and self._home[1]):
            if future is not None:
                future.release()
        self._call = self._home = None

    def price(self, request: Request, clock: Clock) -> Priced:
        integer = self._block.problem.integer
        if not request.exact and (integer.all() or not integer.any()):
            return Priced()  # only mixed blocks have a heuristic that is worth a round trip
        packed = _PackedRequest.of(request, self._block)
        for _ in range(_ATTEMPTS):
            self._home = self._home or self._cluster.send(self._block, self._recipe, clock)
            if self._home is None or clock.expired():
                return Priced()
            worker, resident = self._home
            self._call = self._cluster.submit(
                worker, "price", _Resident.price, resident, packed, clock.remaining()
            )
            answer = self._answer(worker, clock)
            if answer is not None:
                self._call = None
                return answer.unpack(len(request.cost))
            if clock.expired():
                return Priced()
            self.release()
            self._cluster.workers(clock, age=0.0)
        raise SolverFailure(f"Block {self._block.index} lost {_ATTEMPTS} Dask workers in a row")

    def _answer(self, worker: str, clock: Clock) -> _PackedPriced | None:
        """None if the worker has gone, or the clock has run out and nothing came."""
        from distributed import CancelledError, KilledWorker

        arrived, answers = threading.Event(), []

        async def fetch() -> None:
            try:
                answers.append(await self._call)
            except (Exception, CancelledError) as error:
                answers.append(error)
            arrived.set()

        # On the client's own loop, as a worker can also go between its answer and our fetching it.
        self._cluster.client.loop.add_callback(fetch)
        with clock.interrupting(arrived.set):
            while not arrived.wait(min(_POLL, clock.remaining())) and not clock.expired():
                if worker not in self._cluster.workers(clock):
                    return None
        arrived.clear()
        if not answers:
            self._cluster.stop()
            arrived.wait(_GRACE)
        if not answers or isinstance(answers[0], KilledWorker | CancelledError):
            return None
        if isinstance(answers[0], BaseException):
            raise answers[0]
        return answers[0]


# What travels


def _pack(values: Floats, base: Floats | float = 0.0) -> Sparse:
    places = np.flatnonzero(values != base).astype(np.int32)
    return places, values[places]


def _unpack(sparse: Sparse, base: Floats) -> Floats:
    values = base.copy()
    values[sparse[0]] = sparse[1]
    return values


def _parcel(block: Block, recipe: Recipe) -> bytes:
    """As bytes, which the scheduler passes on unopened."""
    import cloudpickle

    try:
        return cloudpickle.dumps((block, recipe))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"The solver of block {block.index} cannot be sent to a Dask worker ({error}). "
            "Give `pricing_solver` as a name."
        ) from error


@dataclass(frozen=True, eq=False)
class _PackedRequest:
    rest: Request  # without its vectors
    vectors: list[Sparse]  # cost, lower, upper, and then the known points

    @classmethod
    def of(cls, request: Request, block: Block) -> _PackedRequest:
        problem, empty = block.problem, np.zeros(0)
        bounds = _pack(request.lower, problem.lower), _pack(request.upper, problem.upper)
        vectors = [_pack(request.cost, problem.cost), *bounds, *map(_pack, request.known)]
        return cls(replace(request, cost=empty, lower=empty, upper=empty, known=()), vectors)

    def unpack(self, block: Block) -> Request:
        problem, zeros = block.problem, np.zeros(block.problem.n_cols)
        cost, lower, upper = map(
            _unpack, self.vectors, (problem.cost, problem.lower, problem.upper)
        )
        known = [_unpack(x, zeros) for x in self.vectors[3:]]
        return replace(self.rest, cost=cost, lower=lower, upper=upper, known=known)


@dataclass(frozen=True, eq=False)
class _PackedPriced:
    bound: float
    points: list[Sparse]
    rays: list[Sparse]
    work: float

    def unpack(self, size: int) -> Priced:
        points, rays = ([_unpack(x, np.zeros(size)) for x in xs] for xs in (self.points, self.rays))
        return Priced(self.bound, points, rays, self.work + _ROUND_TRIP)


# On the workers

_residents: weakref.WeakSet[_Resident] = weakref.WeakSet()
_stopped: deque[str] = deque(maxlen=1000)  # solves whose blocks may still be queued here
_residents_lock = threading.Lock()


class _Resident:
    """A block's pricer, kept as a Dask result so that it goes when its client does."""

    def __init__(self, token: str, parcel: bytes) -> None:
        self.token, self.switch, self._parcel = token, Clock(), parcel
        self._block, recipe = pickle.loads(parcel)
        self._pricer = recipe(self._block)
        with _residents_lock:
            _residents.add(self)
            if token in _stopped:
                self.switch.stop()

    def __reduce__(self) -> tuple[Any, ...]:
        # When a worker spills or retires. Solver state does not pickle, and is only a warm start.
        return _Resident, (self.token, self._parcel)

    def price(self, packed: _PackedRequest, seconds: float) -> _PackedPriced:
        clock, request = Clock(seconds), packed.unpack(self._block)
        # In a new thread, as other tasks may have given HiGHS another thread count in this one.
        with self.switch.interrupting(clock.stop):
            priced = in_worker(lambda: self._pricer.price(request, clock))
        points, rays = list(map(_pack, priced.points)), list(map(_pack, priced.rays))
        return _PackedPriced(priced.bound, points, rays, priced.work)


def _is_installed() -> bool:
    """Travels by name, so that to receive it is to import this module."""
    return True


def _stop(token: str) -> None:
    with _residents_lock:
        _stopped.append(token)
        for resident in _residents:
            if resident.token == token:
                resident.switch.stop()
