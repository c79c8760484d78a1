import gc
import os
import pickle
import signal
import socket
import threading
import time
import types

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import generalised_assignment
from pyomo_dw import Decomposition, InputError
from pyomo_dw.clock import Clock
from pyomo_dw.plugins.pricers.backend import Backend
from pyomo_dw.pricing import remote
from pyomo_dw.pricing.pricers.registry import builtin_pricer
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.search.result import Status
from pyomo_dw.structure.decomposition import compiled_of, split_of
from tests.plugins.test_pricing_solver import CBC, discs
from tests.support import block_models
from tests.support.pricer_support import (
    by_blocks,
    market_split,
    optimum,
    plants,
    solve,
    solve_arrays,
)

distributed = pytest.importorskip("distributed")


def local_cluster(**options):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        host="127.0.0.1", dashboard_address=None, scheduler_kwargs=scheduler, **options
    )


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster(n_workers=2, threads_per_worker=1, processes=True) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def submitted(monkeypatch):
    """The kind and worker of each task."""
    tasks, submit = [], remote.Cluster.submit

    def spy(self, worker, kind, task, *arguments):
        tasks.append((kind, worker))
        return submit(self, worker, kind, task, *arguments)

    monkeypatch.setattr(remote.Cluster, "submit", spy)
    return tasks


def assert_left_clean(client):
    def leftovers(dask_worker):
        from pyomo_dw.pricing import remote

        gc.collect()
        return len(remote._residents) + len(dask_worker.state.tasks) + len(dask_worker.data)

    deadline = time.monotonic() + 20
    while any(client.run(leftovers).values()) or client.cluster.scheduler.tasks:
        assert time.monotonic() < deadline
        time.sleep(0.1)
    assert client.status == "running"


def test_the_same_answer_as_with_threads_and_each_block_sent_once(client, submitted):
    report = by_blocks(plants(), executor=client, method="auto")
    assert (report.status, report.method) == ("optimal", "branch_and_price")
    assert report.objective == by_blocks(plants()).objective == pytest.approx(optimum(plants()))
    homes = [worker for kind, worker in submitted if kind == "block"]
    assert (len(homes), len(set(homes))) == (3, 2)
    assert len(submitted) > 3 + report.rounds
    assert_left_clean(client)


@pytest.mark.parametrize("kind", ["free lp", "lot sizing"])
def test_random_problems_agree_with_the_oracle(client, kind):
    for seed in range(2):
        problem, split = block_models.random_problem(kind, seed)
        result = solve_arrays(problem, split, executor=client)
        block_models.assert_sound(result, problem, block_models.oracle(problem))
        block_models.assert_solved(result, block_models.oracle(problem))


def test_an_address_is_connected_to_and_left_again(client):
    clients = set(client.cluster.scheduler.clients)
    report = by_blocks(plants(), executor=client.scheduler.address)
    assert report.objective == pytest.approx(optimum(plants()))
    assert_left_clean(client)
    assert set(client.cluster.scheduler.clients) == clients


def test_other_solvers_run_on_the_workers(client, submitted):
    report = by_blocks(discs(2), executor=client, pricing_solver="scip")
    assert report.objective == pytest.approx(3 * 5**0.5, rel=1e-4)  # the budget is slack
    assert len(submitted) > report.rounds
    assert_left_clean(client)


@pytest.mark.parametrize("name", ["scip_direct", CBC])
def test_a_solver_object_travels_with_its_options(name):
    solver = pyo.SolverFactory(name)
    solver.options["seed"] = 7
    arrived = pickle.loads(pickle.dumps(Backend(solver))).solver()
    options = arrived.options if name == "cbc" else arrived.config.solver_options
    assert (arrived.name, options["seed"]) == (name, 7)


def test_a_solver_that_cannot_travel(client):
    solver = types.SimpleNamespace(solve=print, handle=threading.Lock())
    with pytest.raises(InputError, match="cannot be sent to a Dask worker"):
        by_blocks(plants(), executor=client, pricing_solver=solver)


def test_an_error_on_a_worker_reaches_the_user(client):
    class Broken:
        def solve(self, model, **options):
            raise RuntimeError("no licence")

    with pytest.raises(RuntimeError, match="no licence"):
        by_blocks(plants(), executor=client, pricing_solver=Broken())
    assert_left_clean(client)


def test_the_time_limit_holds(client):
    began = time.perf_counter()
    assert by_blocks(market_split(5), executor=client, time_limit=1).status == "time limit"
    assert time.perf_counter() - began < 20  # each block alone takes many minutes
    assert_left_clean(client)


def test_a_stop_interrupts_the_workers(client):
    split, clock = Decomposition.from_blocks(market_split(3)), Clock()
    threading.Timer(1.0, clock.stop).start()
    result = solve_arrays(compiled_of(split).problem, split_of(split), executor=client, clock=clock)
    assert result.status is Status.TIME_LIMIT
    assert_left_clean(client)


def test_a_block_that_reaches_its_worker_after_the_stop_is_not_priced():
    problem, _ = block_models.random_problem("lot sizing", 0)
    block = Block(0, problem, np.arange(problem.n_rows), np.arange(problem.n_cols))
    remote._stop("ended")
    late, other = (
        remote._Resident(token, remote._parcel(block, builtin_pricer)) for token in ("ended", "on")
    )
    assert late.switch.expired() and not other.switch.expired()


def test_a_killed_worker_is_survived(client, submitted):
    model, pids = generalised_assignment.build(12), client.run(os.getpid)

    def kill_one(_):
        if len(submitted) > 10 and len(pids) == 2:
            os.kill(pids.pop(submitted[0][1]), signal.SIGKILL)

    report = solve(model, executor=client, pricing_function=kill_one)
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum(model)))
    assert sum(kind == "block" for kind, _ in submitted) > len(report.decomposition.blocks)
    client.wait_for_workers(2, timeout=60)
    assert_left_clean(client)


def test_losing_the_cluster_ends_the_solve_with_an_honest_status():
    with local_cluster(n_workers=1, processes=False, protocol="tcp") as cluster:
        calls = []

        def close_it(_):
            calls.append(None)
            if len(calls) == 2:
                cluster.close()

        report = by_blocks(plants(), executor=cluster.scheduler_address, pricing_function=close_it)
    assert report.status == "error"
    assert any("Dask" in note for note in report.notes)
    assert report.bound >= optimum(plants())


def test_an_absent_scheduler_is_an_input_error(monkeypatch):
    monkeypatch.setattr(remote, "_CONNECT", 0.5)
    with socket.socket() as reserved:  # bound but not listening, so connections are refused
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at '{address}'"):
            by_blocks(plants(), executor=address)


def test_a_cluster_without_workers_and_a_closed_client(monkeypatch):
    monkeypatch.setattr(remote, "_PATIENCE", 1.0)
    with local_cluster(n_workers=0) as cluster:
        with distributed.Client(cluster, set_as_default=False) as idle:  # noqa: SIM117
            with pytest.raises(InputError, match="no worker"):
                by_blocks(plants(), executor=idle)
        with pytest.raises(InputError, match="closed"):
            by_blocks(plants(), executor=idle)


def test_an_adaptive_cluster_is_woken_from_zero_workers():
    with (
        local_cluster(n_workers=0, processes=False, protocol="tcp://") as cluster,
        distributed.Client(cluster, set_as_default=False) as idle,
    ):
        waiting = pyo.SolverFactory("dw")
        waiting.solve(plants(), executor=idle, time_limit=0.3)
        assert waiting.report.status == "time limit"
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        assert by_blocks(plants(), executor=idle).objective == pytest.approx(optimum(plants()))


def test_a_scheduler_without_the_package(client, monkeypatch):
    class Absent:
        """Fails where it is unpickled, as a function does whose package is not installed."""

        def __reduce__(self):
            return __import__, ("pyomo_dw_absent",)

    monkeypatch.setattr(remote, "_is_installed", Absent())
    with pytest.raises(InputError, match="Dask scheduler cannot import pyomo-dw"):
        by_blocks(plants(), executor=client)
