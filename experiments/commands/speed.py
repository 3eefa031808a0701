"""Timing a study on this machine's CPU, and on its GPU if it has one."""

import time
from collections.abc import Sequence

import numpy as np
import pandas as pd

from experiments.running.jobs import Study
from experiments.running.runner import Options, run_loaded
from experiments.running.workers import find_devices, worker_count
from operating_models import InputError
from operating_models.engine.activity import activity


def set_up_seconds(study: Study) -> float:
    """Return the time of a run with one replicate, which does the pilots and any tuning.

    A worker does these once, on the CPU whatever its device, so later runs here are spared them.
    """
    header, started = study.header, time.perf_counter()
    study.header = header.model_copy(update={"replicates": 1})
    try:
        with activity("setting up"):
            run_loaded(study, None, Options(workers=1))
    finally:
        study.header = header
    return time.perf_counter() - started


def speed_table(study: Study, devices: Sequence[str]) -> pd.DataFrame:
    """Return the seconds that one worker takes for two runs of the study, on each device.

    The first run includes compiling for that device, and any `set_up_seconds` not yet spent. The
    column `difference` is the largest gap between a device's CSV tables and those of the first
    device, as a share of the largest value in its column.
    """
    count, rows, summaries = study.header.replicates * len(study.scenarios), [], []
    for device in devices:
        seconds = []
        for turn in ("first", "second"):
            with activity(f"{turn} run on the {device.upper()}"):
                started = time.perf_counter()
                tables = run_loaded(study, None, Options(workers=1, device=device)).tables
                seconds.append(time.perf_counter() - started)
        summaries.append({name: table for name, table in tables.items() if name.endswith(".csv")})
        rows.append(
            {
                "device": f"{device.upper()} ({find_devices(device)[0].device_kind})",
                "first run (s)": seconds[0],
                "second run (s)": seconds[1],
                "replicates a second": count / seconds[1],
                "difference": _difference(summaries[0], summaries[-1]),
            }
        )
    return pd.DataFrame(rows)


def speed_report(study: Study) -> list[str]:
    """Time the study, and return the lines that `jaxmse speed` prints."""
    if not study.has_replicates:
        raise InputError("this kind of study has no replicates to time")
    set_up = f"Setting up took {set_up_seconds(study):.3g} s more, which a run on any device needs."
    try:
        find_devices("gpu")
    except InputError as error:
        table = speed_table(study, ["cpu"]).drop(columns="difference")
        verdict = f"Only the CPU was timed: {str(error).removeprefix('device: ')}."
    else:
        table = speed_table(study, ["cpu", "gpu"])
        ratio = table["replicates a second"].iloc[1] / table["replicates a second"].iloc[0]
        verdict = (
            f"Once compiled, the GPU does the work of {ratio:.2g} CPU workers. `jaxmse run` starts "
            f"{worker_count(None, 'cpu')} of those on this machine."
        )
    return [table.to_string(index=False, float_format="{:.3g}".format), set_up, verdict]


def _difference(first: dict[str, pd.DataFrame], second: dict[str, pd.DataFrame]) -> float:
    """Return the largest gap between two runs' tables, as a share of its column's largest value.

    It is infinite if their shapes or their missing values differ.
    """
    gaps = [0.0]
    for name, table in first.items():
        ours, theirs = (
            frame.select_dtypes("number").astype(float) for frame in (table, second[name])
        )
        if ours.shape != theirs.shape or (ours.isna() != theirs.isna()).any(axis=None):
            return np.inf
        gaps += ((ours - theirs).abs().max() / ours.abs().max()).dropna().tolist()
    return max(gaps)
