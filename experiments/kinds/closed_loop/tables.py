"""The tables of a closed-loop study. `docs/reference/closed-loop.md` describes their columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mse import Trajectories, period_table

# By operating model and procedure.
Runs = dict[tuple[str, str], Trajectories]
_LABELS = ["operating_model", "procedure"]
BENCHMARKS = ["unfished_ssb", "ssb_msy", "fmsy", "msy"]
_DRAWN = ["ssb", "f", "catch", "estimated_ssb", *BENCHMARKS]  # the series that the report needs


def trajectory_tables(runs: Runs, kept: list[str]) -> Iterator[pd.DataFrame]:
    """Yield a table for each run, with the series in `kept` and those that the report needs.

    If `kept` is empty, it has every series.
    """
    for key, run in runs.items():
        table = run.table()
        if kept:
            wanted = [*_DRAWN, *table.columns.intersection(["blim", "mean_f"]), *kept]
            table = table[list(dict.fromkeys(wanted))]
        table = table.reset_index()
        yield table.assign(**dict(zip(_LABELS, key, strict=True)))[[*_LABELS, *table]]


def counts_table(runs: Runs) -> pd.DataFrame:
    """Return a row for each run, with how its assessments and decisions went."""
    rows = [dict(zip(_LABELS, key, strict=True)) | _counts(run) for key, run in runs.items()]
    return pd.DataFrame(rows)


def _counts(run: Trajectories) -> dict[str, float]:
    """Return one run's numbers of replicates, fits, fallbacks and faulty decisions.

    `searched` counts the fits that were repeated from other starts, and `misled` those of them that
    had stopped at a local minimum. `n_faulty` counts the replicates in which the rule gave NaN,
    infinity or a negative number, and `first_faulty_year` is NaN if there are none.
    """

    def total(flags: object) -> int:
        return 0 if flags is None else int(np.count_nonzero(np.asarray(flags)))

    faulty = np.array(run.years)[run.faulty.any(axis=0)]
    return {
        "n": len(run.replicate),
        "assessments": total(run.assessed),
        "fallbacks": total(run.fallback & run.assessed),
        "searched": total(run.searched),
        "misled": total(run.misled),
        "n_faulty": total(run.faulty.any(axis=1)),
        "first_faulty_year": min(faulty, default=np.nan),
        "decisions": total(run.decided),
        "no_benchmark": total(run.no_benchmark),
        "on_bound": total(run.on_bound),
    }


def periods_table(runs: Runs, periods: dict[str, range], limit: float) -> pd.DataFrame:
    """Return each run's catch, SSB, F and risks in each period."""
    tables = {key: period_table(run, periods, limit) for key, run in runs.items()}
    return pd.concat(tables, names=_LABELS).reset_index(_LABELS).reset_index(drop=True)


def benchmarks_table(runs: Runs) -> pd.DataFrame:
    """Return the median and the central 90% of each benchmark of each operating model.

    They are over the `n` replicates that have that benchmark.
    """
    rows = []
    for model, run in {model: run for (model, _), run in runs.items()}.items():
        for name in BENCHMARKS:
            values = pd.Series(np.asarray(getattr(run, name)))
            rows.append((model, name, *values.quantile([0.5, 0.05, 0.95]), values.count()))
    return pd.DataFrame(rows, columns=[_LABELS[0], "benchmark", "median", "lower", "upper", "n"])


def failures_table(runs: Runs) -> pd.DataFrame:
    """Return how many fits of a user's own estimator failed with each message."""
    rows = [
        (*key, message, count)
        for key, run in runs.items()
        if run.failures is not None
        for message, count in pd.Series(run.failures[run.fallback]).value_counts().items()
    ]
    return pd.DataFrame(rows, columns=[*_LABELS, "message", "fits"])
