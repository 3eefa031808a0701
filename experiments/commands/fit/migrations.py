"""Recovering what a fit from an earlier release did not save, from the tables that it did."""

from estimators.conditioning import CONSTANT_CURVE
from experiments.commands.fit.cautions import residual_cautions
from experiments.commands.fit.saved import settings_of
from experiments.storage.results import Results


def unsaved_cautions(results: Results) -> list[str]:
    """Return the two cautions that a fit from the first release did not save among its checks."""
    sentences = residual_cautions(results.runs) if "runs.csv" in results.tables else []
    if settings_of(results)["estimator"].get("curve") == "constant":
        sentences.append(CONSTANT_CURVE)
    return sentences
