"""What follows from a tuned VPA: its bootstrap and its benchmarks."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.diagnostics.residuals import residuals
from estimators.results import Fit
from estimators.vpa.assumptions import Assumptions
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


def bootstrap(
    estimator: Assumptions,
    observations: Observations,
    fitted: Fit,
    replicates: int = 200,
    *,
    seed: int = 0,
) -> Fit:
    """Refits, as one batch, to the fitted indices plus each one's own residuals drawn again.

    Residuals are drawn with replacement, after dividing by any known standard deviation. So are the
    year classes that the stock-recruit curve is fitted to.
    """
    if not isinstance(estimator, Assumptions):
        raise InputError("the residual bootstrap is for a VPA")
    estimator.check_fit(observations, fitted)
    count, table = (
        checked_count("replicates", replicates),
        residuals(estimator, observations, fitted),
    )
    checked_number("seed", seed, at_least=0)
    *generators, for_curve = np.random.default_rng(seed).spawn(len(observations.indices) + 1)
    drawn = []
    for index, generator in zip(observations.indices, generators, strict=True):
        rows = table[table.series == f"index {index.survey}"]
        places, values = (
            rows.year.to_numpy(int) - index.first_year,
            np.tile(index.values, (count, 1)),
        )
        if len(rows):
            sd = 1.0 if index.sd is None else np.asarray(index.sd)[places]
            again = generator.choice(rows.residual.to_numpy() / sd, (count, len(rows)))
            values[:, places] = rows.fitted.to_numpy() * np.exp(sd * again)
        drawn.append(values)
    years = estimator.years_of(observations)
    pairs = len(years[curve_years(estimator, years)])
    weights = for_curve.multinomial(pairs, np.full(pairs, 1 / pairs), count).astype(float)
    return map_replicates(_refit, (estimator, observations), (drawn, weights), vectorise=True)


def vpa_benchmarks(
    stock: Stock,
    model: OperatingModel,
    history: History,
    *,
    spr: Sequence[float] = (0.2, 0.3, 0.4),
    years: int = RECENT_YEARS,
) -> ReferencePoints:
    """The measures of Table 1 of Brooks and Turner (2004), from a fit's model and history.

    F at age is the geometric mean of the last `years`, and all fleets, bycatch too, scale together.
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


def with_reliable_recruits(estimator: Assumptions, fitted: Fit) -> tuple[OperatingModel, History]:
    """The population to project: with any recruits that are to be replaced by the curve's."""
    stock, count = estimator.stock, estimator.replaced_years
    draw = fitted.model, fitted.history.fishing_mortality, jnp.exp(fitted.recruitment_deviations)
    draw = with_curve_recruits((stock, count), draw) if count else draw
    return draw[0], history_of(stock, draw, None)


def _refit(shared: tuple[Assumptions, Observations], drawn: tuple[list[Array], Array]) -> Fit:
    (estimator, observations), (values, weights) = shared, drawn
    data = eqx.tree_at(lambda old: [index.values for index in old.indices], observations, values)
    return fit_vpa(estimator, data, weights)
