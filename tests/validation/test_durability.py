"""Real processes: killed runs, Ctrl-C, a Dask cluster on loopback, and several devices."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from experiments import load_results, run_study
from tests.support.comparing import assert_same_tables
from tests.support.folders import write_study

pytestmark = pytest.mark.validation
CHECKOUT = Path(__file__).parents[2]
SIZE = ["--replicates", "1500", "--chunk-size", "10"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def clean(study):
    run_study(study, study.parent / "clean", replicates=1500, workers=1)
    return load_results(study.parent / "clean")


@pytest.fixture
def start():
    """Starts a Python module in a session of its own, and ends whatever is left of it."""
    started = []

    def begin(*words, cwd=None, **environment):
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", *map(str, words)],
                env=os.environ | {"PYTHONPATH": str(CHECKOUT)} | environment,
                cwd=cwd,
                stderr=subprocess.PIPE if words[0] == "experiments" else subprocess.DEVNULL,
                text=True,
                start_new_session=True,
                # A shell that runs the tests in the background has them ignore Ctrl-C.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        )
        return started[-1]

    yield begin
    for process in started:
        process.kill()
        process.wait()


def until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stderr and process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def saved(folder):
    return len([*folder.glob("chunks/*.zip")])


def test_a_run_killed_at_any_moment_resumes_to_the_tables_of_a_clean_one(
    study, clean, tmp_path, start
):
    command = "experiments", "run", study, "--out", tmp_path, *SIZE
    moments = [
        lambda: (tmp_path / "chunks").exists(),
        lambda: saved(tmp_path) >= 1,
        lambda: saved(tmp_path) >= 120,
        lambda: any(tmp_path.glob(".*-partial")),
        lambda: (tmp_path / "figures").exists(),
    ]
    for moment in moments:
        process = start(*command)
        until(moment, process)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        psutil.wait_procs(workers, timeout=10)
        assert not [w for w in workers if w.is_running() and w.status() != psutil.STATUS_ZOMBIE]
    assert start(*command).wait() == 0
    assert_same_tables(load_results(tmp_path), clean)
    assert not [*tmp_path.rglob("*-partial")]


def test_ctrl_c_stops_cleanly(study, clean, tmp_path, start):
    process = start("experiments", "run", study, "--out", tmp_path, *SIZE)
    until(lambda: saved(tmp_path) >= 10, process)
    os.killpg(process.pid, signal.SIGINT)
    said = process.communicate(timeout=20)[1]
    assert (process.returncode, "same command to resume" in said, "Traceback" in said) == (
        130,
        True,
        False,
    )
    run_study(study, tmp_path, replicates=1500, workers=1)
    assert_same_tables(load_results(tmp_path), clean)


@pytest.fixture
def cluster(tmp_path, start):
    """A client of a scheduler on loopback, and a function that starts one more worker."""
    import distributed

    listing = tmp_path / "scheduler.json"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    local += "--scheduler-file", listing
    until(listing.exists, start("dask", "scheduler", "--port", "0", *local))

    def add_worker(nanny="--no-nanny", **environment):
        words = "dask", "worker", "--nthreads", "1", nanny, *local
        return start(*words, cwd=tmp_path, **environment)

    with distributed.Client(scheduler_file=listing) as client:
        yield client, add_worker


def test_a_cluster_that_loses_a_worker_gives_the_results_of_a_local_run(
    study, clean, tmp_path, start, cluster
):
    (client, add_worker), out = cluster, tmp_path / "out"
    workers, address = [add_worker(), add_worker()], client.scheduler.address
    client.wait_for_workers(2, timeout=60)
    process = start("experiments", "run", study, "--out", out, "--scheduler", address, *SIZE)
    until(lambda: saved(out) >= 60, process)
    workers[0].kill()
    assert saved(out) < 250
    said = process.communicate(timeout=300)[1]
    assert process.returncode == 0, said
    assert_same_tables(load_results(out), clean)


def test_any_number_of_workers_may_leave_cleanly(study, clean, tmp_path, start, cluster):
    """Each is stopped on the first chunk, which Dask gives up at every fourth."""
    (client, add_worker), out = cluster, tmp_path / "out"
    address = client.scheduler.address
    process = start("experiments", "run", study, "--out", out, "--scheduler", address, *SIZE)
    for _ in range(9):
        worker = add_worker("--nanny")
        until(lambda: any(client.processing().values()), process)
        worker.terminate()
        worker.wait()
        until(lambda: not client.nthreads(), process)
    add_worker()
    said = process.communicate(timeout=300)[1]
    assert process.returncode == 0, said
    assert_same_tables(load_results(out), clean)


def test_a_worker_with_other_versions_is_named(study, tmp_path, start, cluster):
    client, add_worker = cluster
    (other := tmp_path / "packages" / "equinox-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Name: equinox\nVersion: 0.0.1\n")
    add_worker(PYTHONPATH=os.pathsep.join(map(str, [CHECKOUT, other.parent])))
    client.wait_for_workers(1, timeout=60)
    words = "run", study, "--out", tmp_path / "out", "--scheduler", client.scheduler.address
    process = start("experiments", *words)
    said = " ".join(process.communicate(timeout=120)[1].split())
    assert process.returncode == 2
    assert f"the worker at {next(iter(client.nthreads()))} has equinox 0.0.1" in said


def test_replicates_spread_over_several_devices(study, clean, tmp_path, start):
    devices = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    assert start("experiments", "run", study, "--out", tmp_path, *SIZE, **devices).wait() == 0
    assert_same_tables(load_results(tmp_path), clean)
    (tmp_path / "where.py").write_text(WHERE)
    subprocess.run(
        [sys.executable, tmp_path / "where.py"],
        env=os.environ | devices | {"PYTHONPATH": str(CHECKOUT)},
        check=True,
    )


WHERE = """
import time
import jax.numpy as jnp
from experiments.running.workers import local
from experiments.running.jobs import Job

def where():
    time.sleep(0.2)
    return jnp.ones(3).sum().device.id

with local(2, "cpu") as run:
    assert {output for _, output in run([Job(where, (), 1)] * 4)} == {0, 1}
"""


def test_a_second_process_compiles_nothing_large(study, tmp_path, start):
    def run(out):
        words = "experiments", "run", study, "--out", tmp_path / out, "--workers", "1"
        process = start(
            *words,
            JAXMSE_CACHE=str(tmp_path / "cache"),
            JAX_LOG_COMPILES="1",
            JAX_COMPILATION_CACHE_DIR="",
        )
        return process.communicate()[1].count("compilation cache hit for 'jit_call'")

    first = run("first")  # which has a hit only where two of its programs are alike
    assert first < run("second") == len([*tmp_path.glob("cache/*/programs/*")]) > 3
    assert all(path.stat().st_mode & 0o077 == 0 for path in (tmp_path / "cache").iterdir())
