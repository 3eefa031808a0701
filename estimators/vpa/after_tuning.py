"""What follows from a tuned VPA: its bootstrap and its benchmarks."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from estimators.diagnostics.residuals import residuals
from estimators.results import Fit
from estimators.vpa.assumptions import VpaAssumptions
from estimators.vpa.fitting import curve_years, fit_vpa
from operating_models import (
    History,
    InputError,
    Observations,
    OperatingModel,
    ReferencePoints,
    Stock,
    reference_points,
)
from operating_models.assessed.conditioned import history_of
from operating_models.assessed.replaced_recruits import with_curve_recruits
from operating_models.benchmarks.recent_fishery import RECENT_YEARS, averaged_selectivity
from operating_models.checks import checked_count, checked_number
from operating_models.engine.batching import map_replicates


class _Draw(NamedTuple):
    """The values of each index in a bootstrap, and how often each year class was drawn."""

    indices: list[Float[np.ndarray, "*replicate year"]]
    year_class_weights: Float[np.ndarray, "*replicate year_class"]


def bootstrap(
    estimator: VpaAssumptions,
    observations: Observations,
    fitted: Fit,
    replicates: int = 200,
    *,
    seed: int = 0,
) -> Fit:
    """Return a batch of refits, each to the fitted indices plus their residuals drawn again.

    Each index's residuals are drawn with replacement, after dividing by any known standard
    deviation. The year classes that the stock-recruit curve is fitted to are also drawn with
    replacement.
    """
    if not isinstance(estimator, VpaAssumptions):
        raise InputError("the residual bootstrap is for a VPA")
    estimator.check_fit(observations, fitted)
    count = checked_count("replicates", replicates)
    checked_number("seed", seed, at_least=0)
    table = residuals(estimator, observations, fitted)
    *generators, for_curve = np.random.default_rng(seed).spawn(len(observations.indices) + 1)
    drawn = []
    for index, generator in zip(observations.indices, generators, strict=True):
        rows = table[table.series == f"index {index.survey}"]
        places = rows.year.to_numpy(int) - index.first_year
        values = np.tile(index.values, (count, 1))
        if len(rows):
            sd = 1.0 if index.sd is None else np.asarray(index.sd)[places]
            again = generator.choice(rows.residual.to_numpy() / sd, (count, len(rows)))
            values[:, places] = rows.fitted.to_numpy() * np.exp(sd * again)
        drawn.append(values)
    years = estimator.years_of(observations)
    pairs = len(years[curve_years(estimator, years)])
    weights = for_curve.multinomial(pairs, np.full(pairs, 1 / pairs), count).astype(float)
    return map_replicates(_refit, (estimator, observations), _Draw(drawn, weights), vectorise=True)


def vpa_benchmarks(
    stock: Stock,
    model: OperatingModel,
    history: History,
    *,
    spr: Sequence[float] = (0.2, 0.3, 0.4),
    years: int = RECENT_YEARS,
) -> ReferencePoints:
    """Return a VPA's reference points, as in Table 1 of Brooks and Turner (2004).

    All fleets, bycatch too, scale together.

    Args:
        spr: The spawning potential ratios at which to give F.
        years: F at age is the geometric mean over so many last years.
    """
    model, fishing = averaged_selectivity(stock, model, history.fishing_mortality, years)
    return reference_points(
        stock,
        model,
        spr=spr,
        linked=True,
        fleet_pattern=fishing,
        mean_recruitment=history.recruitment.mean,
    )


def with_reliable_recruits(
    estimator: VpaAssumptions, fitted: Fit
) -> tuple[OperatingModel, History]:
    """Return the model and the history from which to project a fit.

    With `last_recruits = "replaced"`, the recruits of the last `unreliable_years` are those of the
    stock-recruit curve. Otherwise all are as estimated.
    """
    stock, count = estimator.stock, estimator.replaced_years
    draw = fitted.model, fitted.history.fishing_mortality, jnp.exp(fitted.recruitment_deviations)
    draw = with_curve_recruits((stock, count), draw) if count else draw
    return draw[0], history_of(stock, draw, None)


def _refit(original: tuple[VpaAssumptions, Observations], draw: _Draw) -> Fit:
    """Fit the original estimator to its data with the indices of one draw."""
    estimator, observations = original
    data = eqx.tree_at(lambda old: [i.values for i in old.indices], observations, draw.indices)
    return fit_vpa(estimator, data, draw.year_class_weights)
