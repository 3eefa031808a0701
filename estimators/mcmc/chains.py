"""Posterior draws, what follows from each, and ArviZ's verdict on them."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from estimators.arrays import Values
from estimators.smooth.delta_method import standard_quantities
from estimators.smooth.interface import SmoothEstimator
from operating_models import History, InputError, Observations, OperatingModel
from operating_models.engine.batching import map_replicates

if TYPE_CHECKING:
    import xarray

_LARGEST_RHAT = 1.01
_FEWEST_EFFECTIVE = 400


@dataclass(frozen=True)
class Chains:
    """Draws from a posterior.

    Attributes:
        vectors: `[chain, draw, parameter]`, in the order of `names` and as in `Fit.vector`.
        statistics: The sampler's record of each draw, under ArviZ's names.
    """

    estimator: SmoothEstimator
    observations: Observations
    names: tuple[str, ...]
    vectors: np.ndarray
    statistics: dict[str, np.ndarray]

    def derive(self, derived: Callable[..., PyTree[Array]], *inputs: Values) -> PyTree[np.ndarray]:
        """Return `derived(model, history)` for every draw. Each array gains axes of chain and draw.

        The function may call `maximum_yield`, `project` or anything else that JAX can trace.
        Any `inputs` are arrays with axes of chain and draw, such as future recruitment. Each
        draw's part is passed after `history`.
        """
        shape = self.vectors.shape[:2]
        if any(np.shape(values)[:2] != shape for values in inputs):
            raise InputError(f"each input must start with axes of chain and draw: {shape}")
        by_draw = [
            np.reshape(values, (-1, *np.shape(values)[2:])) for values in (self.vectors, *inputs)
        ]
        derivation = _Derivation(self.estimator, self.observations, derived)
        flat = map_replicates(_derive, derivation, by_draw)
        return jax.tree.map(lambda values: values.reshape(*shape, *values.shape[1:]), flat)

    def table(self) -> pd.DataFrame:
        """Return the median and central 95% of each main quantity, with R-hat and effective sizes.

        A quantity that never varies has NaN for R-hat and the sizes.
        """
        return summary(self._scalars)

    def problems(self) -> list[str]:
        """Return a sentence for each sign that the draws cannot be trusted, if there are any."""
        sentences = []
        if divergences := int(self.statistics["diverging"].sum()):
            sentences.append(
                f"{divergences:,} draws diverged: raise target_acceptance, or add priors."
            )
        sentences += self.estimator.sampling_problems(self.names, self.vectors)
        if len(self.vectors) < 2 or self.vectors.shape[1] < 4:
            return [
                *sentences,
                "Convergence cannot be judged from one chain, or from so few draws.",
            ]
        parameters = dict(zip(self.names, np.moveaxis(self.vectors, -1, 0), strict=True))
        mixing = _mixing(parameters | self._scalars)
        if mixing.empty:
            return [*sentences, "The chains never moved."]
        rhat, size = mixing.r_hat.fillna(np.inf), mixing.ess_bulk.fillna(0)
        if rhat.max() >= _LARGEST_RHAT:
            sentences.append(
                f"The chains have not converged: R-hat is {rhat.max():.3f} for {rhat.idxmax()}."
            )
        if size.min() < _FEWEST_EFFECTIVE:
            sentences.append(f"There are only {size.min():.0f} effective draws of {size.idxmin()}.")
        return sentences

    def to_arviz(self, **more: np.ndarray) -> "xarray.DataTree":
        """Return the draws in ArviZ's format. Its `to_netcdf` saves a file that ArviZ reads.

        `more` adds results of `derive` that have one value a draw, or one for each year of data.
        """
        import xarray

        def dataset(arrays: dict[str, np.ndarray]) -> xarray.Dataset:
            axes = ("chain", "draw", "year")
            data = xarray.Dataset(
                {name: (axes[: values.ndim], values) for name, values in arrays.items()}
            )
            labels = {axis: np.arange(size) for axis, size in data.sizes.items()}
            if "year" in labels:
                labels["year"] += self.estimator.stock.years[0]
            return data.assign_coords(labels)

        groups = {"posterior": dataset(self._main | more), "sample_stats": dataset(self.statistics)}
        return xarray.DataTree.from_dict(groups)

    @functools.cached_property
    def _main(self) -> dict[str, np.ndarray]:
        """The leading parameters, the yearly series and the last year's state, for every draw."""
        return self.derive(_main_quantities)

    @property
    def _scalars(self) -> dict[str, np.ndarray]:
        """The main quantities that have one value for each draw."""
        return {name: values for name, values in self._main.items() if values.ndim == 2}


def summary(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return the median, central 95%, R-hat and effective sizes of each `[chain, draw]` array."""
    quantiles = {name: np.quantile(values, [0.025, 0.5, 0.975]) for name, values in draws.items()}
    table = pd.DataFrame(quantiles, index=["lower", "median", "upper"]).T
    return table.join(_mixing(draws)).rename_axis("quantity")


def _main_quantities(model: OperatingModel, history: History) -> dict[str, Array]:
    """Return the leading parameters, the yearly series, and the last year's state."""
    return standard_quantities(model, history) | history.final()


class _Derivation(NamedTuple):
    """A function of a population, and the estimator and data whose vectors give populations."""

    estimator: SmoothEstimator
    observations: Observations
    derived: Callable[..., PyTree[Array]]


def _derive(derivation: _Derivation, draw: list[Array]) -> PyTree[Array]:
    """Apply the function to one draw: its vector, and then its part of each further input."""
    vector, *inputs = draw
    population = derivation.estimator.objective(derivation.observations).population(vector)
    return derivation.derived(population.model, population.history, *inputs)


def _mixing(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return R-hat and the effective sizes of each `[chain, draw]` array that varies."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    import xarray

    varying = [name for name, values in draws.items() if np.ptp(values) != 0]
    if not varying:
        return pd.DataFrame(columns=["r_hat", "ess_bulk", "ess_tail"])
    data = xarray.Dataset(
        {"x": (("chain", "draw", "quantity"), np.stack([draws[n] for n in varying], -1))}
    )
    results = {
        "r_hat": arviz.rhat(data),
        "ess_bulk": arviz.ess(data, method="bulk"),
        "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
    }
    return pd.DataFrame(
        {name: result["x"].to_numpy() for name, result in results.items()}, index=varying
    )
