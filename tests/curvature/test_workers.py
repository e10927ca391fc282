import _thread
import itertools
import logging
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

import metricgcb as gcb

REGION = gcb.Euclidean(6).ball(np.zeros(6), 1)


def estimate(vectorized, workers, caller=None):
    weights = np.random.default_rng(0).normal(size=(6, 6))

    def f(x):
        assert os.getpid() != caller
        return np.tanh(x @ weights)

    bound = gcb.CurvatureBound(f, REGION, gcb.Euclidean(6), vectorized=vectorized)
    curve = bound.estimate([0.1, 1], max_evals=1500, rng=0, workers=workers)
    return curve.nfev, curve.values.tolist(), curve.witnesses[0].x.tolist()


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_closure_runs_in_other_processes_with_the_same_result(vectorized):
    assert estimate(vectorized, 2, os.getpid()) == estimate(vectorized, 1)


def test_an_exception_in_a_worker_shows_its_input():
    bound = gcb.CurvatureBound(lambda x: 1 // 0, REGION, gcb.RealLine())
    with pytest.raises(ZeroDivisionError, match="f was called with x ="):
        bound.estimate(rng=0, workers=2)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:Port 8787")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result_and_a_dead_worker_is_an_error():
    import dask
    from distributed import Client, KilledWorker, LocalCluster, get_task_stream

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            silence_logs=logging.CRITICAL,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster),
        get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        on_cluster = estimate(False, -1, os.getpid())
        deadly = gcb.CurvatureBound(lambda x: os._exit(1), REGION, gcb.RealLine())
        with pytest.raises(KilledWorker):
            deadly.estimate([1], rng=0, workers=-1)
    assert len({task["worker"] for task in stream.data}) == 2
    assert on_cluster == estimate(False, 1)


@pytest.mark.parametrize("backend", ["threading", "sequential"])
def test_other_backends_give_the_same_result(backend):
    with joblib.parallel_config(backend=backend):
        assert estimate(False, 2) == estimate(False, 1)


def test_ctrl_c_while_waiting_for_workers_returns_the_best_so_far():
    calls = itertools.count()

    def f(x):
        if next(calls) == 1500:
            _thread.interrupt_main()
            time.sleep(0.05)
        return x @ x

    # A shell that runs the tests in the background has switched Ctrl-C off.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with joblib.parallel_config(backend="threading"):
            curve = gcb.CurvatureBound(f, REGION, gcb.RealLine()).estimate([1], rng=0, workers=2)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert curve.interrupted
    assert curve.values == pytest.approx([1])


def test_workers_inherit_the_precision_of_jax_and_can_import_geomstats():
    import jax

    sphere = gcb.import_geomstats().geometry.hypersphere.Hypersphere(2)
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        scale = jax.numpy.asarray(1 + 1e-9)

        def f(x):
            assert float(scale) == 1 + 1e-9
            return jax.numpy.sin(x) * scale * sphere.dim / 2

        bound = gcb.CurvatureBound(f, gcb.RealLine().box(1.5, 1.6), gcb.RealLine(), vectorized=True)
        curve = bound.estimate([1e-4], max_evals=40, rng=0, workers=2)
    assert curve.values[0] == pytest.approx(5e-9, rel=0.01)


def test_an_error_in_one_threads_search_leaves_anothers_alone():
    class Unpicklable(Exception):
        def __init__(self):
            self.lock = threading.Lock()

    def fail(x):
        raise Unpicklable

    with ThreadPoolExecutor(1) as threads:
        other = threads.submit(estimate, True, 2)
        while not other.done():
            with pytest.raises(RuntimeError, match="Unpicklable"):
                gcb.CurvatureBound(fail, REGION, gcb.RealLine()).estimate(rng=0, workers=2)
    assert other.result() == estimate(True, 1)
