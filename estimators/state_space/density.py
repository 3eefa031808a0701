"""The joint density of the states and the data, as terms for the Laplace engine."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.markov.blocks import States
from estimators.markov.terms import MarkovModel, Term
from estimators.state_space.cohorts import Biology, Cohort, expected_recruits
from estimators.state_space.design import Counts, Data, Design
from estimators.state_space.errors import (
    correlations,
    f_process,
    linked_log_sd,
    misfit,
    missing_constant,
    recapture_misfit,
)
from estimators.state_space.parameters import NONE
from operating_models.engine.compiling import numpy_for


class Error(NamedTuple):
    """How log numbers or a log observation scatter about their expected value.

    Attributes:
        level: Added to that value, after it is multiplied by any `power`.
        link: Where the variance follows the prediction, the slope and a flag.
        counts: Their floor is added to the prediction, and their variance to the sd's.
    """

    level: Any
    log_sd: Any
    heavy_tails: Any = None
    power: Any = None
    link: tuple[Any, Any] | None = None
    counts: Counts | None = None

    def around(self, expected: Any) -> tuple[Any, Any]:
        """The mean and the log sd."""
        mean = self.level + (expected if self.power is None else self.power * expected)
        module, log_sd = numpy_for(mean, self), self.log_sd
        if self.link is not None:
            slope, is_linked = self.link
            log_sd = module.where(is_linked, linked_log_sd(log_sd, slope, mean), log_sd)
        if self.counts is None:
            return mean, log_sd
        variance = module.exp(2 * log_sd) + self.counts.variances
        return module.log(module.exp(mean) + self.counts.floors), module.log(variance) / 2

    def misfit(self, value: Any, expected: Any, is_observed: Any = True) -> Any:
        """Minus the log density. A missing value has only its log sd."""
        mean, log_sd = self.around(expected)
        found = misfit((value - mean) * jnp.exp(-log_sd), self.heavy_tails)
        return log_sd + (found if self.link is None else jnp.where(is_observed, found, 0.0))


class Effects(NamedTuple):
    """A `Design` at one parameter vector, for NumPy or JAX."""

    design: Design
    vector: Any
    strength_unit: Any
    is_open: Any
    counts: Counts | None = None

    @classmethod
    def of(cls, design: Design, parameters: Any, data: Any) -> "Effects":
        """With the zero that `NONE` points to. `data` is one `Data`, or has its last three."""
        vector = numpy_for(parameters).append(parameters, 0.0)
        return cls(design, vector, data.strength_unit, data.is_open, data.counts)

    def biology(self, years: Any, ages: Any) -> Biology:
        """At these positions, which are broadcast together."""
        design, module = self.design, numpy_for(self, years, ages)
        years, ages = module.broadcast_arrays(years, ages)
        strength = None
        if design.strength_keys is not None:
            strength = (self.strength_unit * self.vector[design.strength_keys])[ages]
        is_fished = design.is_fished.astype(float)[ages] * module.asarray(self.is_open)[years]
        return Biology(design.mortality[years, ages], is_fished, strength)

    def process_error(self, ages: Any) -> Error:
        """Of log numbers at these positions."""
        design, log_sd = self.design, self.vector[self.design.process_keys]
        level = design.process_centres * numpy_for(log_sd).exp(2 * log_sd)
        return jax.tree.map(lambda own: own[ages], Error(level, log_sd, design.process_heavy_tails))

    def observation_error(self, years: Any, columns: Any) -> Error:
        """At these positions."""
        own, vector, module = self.design.columns, self.vector, numpy_for(self, years, columns)
        log_sd = vector[own.sd_key[years, columns]] + own.sd_offset[years, columns]
        if own.extra_key is not None:
            log_sd = log_sd + vector[own.extra_key[years, columns]]
        link = None
        if own.link_key is not None:
            keys = own.link_key[years, columns]
            link = module.expm1(vector)[keys], keys != NONE
        return Error(
            own.level_sign[columns] * vector[own.level_key[years, columns]],
            log_sd,
            None if own.heavy_tails is None else own.heavy_tails[columns],
            None if own.power_key is None else module.exp(vector[own.power_key])[columns],
            link,
            jax.tree.map(lambda part: part[years, columns], self.counts),
        )


class Joint(MarkovModel):
    """Of one data set. The first year's states have a flat prior, unless they have means."""

    design: Design
    data: Data

    def active(self) -> Any:
        return self.data.years * self.design.size

    def terms(self, parameters: Array) -> dict[str, Term]:
        """Those of observations have the names of `Design.cells`."""
        effects, data = Effects.of(self.design, parameters, self.data), self.data
        terms = self._observed(effects, data.is_observed) | self._processes(effects)
        if (tags := self.design.tags) is not None:
            shares = jax.nn.sigmoid(effects.vector)
            inputs = tags, shares[tags.survival_key], shares[tags.precision_key]
            terms["tags"] = Term(_tags, (self._n(tags.year, tags.age),), tags.is_used, inputs)
        return terms

    def adjustment(self, parameters: Array, states: States) -> Scalar:
        """What makes the objective SAM's, where missing cells are random effects."""
        design, total = self.design, jnp.zeros(())
        if design.f_correlation == "separable":
            total += np.log(design.f_states)
        if (tails := design.columns.heavy_tails) is not None:
            total += jnp.where(self.data.is_missing, missing_constant(tails)[None], 0.0).sum()
        if design.columns.link_key is not None:
            effects = Effects.of(design, parameters, self.data)
            for term in self._observed(effects, jnp.zeros_like(self.data.is_observed)).values():
                total -= term.values(states.ravel()[term.positions()]).sum()
        return total

    def _n(self, years: Any, ages: Any) -> Array:
        return jnp.asarray(years * self.design.size + ages)

    def _f(self, years: Any, ages: Any) -> Array:
        return self._n(years, self.design.ages + self.design.f_state[ages])

    def _whole(self, years: Any) -> tuple[Array, Array]:
        """Where all the log numbers and all the F states of these years are."""
        every = self._n(years[:, None], np.arange(self.design.size)[None])
        return every[:, : self.design.ages], every[:, self.design.ages :]

    def _observed(self, effects: Effects, is_observed: Array) -> dict[str, Term]:
        design, own, terms = self.design, self.design.columns, {}
        counts = is_observed
        cell: Any
        inputs: tuple[Any, ...]
        if own.link_key is not None:
            counts |= self.data.is_missing & (own.link_key != NONE)
        for name, (years, columns) in design.cells.items():
            if name in ("catch", "survey"):
                ages, cell = own.age[columns], (years, columns)
                inputs = effects.biology(years, ages), effects.observation_error(*cell)
                terms[name] = Term(
                    _caught if name == "catch" else _seen,
                    (self._n(years, ages), self._f(years, ages)),
                    counts[cell],
                    (*inputs, self.data.logs[cell], is_observed[cell], own.timing[columns]),
                )
                continue
            is_used, whitening = jnp.ones((len(years), 1), bool), None
            if name == "pooled":
                cell = years[:, None], columns[:, None]
            else:
                correlated: Any = design.correlated
                cell = years[:, None], correlated.columns[columns]
                is_used = correlated.is_used[columns]
                matrices = correlations(correlated, effects.vector)[columns]
                whitening = _whitening(matrices, is_used & is_observed[cell])
            cell = tuple(jnp.broadcast_arrays(*cell))
            view = _View(
                effects.biology(years[:, None], np.arange(design.ages)[None]),
                own.measure[cell[1][:, 0]],
                own.timing[cell[1][:, 0]],
                own.is_spawning[cell[1][:, :1]] * design.spawning_shift[years],
                own.weights[cell],
            )
            flags = is_used & is_observed[cell], is_used & counts[cell]
            inputs = view, effects.observation_error(*cell), self.data.logs[cell], *flags, whitening
            measures = design.pooled_measures if name == "pooled" else design.correlated_measures
            density = partial(_together, measures)
            terms[name] = Term(density, self._whole(years), flags[1].any(1), inputs, self._spread)
        return terms

    @property
    def _spread(self) -> Array:
        """Turns F states into log F at age."""
        return jax.nn.one_hot(self.design.f_state, self.design.f_states, dtype=float)

    def _processes(self, effects: Effects) -> dict[str, Term]:
        design, terms = self.design, {}
        later, oldest = np.arange(1, design.years), design.ages - 1
        counts = later < self.data.years

        def survival(years: np.ndarray, ages: np.ndarray, *sources: np.ndarray) -> Term:
            reads = [own(years - 1, age) for age in sources for own in (self._n, self._f)]
            inputs = effects.process_error(ages), [effects.biology(years - 1, a) for a in sources]
            return Term(_survived, (self._n(years, ages), *reads), years < self.data.years, inputs)

        years, ages = np.meshgrid(later, np.arange(1, design.ages - design.has_plus_group))
        if ages.size:
            terms["survival"] = survival(years.ravel(), ages.ravel(), ages.ravel() - 1)
        if design.has_plus_group:
            last = np.full(len(later), oldest)
            terms["survival of the plus group"] = survival(later, last, last - 1, last)

        inputs = effects.process_error(0 * later), effects.vector[design.recruitment_keys[1:]]
        if design.uses_ssb:
            years = np.maximum(later - design.lag, 0)
            parents = effects.biology(years[:, None], np.arange(design.ages)[None])
            terms["recruitment"] = Term(
                partial(_spawned, design.recruitment_model),
                (self._n(later, 0), *self._whole(years)),
                counts,
                (*inputs, parents, design.fecundity[years], design.spawning_shift[years]),
                (self._spread, design.spawning_time),
            )
        else:
            reads = self._n(later, 0), self._n(later - 1, 0)
            density = partial(_recruited, design.recruitment_model)
            terms["recruitment"] = Term(density, reads, counts, inputs)

        walk = f_process(design, effects.vector), design.f_heavy_tails
        reads = self._whole(later)[1], self._whole(later - 1)[1]
        terms["F"] = Term(_fished, reads, counts, None, walk)
        if design.initial_keys is not None:
            shared = effects.process_error(slice(None)), walk, effects.vector[design.initial_keys]
            terms["first year"] = Term(_began, self._whole(later[:1] - 1), counts[:1], None, shared)
        return terms


class _View(NamedTuple):
    """What turns one year's states into some columns of one series."""

    biology: Biology
    measure: Any
    timing: Any
    shift: Any
    weights: Any


def _whitening(correlation: Array, is_observed: Array) -> tuple[Array, Array]:
    """For each case, what makes its observed errors independent, and the log determinant."""
    identity = jnp.broadcast_to(jnp.eye(is_observed.shape[1]), correlation.shape)
    both = is_observed[:, :, None] & is_observed[:, None, :]
    root = jnp.linalg.cholesky(jnp.where(both, correlation, identity))
    inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    return inverse, jnp.log(jnp.sum(root * identity, axis=2)).sum(axis=1)


def _caught(_: None, inputs: tuple[Any, ...], *states: Scalar) -> Scalar:
    biology, error, value, is_observed, _timing = inputs
    return error.misfit(value, Cohort(biology, *states).log_caught(), is_observed)


def _seen(_: None, inputs: tuple[Any, ...], *states: Scalar) -> Scalar:
    biology, error, value, is_observed, timing = inputs
    return error.misfit(value, Cohort(biology, *states).log_alive(timing), is_observed)


def _together(
    measures: tuple[int, ...], spread: Array, inputs: Any, log_numbers: Array, log_f: Array
) -> Scalar:
    view, error, values, is_observed, counts, whitening = inputs
    cohorts = Cohort(view.biology, log_numbers, spread @ log_f)
    amounts = cohorts.measured(measures[0], view.timing, view.shift)
    for other in measures[1:]:
        own = cohorts.measured(other, view.timing, view.shift)
        amounts = jnp.where(view.measure == other, own, amounts)
    totals = view.weights @ amounts
    mean, log_sd = error.around(jnp.log(jnp.where(counts, totals, 1.0)))
    errors, constant = jnp.where(is_observed, (values - mean) * jnp.exp(-log_sd), 0.0), 0.0
    if whitening is not None:
        errors, constant = whitening[0] @ errors, whitening[1]
    each = jnp.where(is_observed, misfit(errors, error.heavy_tails), 0.0)
    return constant + jnp.sum(each + jnp.where(counts, log_sd, 0.0))


def _survived(_: None, inputs: tuple[Any, ...], reached: Scalar, *states: Scalar) -> Scalar:
    error, sources = inputs
    logs = [Cohort(own, *states[2 * i : 2 * i + 2]).log_alive() for i, own in enumerate(sources)]
    expected = logs[0] + jnp.log(1 + jnp.exp(logs[1] - logs[0])) if logs[1:] else logs[0]
    return error.misfit(reached, expected)


def _recruited(model: str, _: None, inputs: Any, recruits: Scalar, before: Scalar) -> Scalar:
    error, (first, second) = inputs
    return error.misfit(recruits, expected_recruits(model, first, second, before, None))


def _spawned(model: str, shared: Any, inputs: Any, recruits: Scalar, *states: Array) -> Scalar:
    (spread, time), (error, (first, second), biology, fecundity, shift) = shared, inputs
    ssb = fecundity @ Cohort(biology, states[0], spread @ states[1]).spawners(time, shift)
    return error.misfit(recruits, expected_recruits(model, first, second, None, ssb))


def _fished(shared: Any, _: None, log_f: Array, last_log_f: Array) -> Scalar:
    (now, before, level, log_determinant), heavy_tails = shared
    return misfit(now @ log_f - before @ last_log_f - level, heavy_tails).sum() + log_determinant


def _began(shared: Any, _: None, log_numbers: Array, log_f: Array) -> Scalar:
    error, walk, means = shared
    numbers = error._replace(level=0.0).misfit(log_numbers, means[: len(log_numbers)])
    return numbers.sum() + _fished(walk, None, log_f, means[len(log_numbers) :])


def _tags(_: None, inputs: tuple[Any, ...], log_numbers: Scalar) -> Scalar:
    tags, survival, precision = inputs
    mean = tags.effort * survival * jnp.exp(-log_numbers)
    return recapture_misfit(tags.recaptures, mean, precision) + tags.log_factorial
