"""What one parameter vector implies: the biology, and the errors of numbers and observations."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.state_space.cohorts import CohortBiology
from estimators.state_space.design import Counts, Design, Positions, Values
from estimators.state_space.errors import linked_log_sd, misfit
from estimators.state_space.parameters import NONE
from operating_models.engine.compiling import numpy_for


class VarianceLink(NamedTuple):
    """Which observations have a variance that follows their prediction, and how steeply.

    This is SAM's `predVarObsLink`. `linked_log_sd` has the equation.
    """

    slope: Values
    is_linked: Values


class Error(NamedTuple):
    """How log numbers, or a log observation, scatter about the log that the states predict.

    Their mean is `level + power * predicted`. A field that is None has no effect.

    Attributes:
        level: A log catchability, minus a log catch multiplier, or a correction for bias.
        heavy_tails: The share of errors that follow a t distribution.
        counts: For counts of aged fish, a floor that is added to the expected amount, and a
            sampling variance that is added to the estimated variance.
    """

    level: Values | float
    log_sd: Values
    heavy_tails: Values | None = None
    power: Values | None = None
    link: VarianceLink | None = None
    counts: Counts | None = None

    def around(self, predicted: Values) -> tuple[Values, Values]:
        """Return the mean and the log sd of the distribution about a `predicted` log."""
        mean = self.level + (predicted if self.power is None else self.power * predicted)
        module, log_sd = numpy_for(mean, self), self.log_sd
        if (link := self.link) is not None:
            log_sd = module.where(link.is_linked, linked_log_sd(log_sd, link.slope, mean), log_sd)
        if self.counts is None:
            return mean, log_sd
        variance = module.exp(2 * log_sd) + self.counts.variances
        return module.log(module.exp(mean) + self.counts.floors), module.log(variance) / 2

    def misfit(self, value: Values, predicted: Values, is_observed: Values | bool = True) -> Array:
        """Return minus the log density of `value`. A missing value adds only its log sd."""
        mean, log_sd = self.around(predicted)
        of_residual = misfit((value - mean) * jnp.exp(-log_sd), self.heavy_tails)
        if self.link is not None:
            of_residual = jnp.where(is_observed, of_residual, 0.0)
        return jnp.add(log_sd, of_residual)


class Fishery(Protocol):
    """What the biology takes from one data set's catches.

    Attributes:
        strength_unit: The unit in which the density-dependent mortality Md is estimated.
        is_open: By year, 1, or 0 if the fishery was closed.
    """

    @property
    def strength_unit(self) -> Values: ...

    @property
    def is_open(self) -> Values: ...


class Effects(NamedTuple):
    """A model at one parameter vector, for NumPy or JAX.

    Attributes:
        vector: The parameters, and then the zero that the key `NONE` points to.
        strength_unit: The unit of the density-dependent mortality Md.
        is_open: By year, 1, or 0 if the fishery was closed.
        counts: The floors and sampling variances of counts of aged fish, or None to predict
            without.
    """

    design: Design
    vector: Values
    strength_unit: Values | float
    is_open: Values
    counts: Counts | None = None

    @classmethod
    def of(
        cls, design: Design, parameters: Values, fishery: Fishery, counts: Counts | None = None
    ) -> "Effects":
        """Return the effects of `parameters` on one data set.

        With the data's `counts`, observations are predicted as they are fitted, with floors and
        sampling variance. Without, they are predicted as the plain amounts.
        """
        vector = numpy_for(parameters).append(parameters, 0.0)
        return cls(design, vector, fishery.strength_unit, fishery.is_open, counts)

    def biology(self, years: Positions, ages: Positions) -> CohortBiology:
        """Return M, Md and the multiplier of F, at years and ages that broadcast together."""
        design, module = self.design, numpy_for(self, years, ages)
        years, ages = module.broadcast_arrays(years, ages)
        strength = None
        if design.strength_keys is not None:
            strength = (self.strength_unit * self.vector[design.strength_keys])[ages]
        f_multiplier = (
            module.asarray(design.f_scale)[years, ages] * module.asarray(self.is_open)[years]
        )
        return CohortBiology(design.mortality[years, ages], f_multiplier, strength)

    def biology_at_all_ages(self, years: Values) -> CohortBiology:
        """Return the biology of a vector of years, as `[year, age]`."""
        return self.biology(years[:, None], np.arange(self.design.age_count)[None])

    def process_error(self, ages: Positions | slice = slice(None)) -> Error:
        """Return the error of log numbers at these ages. At the first it is that of recruitment."""
        design, log_sd = self.design, self.vector[self.design.process_keys]
        level = design.process_centres * numpy_for(log_sd).exp(2 * log_sd)
        error = Error(level, log_sd, design.process_heavy_tails)
        return jax.tree.map(lambda by_age: by_age[ages], error)

    def observation_error(self, years: Values, columns: Values) -> Error:
        """Return the error of the log observations in these years and columns."""
        keys, vector, module = self.design.columns, self.vector, numpy_for(self, years, columns)
        log_sd = vector[keys.sd_key[years, columns]] + keys.sd_offset[years, columns]
        if keys.extra_key is not None:
            log_sd = log_sd + vector[keys.extra_key[years, columns]]
        link = None
        if keys.link_key is not None:
            link_keys = keys.link_key[years, columns]
            link = VarianceLink(module.expm1(vector)[link_keys], link_keys != NONE)
        return Error(
            level=keys.level_sign[columns] * vector[keys.level_key[years, columns]],
            log_sd=log_sd,
            heavy_tails=None if keys.heavy_tails is None else keys.heavy_tails[columns],
            power=None if keys.power_key is None else module.exp(vector[keys.power_key])[columns],
            link=link,
            counts=jax.tree.map(lambda table: table[years, columns], self.counts),
        )
