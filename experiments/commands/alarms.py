"""`checks.csv`, in which a command saves what the reader of its results must be told.

An alarm is a reason not to trust the results, and a caution is a limit on what they show.
"""

from collections.abc import Iterable

import pandas as pd

from experiments.storage.results import Results


def checks_table(alarms: Iterable[str], cautions: Iterable[str]) -> pd.DataFrame:
    """Return the `level` and `message` of each alarm, and then of each caution."""
    rows = [("alarm", text) for text in alarms] + [("caution", text) for text in cautions]
    return pd.DataFrame(rows, columns=["level", "message"], dtype=str)


def saved_checks(results: Results, level: str) -> list[str]:
    """Return the saved messages of one level: "alarm", "caution" or "note"."""
    return results.checks.message[results.checks.level == level].tolist()
