"""Clusters that stall: real ones, in this process or on the loopback interface."""

import logging
import threading
import time
from pathlib import Path

import pytest

import fwsolve as fw
from fwsolve.cli import main
from fwsolve.sweeps import cluster as clusters
from fwsolve.sweeps import workers
from fwsolve.sweeps.point import PointSolver

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

TAUS = "tau = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]"


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(clusters, "_POLL_SECONDS", 0.1)
    monkeypatch.setattr(workers, "GRACE_SECONDS", 1.5)  # three of a worker's heartbeats


def start(count):
    """Workers are threads here, so that they share this process's compiled code."""
    return distributed.LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        memory_limit="1 TB",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )


def fill_memory(worker):
    """Lower a worker's limit below what it uses, and return once Dask has paused it."""
    worker.memory_manager.memory_limit = 1
    while worker.status.name != "paused":
        time.sleep(0.02)


@pytest.fixture
def during(monkeypatch):
    """Do something on the worker that begins the first point."""

    def during(action):
        real, pending = PointSolver.__call__, [action]

        def call(solver, values):
            if pending:
                pending.pop()(distributed.get_worker())
            return real(solver, values)

        monkeypatch.setattr(PointSolver, "__call__", call)

    return during


def test_a_paused_workers_points_go_to_the_others(write, during):
    expected = fw.sweep(write(TAUS)).to_pandas()

    def pause_with_a_point_waiting(worker):
        while not worker.state.ready:
            time.sleep(0.02)
        fill_memory(worker)
        cluster.scale(2)

    during(pause_with_a_point_waiting)
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        start(1) as cluster,
        pytest.warns(UserWarning, match="go to the others"),
    ):
        assert fw.sweep(write(TAUS), scheduler=cluster).to_pandas().equals(expected)


def test_when_all_pause_the_point_in_hand_is_awaited_and_nothing_is_lost(write, during):
    during(lambda worker: (fill_memory(worker), time.sleep(2.5)))
    with start(1) as cluster, pytest.warns(UserWarning, match="paused at its memory limit"):
        found = fw.sweep(write(TAUS), scheduler=cluster, wait=0.1, journal="points")
    solved = found.statuses.count("solved")
    assert solved == 1 and found.statuses.count("failed") == 5
    assert fw.sweep(write(TAUS), journal="points").resumed == solved


def test_a_scheduler_without_workers_is_waited_for_but_not_for_ever(write, capsys):
    with start(0) as cluster:
        command = ["sweep", write(TAUS), "--scheduler", cluster.scheduler_address, "--wait"]
        assert main([*command, "2"]) == 3
        printed = capsys.readouterr()
        assert "no workers" in printed.err and "Verdict: unknown. Points: 6 failed." in printed.out
        assert Path("study.journal").exists()
        threading.Timer(2, cluster.scale, [1]).start()
        assert main([*command, "inf"]) == 0


def test_a_lost_scheduler_ends_the_sweep(write, monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 1)
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), start(0) as cluster:
        threading.Timer(1, cluster.sync, [cluster.scheduler.close]).start()
        with pytest.raises(fw.SolveError, match="cluster was lost"):
            fw.sweep(write(TAUS), scheduler=cluster.scheduler_address)


def test_our_own_workers_are_restarted_once_and_then_given_up(write):
    tight = {"distributed.worker.memory.pause": 1e-6}
    with dask.config.set(tight), pytest.warns(UserWarning) as said:
        found = fw.sweep(write(TAUS), workers=1, wait=float("inf"))
    assert any("are restarted" in str(warning.message) for warning in said)
    assert "failed" in found.statuses and "memory limit" in found.records()[-1]["point_reason"]
