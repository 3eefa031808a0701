"""Procedures side by side, over one or more operating models."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mse.evaluation.metrics import Metric, standard_metrics
from mse.evaluation.pieces import InPieces
from mse.evaluation.worst_year import worst_year
from mse.loop.trajectories import Trajectories
from operating_models import InputError
from operating_models.checks import checked, position_of

REFERENCE_SET = "reference set"
_ROUNDING = 1e-12
Labels = TypeVar("Labels", bound=tuple[str, ...])


class Performance:
    """Metrics with their Monte Carlo errors, which allow for the shared random draws.

    A procedure with any faulty decision has no values, since its other replicates are not a fair
    sample. `n` counts the replicates that have one. A metric that refers to MSY is over the
    replicates whose truth has an MSY.

    Args:
        runs: By operating model, the results of `run_procedures` for the same replicates.
        weights: By operating model. Those above zero make up the `"reference set"`, and the others
            are robustness trials. Equal if None.
        metrics: `standard_metrics` if None.
    """

    def __init__(
        self,
        runs: Mapping[str, Mapping[str, Trajectories | InPieces]],
        weights: Mapping[str, float] | None = None,
        metrics: Sequence[Metric] | None = None,
    ) -> None:
        first = _check_alike(runs)
        self.weights = shares_of(list(runs), weights)
        if metrics is None:
            metrics = standard_metrics(first.years, has_discards=bool(np.any(first.discards > 0)))
        self.metrics = list(metrics)
        self._procedures, self._models = list(next(iter(runs.values()))), list(runs)
        if len(self.weights) > 1:
            self._models.append(REFERENCE_SET)
        self._values: dict[tuple[str, str, str], np.ndarray] = {}
        for name, metric in itertools.product(self._procedures, self.metrics):
            by_model = {model: metric.values(runs[model][name]) for model in runs}
            by_model[REFERENCE_SET] = weighted(by_model, self.weights)
            for model in self._models:
                self._values[model, name, metric.name] = worst_year(by_model[model])

    def table(self) -> pd.DataFrame:
        """Return a `value`, `mc_se` and `n` for each operating model, procedure and metric."""
        keys = itertools.product(self._models, self._procedures, self._metric_names())
        return _table({key: self._values[key] for key in keys}, "procedure", "metric")

    def differences(self) -> pd.DataFrame:
        """Return each procedure's metrics less those of each `baseline`, paired by replicate."""
        pairs = itertools.permutations(self._procedures, 2)
        rows = {
            (model, procedure, baseline, metric): self._values[model, procedure, metric]
            - self._values[model, baseline, metric]
            for model, (procedure, baseline), metric in itertools.product(
                self._models, pairs, self._metric_names()
            )
        }
        return _table(rows, "procedure", "baseline", "metric")

    def regret(self, metric: str = "safe_yield", among: Sequence[str] = ()) -> pd.DataFrame:
        """Return how far each procedure falls short of the `best` in each operating model.

        Args:
            metric: One of which more is better.
            among: The procedures to compare, so as to leave out one with perfect information. All
                if empty.
        """
        position_of("metric", metric, self._metric_names())
        rows = {
            (model, name, best): self._values[model, best, metric]
            - self._values[model, name, metric]
            for model in self._models
            for best in [self._best(model, metric, among)]
            for name in among or self._procedures
        }
        return _table(rows, "procedure", "best")

    def value_of_information(
        self, metric: str = "safe_yield", among: Sequence[str] = ()
    ) -> pd.Series:
        """Return the gain from knowing which model of the reference set is true.

        It is the expected value of perfect information, over the `best` single procedure.

        Returns:
            The `metric`, that `best` procedure, and the gain's `value`, `mc_se` and `n`.
        """
        position_of("metric", metric, self._metric_names())
        whole = REFERENCE_SET if len(self.weights) > 1 else next(iter(self.weights))
        known = {
            model: self._values[model, self._best(model, metric, among), metric]
            for model in self.weights
        }
        best = self._best(whole, metric, among)
        gain = weighted(known, self.weights) - self._values[whole, best, metric]
        return pd.Series({"metric": metric, "best": best, **summary(gain)})

    def _metric_names(self) -> list[str]:
        return [metric.name for metric in self.metrics]

    def _best(self, model: str, metric: str, among: Sequence[str]) -> str:
        """Return the procedure with the highest mean of a `metric` in one operating model."""
        for name in (among := among or self._procedures):
            position_of("procedure", name, self._procedures)

        def score(name: str) -> tuple[float, ...]:
            """Return the metric's mean and then the mean yield, which settles a tie."""
            keys = [key for key in (metric, "yield") if key in self._metric_names()]
            means = [summary(self._values[model, name, key])["value"] for key in keys]
            return tuple(float(f"{mean:.12g}") for mean in np.nan_to_num(means, nan=-np.inf))

        return max(among, key=score)


def shares_of(models: list[str], weights: Mapping[str, float] | None) -> dict[str, float]:
    """Return the weights of the operating models that are above zero, scaled to sum to 1."""
    weights = dict.fromkeys(models, 1.0) if weights is None else weights
    if sorted(weights) != sorted(models) or REFERENCE_SET in models:
        raise InputError(
            f"each operating model needs a weight, and none can be named {REFERENCE_SET!r}"
        )
    if not (total := checked("weights", [*weights.values()], at_least=0).sum()):
        raise InputError("some operating model needs a weight above 0")
    return {name: float(weight / total) for name, weight in weights.items() if weight}


def weighted(values: Mapping[str, ArrayLike], weights: Mapping[str, float]) -> np.ndarray:
    """Return the weighted sum of the operating models' `values`.

    It is taken replicate by replicate, which keeps the correlation of their shared draws.
    """
    terms = [weight * np.asanyarray(values[model]) for model, weight in weights.items()]
    return sum(terms[1:], terms[0])


def is_within(risk: float | pd.Series, allowed: float) -> bool | pd.Series:
    """Return whether a risk, or each of several, is at most that `allowed`, despite rounding."""
    return risk <= allowed + _ROUNDING


def best_within(risk: pd.Series, yields: pd.Series, allowed: float) -> Any:
    """Return the label with the most yield within the risk `allowed`, or else the least risky."""
    return yields[is_within(risk, max(allowed, risk.min()))].fillna(-np.inf).idxmax()


def summary(values: np.ndarray) -> dict[str, float]:
    """Return the replicates' mean as `value`, its Monte Carlo error `mc_se`, and their count `n`.

    Masked replicates are left out. Any other NaN makes the mean NaN, and is not counted.
    """
    values = np.ma.compressed(values)
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return {
        "value": float(values.mean()) if len(values) else np.nan,
        "mc_se": float(error),
        "n": int(np.isfinite(values).sum()),
    }


def _table(rows: Mapping[Labels, np.ndarray], *labels: str) -> pd.DataFrame:
    """Return the `summary` of each row's replicates, beside its operating model and `labels`."""
    records = [(*key, *summary(values).values()) for key, values in rows.items()]
    return pd.DataFrame(records, columns=["operating_model", *labels, "value", "mc_se", "n"])


def _check_alike(runs: Mapping[str, Mapping[str, Trajectories | InPieces]]) -> Trajectories:
    """Refuse runs that differ in procedures, years or replicates, and return the first."""
    if not runs or not all(
        isinstance(by_procedure, Mapping) and by_procedure for by_procedure in runs.values()
    ):
        raise InputError("runs must hold, by operating model, the results of run_procedures")

    def numbers(piece: Trajectories) -> np.ndarray:
        return np.asarray(piece.replicate, np.int64)

    labels = {
        (tuple(by_procedure), run.first.years, run.gathered(numbers).tobytes())
        for by_procedure in runs.values()
        for run in map(InPieces.of, by_procedure.values())
    }
    if len(labels) > 1:
        raise InputError("every operating model needs the same procedures, years and replicates")
    return InPieces.of(next(iter(next(iter(runs.values())).values()))).first
