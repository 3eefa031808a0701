"""Fitting again to data that are simulated from the fit itself."""

from dataclasses import dataclass

import pandas as pd

from estimators.diagnostics.refits import final_values
from estimators.features import Predicting, offering, start_from
from estimators.fitting import fit_many
from estimators.interface import Estimator
from estimators.results import Fit
from operating_models import Observations
from operating_models.checks import checked_count
from operating_models.engine.batching import stacked


@dataclass(frozen=True)
class SelfTest:
    """Fits to data simulated from a fit.

    Attributes:
        estimates: A row for each `replicate` and `quantity`, with `true`, `estimate` and `status`.
    """

    estimates: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Return the median and central 95% of each quantity's estimates, beside its truth."""
        rows = {}
        for quantity, replicates in self.estimates.groupby("quantity", sort=False):
            converged = replicates.estimate[replicates.status == "converged"]
            quantiles = dict(
                zip(
                    ("lower", "median", "upper"),
                    converged.quantile([0.025, 0.5, 0.975]),
                    strict=True,
                )
            )
            rows[quantity] = {
                "true": replicates["true"].iloc[0],
                **quantiles,
                "n_converged": len(converged),
                "n": len(replicates),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")


def self_test(
    estimator: Estimator,
    observations: Observations,
    fitted: Fit,
    replicates: int = 100,
    *,
    seed: int = 0,
) -> SelfTest:
    """Refit to data drawn from the fitted population, with the real data's years and scatter.

    The population, recruitment included, is the same in every replicate. Catches are its own,
    without error, and ages missing from real logistic compositions are missing from these too.
    """
    predicting = offering(estimator, Predicting, "self-test")
    estimator.check_fit(observations, fitted)
    count = checked_count("replicates", replicates)
    data = predicting.self_test_data(observations, fitted, count, seed)
    fits = fit_many(estimator, data, start_from(estimator, *stacked([(observations, fitted)])))
    true = final_values(estimator.stock, fitted)
    status = fits.table().status.reset_index()
    tables = [
        status.assign(quantity=name, true=float(true[name]), estimate=values)
        for name, values in final_values(estimator.stock, fits).items()
    ]
    return SelfTest(
        pd.concat(tables, ignore_index=True)[
            ["replicate", "quantity", "true", "estimate", "status"]
        ]
    )
