"""The joint density of the states and the data, as terms for the Laplace approximation.

With n = log N on 1 January, f = log F and Z = F + M, for year t and age a:

    recruitment   n[t, 0]  = the recruitment model's mean + error
    survival      n[t, a]  = n[t-1, a-1] - Z[t-1, a-1] + error
    plus group    n[t, A]  = log(survivors of A-1 + survivors of A) + error
    F             f[t]     = f[t-1] + errors that are correlated over ages
    catch         log C    = n + log(F / Z) + log(1 - exp(-Z)) + error
    survey        log I    = log q + n - timing Z + error
    tags          recaptures are negative binomial, with a mean that is proportional to 1 / N

`Joint` says which states each equation reads. The functions below it are the equations. Each gives
minus the log density of one case, such as one year and age, from three kinds of argument: what all
its cases have in common (or None), that case's inputs (or None), and the states that it reads.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from estimators.markov.blocks import States
from estimators.markov.terms import MarkovModel, Term
from estimators.state_space.cohorts import Cohort, CohortBiology, recruits_after, recruits_from
from estimators.state_space.design import Correlated, Data, Design, Positions, Recaptures, Values
from estimators.state_space.effects import Effects, Error
from estimators.state_space.errors import (
    FProcess,
    correlations,
    f_process,
    misfit,
    missing_constant,
    recapture_misfit,
)
from estimators.state_space.parameters import NONE


class Joint(MarkovModel):
    """The joint density of one data set and its states.

    The first year's states have a flat prior, unless the design gives them means.
    """

    design: Design
    data: Data

    def active(self) -> Values:
        """Return the number of states up to the last year with data."""
        return self.data.year_count * self.design.state_count

    def terms(self, parameters: Array) -> dict[str, Term]:
        """Return the terms of the observations, survival, recruitment, F and any tags, by name.

        The terms of catches and indices are named as in `Design.cells`.
        """
        effects = self._effects(parameters)
        terms = self._observation_terms(effects, self.data.is_observed)
        terms |= self._survival_terms(effects)
        terms["recruitment"] = self._recruitment_term(effects)
        terms |= self._f_terms(effects)
        if (tags := self.design.tags) is not None and (seen := self.data.recaptures) is not None:
            shares = jax.nn.sigmoid(effects.vector)
            release = _Release(seen, shares[tags.survival_key], shares[tags.precision_key])
            terms["tags"] = Term(_tags, (self._n_at(tags.year, tags.age),), seen.is_used, release)
        return terms

    def adjustment(self, parameters: Array, states: States) -> Scalar:
        """Return what must be added to make the objective equal SAM's.

        SAM makes each missing observation a random effect, and this model leaves it out. The two
        differ only with heavy tails, or with a variance that follows the prediction. SAM also
        counts the constant of a separable F in the first year.
        """
        design, total = self.design, jnp.zeros(())
        if design.f_correlation == "separable":
            total += np.log(design.f_state_count)
        if (tails := design.columns.heavy_tails) is not None:
            total += jnp.where(self.data.is_missing, missing_constant(tails)[None], 0.0).sum()
        if design.columns.link_key is not None:
            nothing = jnp.zeros_like(self.data.is_observed)
            for term in self._observation_terms(self._effects(parameters), nothing).values():
                total -= term.values(states.ravel()[term.positions()]).sum()
        return total

    def _effects(self, parameters: Array) -> Effects:
        return Effects.of(self.design, parameters, self.data, self.data.counts)

    # Where states lie, when those of all years are laid end to end.

    def _n_at(self, years: Values, ages: Positions) -> Array:
        """Return the positions of log numbers."""
        return jnp.asarray(years * self.design.state_count + ages)

    def _f_at(self, years: Values, ages: Values) -> Array:
        """Return the positions of log F."""
        return self._n_at(years, self.design.age_count + self.design.f_state[ages])

    def _states_at(self, years: Values) -> tuple[Array, Array]:
        """Return the positions of all the log numbers, and of all the F states, of some years."""
        every = self._n_at(years[:, None], np.arange(self.design.state_count)[None])
        return every[:, : self.design.age_count], every[:, self.design.age_count :]

    @property
    def _f_by_age(self) -> Float[Array, "age f_state"]:
        """The matrix that turns F states into log F at age."""
        return jax.nn.one_hot(self.design.f_state, self.design.f_state_count, dtype=float)

    # The observations.

    def _observation_terms(self, effects: Effects, is_observed: Values) -> dict[str, Term]:
        """Return the terms of the catches and indices, for the `[year, column]` cells that count.

        A cell's residual counts where `is_observed`. With a variance link, so does the log sd of a
        missing one.
        """
        design, terms = self.design, {}
        has_sd = is_observed
        if (links := design.columns.link_key) is not None:
            # In SAM, the sd of a missing observation moves the states that it is linked to.
            has_sd = is_observed | (self.data.is_missing & (links != NONE))
        for name, (years, columns) in design.cells.items():
            if name == "correlated" and design.correlated is not None:
                terms[name] = self._correlated_term(effects, design.correlated, is_observed, has_sd)
            elif name == "pooled":
                rows = self._rows(effects, years, columns[:, None], is_observed, has_sd)
                terms[name] = self._all_ages_term(design.pooled_measures, years, rows)
            else:
                ages = design.columns.age[columns]
                observation = _Observation(
                    biology=effects.biology(years, ages),
                    error=effects.observation_error(years, columns),
                    log_value=self.data.logs[years, columns],
                    is_observed=is_observed[years, columns],
                    timing=design.columns.timing[columns],
                )
                density = _catch_at_age if name == "catch" else _index_at_age
                reads = self._n_at(years, ages), self._f_at(years, ages)
                terms[name] = Term(density, reads, has_sd[years, columns], observation)
        return terms

    def _correlated_term(
        self, effects: Effects, correlated: Correlated, is_observed: Values, has_sd: Values
    ) -> Term:
        """Return the term of the series with correlated ages, which has a case for each year."""
        years, series = self.design.cells["correlated"]
        rows = self._rows(effects, years, correlated.columns[series], is_observed, has_sd)
        is_used = correlated.is_used[series]
        rows = rows._replace(is_observed=is_used & rows.is_observed, has_sd=is_used & rows.has_sd)
        whitening = _whitening(correlations(correlated, effects.vector)[series], rows.is_observed)
        rows = rows._replace(whitening=whitening)
        return self._all_ages_term(self.design.correlated_measures, years, rows)

    def _rows(
        self, effects: Effects, years: Values, columns: Values, is_observed: Values, has_sd: Values
    ) -> "_Row":
        """Return the inputs of cases that each cover one series in one year.

        Args:
            columns: As `[case, column]`, the columns of each case's series.
            has_sd: As `[year, column]`, whether an observation's log sd counts in the density.
        """
        design, first = self.design, columns[:, 0]
        cells = tuple(jnp.broadcast_arrays(years[:, None], columns))
        return _Row(
            biology=effects.biology_at_all_ages(years),
            measure=design.columns.measure[first],
            timing=design.columns.timing[first],
            f_shift=design.columns.is_spawning[columns[:, :1]] * design.spawning_shift[years],
            weights=design.columns.weights[cells],
            error=effects.observation_error(*cells),
            log_values=self.data.logs[cells],
            is_observed=is_observed[cells],
            has_sd=has_sd[cells],
        )

    def _all_ages_term(self, measures: tuple[int, ...], years: Values, rows: "_Row") -> Term:
        """Return a term whose cases each read all the states of a year."""
        density = partial(_from_all_ages, measures)
        return Term(
            density, self._states_at(years), jnp.any(rows.has_sd, axis=1), rows, self._f_by_age
        )

    # The processes, from the second year to the last with data.

    def _survival_terms(self, effects: Effects) -> dict[str, Term]:
        """Return the terms of numbers at every age but the first."""
        design, terms = self.design, {}
        later = np.arange(1, design.year_count)

        def term(years: np.ndarray, ages: np.ndarray, *ages_before: np.ndarray) -> Term:
            """Return the term for survival to these ages from one age, or two in a plus group."""
            reads = [self._n_at(years, ages)]
            for age in ages_before:
                reads += [self._n_at(years - 1, age), self._f_at(years - 1, age)]
            biology = [effects.biology(years - 1, age) for age in ages_before]
            inputs = _Ageing(effects.process_error(ages), biology)
            return Term(_survival, tuple(reads), years < self.data.year_count, inputs)

        years, ages = np.meshgrid(later, np.arange(1, design.age_count - design.has_plus_group))
        if ages.size:
            terms["survival"] = term(years.ravel(), ages.ravel(), ages.ravel() - 1)
        if design.has_plus_group:
            oldest = np.full(len(later), design.age_count - 1)
            terms["survival of the plus group"] = term(later, oldest, oldest - 1, oldest)
        return terms

    def _recruitment_term(self, effects: Effects) -> Term:
        """Return the term of numbers at the first age."""
        design, later = self.design, np.arange(1, self.design.year_count)
        has_data, recruits = later < self.data.year_count, self._n_at(later, 0)
        year_class = _YearClass(
            effects.process_error(0 * later), effects.vector[design.recruitment_keys[1:]]
        )
        if not design.uses_ssb:
            density = partial(_recruitment_without_ssb, design.recruitment_model)
            return Term(density, (recruits, self._n_at(later - 1, 0)), has_data, year_class)
        spawned = np.maximum(later - design.lag, 0)
        parents = _Parents(
            year_class,
            effects.biology_at_all_ages(spawned),
            design.fecundity[spawned],
            design.spawning_shift[spawned],
        )
        return Term(
            partial(_recruitment_from_ssb, design.recruitment_model),
            (recruits, *self._states_at(spawned)),
            has_data,
            parents,
            _Spawning(self._f_by_age, design.spawning_time),
        )

    def _f_terms(self, effects: Effects) -> dict[str, Term]:
        """Return the term of F's yearly steps, and that of the first year if it has means."""
        design, later = self.design, np.arange(1, self.design.year_count)
        has_data, process = later < self.data.year_count, f_process(design, effects.vector)
        reads = self._states_at(later)[1], self._states_at(later - 1)[1]
        terms = {"F": Term(_f_step, reads, has_data, None, process)}
        if design.initial_keys is not None:
            start = _Start(effects.process_error(), process, effects.vector[design.initial_keys])
            reads = self._states_at(np.zeros(1, int))
            terms["first year"] = Term(_first_year, reads, has_data[:1], None, start)
        return terms


# The equations of the processes.


class _Ageing(NamedTuple):
    """The error of one age's numbers, and last year's biology of the one or two ages behind it."""

    error: Error
    biology: list[CohortBiology]


def _survival(_: None, ageing: _Ageing, log_numbers: Scalar, *last_year: Scalar) -> Scalar:
    """Return the misfit of one age's log numbers to the survivors of the year before.

    `last_year` has the log numbers and the log F of the age below. For a plus group it then has
    those of the plus group itself.
    """
    expected = Cohort(ageing.biology[0], *last_year[:2]).log_alive()
    if len(ageing.biology) == 2:
        staying = Cohort(ageing.biology[1], *last_year[2:]).log_alive()
        expected = expected + jnp.log(1 + jnp.exp(staying - expected))
    return ageing.error.misfit(log_numbers, expected)


class _YearClass(NamedTuple):
    """The error of one year's log recruits, and the two parameters of their mean."""

    error: Error
    parameters: Values


def _recruitment_without_ssb(
    model: str, _: None, year_class: _YearClass, log_recruits: Scalar, last_log_recruits: Scalar
) -> Scalar:
    """Return the misfit of log recruits to a random walk, a constant or an AR(1) process."""
    level, logit_rho = year_class.parameters
    expected = recruits_after(model, level, logit_rho, last_log_recruits)
    return year_class.error.misfit(log_recruits, expected)


class _Parents(NamedTuple):
    """A year class, and the biology at each age in the year when it was spawned.

    Attributes:
        f_shift: The share of F that comes before spawning, less the time of spawning.
    """

    year_class: _YearClass
    biology: CohortBiology
    fecundity: Values
    f_shift: Values


class _Spawning(NamedTuple):
    """What gives SSB in every year: the F state of each age, and the time of spawning."""

    f_by_age: Array
    time: Values


def _recruitment_from_ssb(
    model: str,
    spawning: _Spawning,
    parents: _Parents,
    log_recruits: Scalar,
    log_numbers: Array,
    f_states: Array,
) -> Scalar:
    """Return the misfit of log recruits to a stock-recruit curve, given their parents' states."""
    cohorts = Cohort(parents.biology, log_numbers, spawning.f_by_age @ f_states)
    ssb = parents.fecundity @ cohorts.spawners(spawning.time, parents.f_shift)
    log_alpha, log_beta = parents.year_class.parameters
    expected = recruits_from(model, log_alpha, log_beta, ssb)
    return parents.year_class.error.misfit(log_recruits, expected)


def _f_step(process: FProcess, _: None, f_states: Array, last_f_states: Values) -> Scalar:
    """Return the misfit of one year's log F to the last year's."""
    errors = process.now @ f_states - process.before @ last_f_states - process.level
    return jnp.sum(misfit(errors, process.heavy_tails)) + process.log_determinant


class _Start(NamedTuple):
    """The errors of numbers and of F, and the estimated means of the first year's states."""

    error: Error
    f_process: FProcess
    means: Values


def _first_year(start: _Start, _: None, log_numbers: Array, f_states: Array) -> Scalar:
    """Return the misfit of the first year's states to their means, with the processes' errors."""
    ages = len(log_numbers)
    of_numbers = start.error._replace(level=0.0).misfit(log_numbers, start.means[:ages])
    return of_numbers.sum() + _f_step(start.f_process, None, f_states, start.means[ages:])


# The equations of the observations.


class _Observation(NamedTuple):
    """One year's catch or index at one age."""

    biology: CohortBiology
    error: Error
    log_value: Values
    is_observed: Values
    timing: Values


def _catch_at_age(_: None, catch: _Observation, log_numbers: Scalar, log_f: Scalar) -> Scalar:
    """Return the misfit of one age's log catch to the catch equation."""
    predicted = Cohort(catch.biology, log_numbers, log_f).log_caught()
    return catch.error.misfit(catch.log_value, predicted, catch.is_observed)


def _index_at_age(_: None, index: _Observation, log_numbers: Scalar, log_f: Scalar) -> Scalar:
    """Return the misfit of one age's log index to the numbers alive at the time of the survey."""
    predicted = Cohort(index.biology, log_numbers, log_f).log_alive(index.timing)
    return index.error.misfit(index.log_value, predicted, index.is_observed)


class _Whitening(NamedTuple):
    """The inverse Cholesky factor of a correlation matrix, and the factor's log determinant."""

    matrix: Array
    log_determinant: Array


def _whitening(correlation: Values, is_observed: Bool[Values, "case age"]) -> _Whitening:
    """Return, for each case, what makes the errors at its observed ages independent."""
    identity = jnp.broadcast_to(jnp.eye(is_observed.shape[1]), correlation.shape)
    both = is_observed[:, :, None] & is_observed[:, None, :]
    root = jnp.linalg.cholesky(jnp.where(both, correlation, identity))
    inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
    return _Whitening(inverse, jnp.log(jnp.sum(root * identity, axis=2)).sum(axis=1))


class _Row(NamedTuple):
    """One year's observations of a series that sums over ages, or whose ages are correlated.

    Attributes:
        measure: Numbers `ALIVE` at the `timing`, numbers `CAUGHT`, or F.
        f_shift: For an index of spawners, the share of F that has passed less the `timing`.
        weights: `[column, age]`, by which the measure is summed over ages.
        has_sd: Whether the log sd counts, which it may for a missing observation.
    """

    biology: CohortBiology
    measure: Values
    timing: Values
    f_shift: Values
    weights: Values
    error: Error
    log_values: Values
    is_observed: Values
    has_sd: Values
    whitening: _Whitening | None = None


def _from_all_ages(
    measures: tuple[int, ...], f_by_age: Array, row: _Row, log_numbers: Array, f_states: Array
) -> Scalar:
    """Return the misfit of one series' log observations in one year, from all that year's states.

    Args:
        measures: Each measure that any row of this term has: `ALIVE`, `CAUGHT` or `FISHING`.
        f_by_age: The matrix that turns F states into log F at age.
    """
    cohorts = Cohort(row.biology, log_numbers, f_by_age @ f_states)
    at_age = cohorts.measured(measures[0], row.timing, row.f_shift)
    for measure in measures[1:]:
        other = cohorts.measured(measure, row.timing, row.f_shift)
        at_age = jnp.where(row.measure == measure, other, at_age)
    mean, log_sd = row.error.around(jnp.log(jnp.where(row.has_sd, row.weights @ at_age, 1.0)))
    errors = jnp.where(row.is_observed, (row.log_values - mean) * jnp.exp(-log_sd), 0.0)
    if row.whitening is not None:
        errors = row.whitening.matrix @ errors
    by_column = jnp.where(row.is_observed, misfit(errors, row.error.heavy_tails), 0.0)
    total = jnp.sum(by_column + jnp.where(row.has_sd, log_sd, 0.0))
    return total if row.whitening is None else row.whitening.log_determinant + total


class _Release(NamedTuple):
    """One row of tags, the share that survive tagging, and the precision of the recaptures."""

    recaptures: Recaptures
    survival: Array
    precision: Array


def _tags(_: None, release: _Release, log_numbers: Scalar) -> Values:
    """Return the misfit of recaptures, whose mean is `released * survival * scanned / N`."""
    tags = release.recaptures
    mean = tags.effort * release.survival * jnp.exp(-log_numbers)
    return recapture_misfit(tags.number, mean, release.precision) + tags.log_factorial
