"""Sweeps on real clusters of two worker processes, on the loopback interface."""

import logging
import multiprocessing
import os

import pytest

import fwsolve as fw

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")  # comes with it


def test_a_local_cluster_survives_a_killed_worker(write, solved):
    study = write('tau = [0.1, 0.5]\noutage = ["none", "7-8", "9-14", "2-3", "1-5", "6-12"]')
    earlier, sockets = set(multiprocessing.active_children()), psutil.Process().net_connections()
    workers, listening = [], []

    def kill_one(done, total):
        if done == 3:
            workers.extend(set(multiprocessing.active_children()) - earlier)
            for pid in (os.getpid(), *(worker.pid for worker in workers)):
                new = set(psutil.Process(pid).net_connections()) - set(sockets)
                listening.extend(c.laddr.ip for c in new if c.status == psutil.CONN_LISTEN)
            workers[0].kill()

    found = fw.sweep(study, workers=2, journal="points", progress=kill_one)
    assert len(workers) == 2 and workers[0].exitcode == -9 and not solved
    assert set(listening) == {"127.0.0.1"} and set(multiprocessing.active_children()) <= earlier
    assert found.to_pandas().equals(fw.sweep(study).to_pandas())
    assert fw.sweep(study, workers=2, journal="points").resumed == 12


def test_a_point_that_kills_every_worker_fails_alone(write, cache):
    class Poison(distributed.WorkerPlugin):
        def setup(self, worker):
            from fwsolve import compile_cache
            from fwsolve.sweeps.point import PointSolver

            compile_cache.use(cache)
            real = PointSolver.__call__
            PointSolver.__call__ = lambda p, v: os._exit(1) if v["tau"] == 0.2 else real(p, v)

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(Poison())
        study = write("tau = [0.1, 0.2, 0.3, 0.4, 0.5]")
        with pytest.warns(fw.ConvergenceWarning, match="1 failed"):
            found = fw.sweep(study, scheduler=client, journal="points")
        assert found.statuses == ("solved", "failed", "solved", "solved", "solved")
        assert "died" in repr(found.records()) and client.status == "running"
        assert fw.sweep(study, {"tau": 0.1}, scheduler=cluster.scheduler_address).converged
    resumed = fw.sweep(study, journal="points")
    assert resumed.converged and resumed.resumed == 4
