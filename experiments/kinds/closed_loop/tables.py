"""The tables of a closed-loop study. `docs/reference/closed-loop.md` describes their columns."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter

import jax
import numpy as np
import pandas as pd

from experiments.running.jobs import in_groups
from experiments.storage.spool import Receipt, Spool
from mse import Trajectories, period_table
from mse.evaluation.pieces import InPieces

# By operating model and procedure.
Runs = dict[tuple[str, str], InPieces]
_PIECE = 2048  # replicates
_LABELS = ["operating_model", "procedure"]
BENCHMARKS = ["unfished_ssb", "ssb_msy", "fmsy", "msy"]
_DRAWN = ["ssb", "f", "catch", "estimated_ssb", *BENCHMARKS]  # the series that the report needs


def spooled(chunks: Iterable[dict[str, Trajectories]]) -> dict[str, InPieces]:
    """Return each procedure's trajectories in all the chunks, which then wait on disk."""
    spool, receipts = Spool(), defaultdict[str, list[Receipt]](list)
    for group in in_groups(chunks, lambda chunk: len(next(iter(chunk.values())).replicate), _PIECE):
        for name, piece in jax.tree.map(lambda *parts: np.concatenate(parts), *group).items():
            receipts[name].append(spool.add(piece))
    return {name: InPieces(functools.partial(spool.items, each)) for name, each in receipts.items()}


def trajectory_tables(runs: Runs, kept: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the table of each run in pieces, with the series in `kept` and those of the report.

    If `kept` is empty, it has every series.
    """
    for key, run in runs.items():
        for table in (piece.table() for piece in run.pieces()):
            if kept:
                wanted = [*_DRAWN, *table.columns.intersection(["blim", "mean_f"]), *kept]
                table = table[list(dict.fromkeys(wanted))]
            table = table.reset_index()
            yield table.assign(**dict(zip(_LABELS, key, strict=True)))[[*_LABELS, *table]]


def counts_table(runs: Runs) -> pd.DataFrame:
    """Return a row for each run, with how its assessments and decisions went."""
    rows = []
    for key, run in runs.items():
        by_piece = pd.DataFrame(map(_counts, run.pieces()))
        totals = {name: values.sum() for name, values in by_piece.items()}
        totals["first_faulty_year"] = by_piece.first_faulty_year.min()
        rows.append(dict(zip(_LABELS, key, strict=True)) | totals)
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
            values = pd.Series(run.gathered(attrgetter(name)))
            rows.append((model, name, *values.quantile([0.5, 0.05, 0.95]), values.count()))
    return pd.DataFrame(rows, columns=[_LABELS[0], "benchmark", "median", "lower", "upper", "n"])


def failures_table(runs: Runs) -> pd.DataFrame:
    """Return how many fits of a user's own estimator failed with each message."""

    def messages(piece: Trajectories) -> np.ndarray:
        return np.asarray(piece.failures)[piece.fallback]

    rows = [
        (*key, message, count)
        for key, run in runs.items()
        if run.first.failures is not None
        for message, count in pd.Series(run.gathered(messages)).value_counts().items()
    ]
    return pd.DataFrame(rows, columns=[*_LABELS, "message", "fits"])
