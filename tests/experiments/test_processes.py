"""What a process of ours takes from its machine: threads, GPUs and the cache of compiled code."""

import os
import subprocess
import sys
import zlib
from pathlib import Path

from experiments.running import cluster
from experiments.running.environment import _remove_cut_entries

COMMAND = """
import contextlib, sys
from experiments.cli import main

sys.argv = ["jaxmse", "run", "no-such-study", "--out", sys.argv[1], "--device", sys.argv[2]]
with contextlib.suppress(SystemExit):
    main()
import jax, scipy.linalg, threadpoolctl
threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
print(*threads, jax.config.jax_platforms)
"""


def test_a_command_has_one_blas_thread_and_opens_a_gpu_only_if_asked(tmp_path):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    environment.pop("JAX_PLATFORMS", None)
    for device, platforms in (("cpu", "cpu"), ("gpu", "None")):
        printed = subprocess.run(
            [sys.executable, "-c", COMMAND, tmp_path, device],
            env=environment,
            cwd=Path(__file__).parents[2],
            capture_output=True,
            text=True,
        )
        assert printed.stdout.split() == ["1", platforms], printed.stderr


def test_workers_on_one_node_take_the_lowest_free_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_ranks_held", held := [])
    assert [cluster.rank_on_node(tmp_path) for _ in "abc"] == [0, 1, 2]
    held[1].release()
    assert [cluster.rank_on_node(tmp_path) for _ in "ab"] == [1, 3]


def test_compiled_code_that_was_cut_short_is_removed(tmp_path):
    whole = zlib.compress(bytes(range(256)) * 9)
    for name, contents in {"whole": whole, "cut": whole[:-9], "empty": b"", "new": whole}.items():
        (tmp_path / f"{name}-cache").write_bytes(contents)
        if name != "new":  # whose writing ended before its time was recorded
            (tmp_path / f"{name}-atime").write_bytes(bytes(8))
    _remove_cut_entries(tmp_path)
    assert {path.name for path in tmp_path.glob("*-*")} == {"whole-cache", "whole-atime"}
