"""The curvature that the data give to each year's variables.

Every kind of data is compared with sums over cells of the fish that a fleet meets or a survey
sees. Its likelihood is differentiated only in those sums, which are far fewer than the variables.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.catch_at_age.discards import discard_age_terms, discard_total_terms
from estimators.catch_at_age.laplace.cohorts import Cohorts, Fish
from estimators.catch_at_age.laplace.riccati import Products, Rows
from estimators.catch_at_age.layout import Estimates
from estimators.likelihoods import Terms, outside_f_penalty, total_of
from estimators.stacked_series import StackedAges, stack
from operating_models import DiscardAges, Discards, OutsideF, Stock, Year
from operating_models.engine.small_matrices import transposed_times
from operating_models.gears import Period
from operating_models.observation.discards import discard_units
from operating_models.observation.missing_catch import MissingCatch
from operating_models.observation.outside_f import directed_f_by_year
from operating_models.schedule import Schedule

if TYPE_CHECKING:
    from estimators.catch_at_age.objective import CatchAtAgeObjective

Expected = Float[Array, "year source column"]
_NEW_YEAR = Period(0.0)


class Seen(NamedTuple):
    """The fish that each fleet meets and those of each survey period. Or weights on them."""

    met: Float[Array, "year fleet cell"]
    surveyed: Float[Array, "period year cell"]

    @classmethod
    def of(cls, fish: Fish, fishing: Float[Array, "year fleet"]) -> Seen:
        """Return them, or one of their derivatives, from the same of the `fish`."""
        return cls(fishing[:, :, None] * fish.mean[:, None], fish.surveyed)


class Sums(NamedTuple):
    """Some sums over years that the objective depends on, and its curvature in each.

    Attributes:
        slopes: Those of each sum, in as many of the last years as add to it.
    """

    slopes: Rows
    curvature: Float[Array, " row"]


class Sample(NamedTuple):
    """One kind of data, in as many of the last years as it has. Fleets come before surveys.

    Attributes:
        terms: Its likelihood, given the sums that it expects. Each year and source must be apart.
        worth: What one fish of each cell adds.
        columns: Has a 1 for the cells that each of a source's sums includes.
        fleets: The position among the stock's fleets of each source that is one.
        periods: For each of the other sources, the position of its survey period.
    """

    terms: Callable[[Expected], Terms]
    worth: Float[Array, "year source cell"]
    columns: Float[np.ndarray, "#source column cell"]
    fleets: Sequence[int]
    periods: Sequence[int] = ()

    def by_cell(self, seen: Seen) -> Float[Array, "year source column cell"]:
        """Return what each cell adds to each sum."""
        years = slice(-len(self.worth), None)
        parts = [seen.met[years, fleet, None] for fleet in self.fleets]
        if self.periods:
            parts.append(jnp.swapaxes(seen.surveyed[np.array(self.periods), years], 0, 1))
        return (self.worth * jnp.hstack(parts))[:, :, None] * self.columns[None]

    def expected(self, seen: Seen) -> Expected:
        return self.by_cell(seen).sum(axis=-1)

    def rows(self, cohorts: Cohorts, expected: Expected) -> Rows:
        """Return the gradients of the `expected` sums, with a row for each source and column."""
        years, sources, columns = expected.shape
        by_n, by_f = (
            self.by_cell(Seen.of(order, cohorts.fishing)).reshape(years, sources * columns, -1)
            for order in (cohorts.fish.by_n, cohorts.fish.by_f)
        )
        is_fleet = np.zeros((1, sources, 1, cohorts.fishing.shape[1]))
        is_fleet[0, range(len(self.fleets)), 0, self.fleets] = 1
        by_log_f = (expected[..., None] * is_fleet).reshape(years, sources * columns, -1)
        return cohorts.rows(by_n, by_f, by_log_f)


class Evidence(NamedTuple):
    """What some terms of the objective add to its derivatives.

    Attributes:
        gradient: Theirs in the fish that are seen.
        rows: The gradients of the quantities that the terms read.
        hessians: Those of the terms, in each source's quantities.
        sums: Any that tie the years together.
    """

    gradient: Seen
    rows: Float[Array, "year source column variable"]
    hessians: Float[Array, "year source column column"]
    sums: Sums | None = None

    def products(self) -> Products:
        """Return the curvature that does not come from that of the fish, in a year or in all."""
        weighted = transposed_times(self.hessians, self.rows)
        shape = *self.rows.shape[:-3], -1, self.rows.shape[-1]
        return Products(self.rows.reshape(shape), weighted.reshape(shape))

    def blocks(self) -> Float[Array, "year variable variable"]:
        """Return the same as whole matrices. A loop keeps XLA from merging it with other work."""

        def in_year(year: tuple[Array, Array]) -> Array:
            return transposed_times(*Evidence(self.gradient, *year).products())

        return jax.lax.map(in_year, (self.rows, self.hessians))


def survey_periods(stock: Stock) -> list[Period]:
    """Return 1 January, and then each other period that has a survey."""
    return list(dict.fromkeys([_NEW_YEAR, *(survey.period for survey in stock.surveys)]))


def count_of_sums(objective: CatchAtAgeObjective) -> int:
    """Return how many sums over years the data need: see `_of_indices` and `_of_outside_f`."""
    data = objective.observations
    return len(data.indices) - len(objective.estimator.catchability) + (data.outside_f is not None)


def evidence_of(
    objective: CatchAtAgeObjective, estimates: Estimates, schedule: Schedule, cohorts: Cohorts
) -> list[Evidence]:
    """Return what each kind of data adds to the derivatives. The catches come first."""
    stock, data = estimates.model.applied_to(objective.estimator.stock), objective.observations
    fleets, every_cell = range(len(stock.fleets)), np.ones((1, 1, len(cohorts.ageing)))
    caught, catch_value = schedule.caught, schedule.catch_value
    if (missing := data.of_kind(MissingCatch)) is not None:
        is_missing = missing.is_missing(stock)[:, None, None]
        caught, catch_value = (jnp.where(is_missing, 0.0, part) for part in (caught, catch_value))

    def catch_terms(expected: Expected) -> Terms:
        return {("catch",): objective.catch_term(expected[..., 0])[None]}

    samples = [Sample(catch_terms, _flat(catch_value), every_cell, fleets)]
    for ages, terms in (
        (objective.logistic_ages, objective.logistic_terms),
        (objective.counted_ages, objective.counted_terms),
    ):
        if ages is not None:
            samples.append(_of_ages(stock, ages, functools.partial(terms, estimates), caught))
    if (totals := data.of_kind(Discards)) is not None:
        counted = totals.in_cells(stock, totals.is_counted)[:, :, None].astype(float)
        worth = _flat(schedule.dead_discarded * discard_units(stock) * counted)

        def total_terms(expected: Expected) -> Terms:
            return discard_total_terms(totals, expected[totals.cells(stock)][:, 0])

        samples.append(Sample(total_terms, worth, every_cell, fleets))
    if (aged := data.of_kind(DiscardAges)) is not None:

        def age_terms(expected: Expected) -> Terms:
            fished = objective.layout.fished
            return discard_age_terms(stock, aged, expected[aged.cells(stock)], fished)

        samples.append(Sample(age_terms, _flat(schedule.dead_discarded), _by_age(stock), fleets))

    evidence = [_of_sample(sample, cohorts) for sample in samples]
    if objective.indices is not None:
        evidence.append(_of_indices(objective, estimates, stock, cohorts))
    if data.outside_f is not None:
        evidence.append(_of_outside_f(stock, data.outside_f, cohorts))
    return evidence


def _of_ages(
    stock: Stock, ages: StackedAges, terms: Callable[[Array], Terms], caught: Array
) -> Sample:
    """Return the sample of some age compositions, given the share that each fleet has `caught`."""
    fleets = [stock.fleet_names.index(name) for name in ages.sources if name in stock.fleet_names]
    surveys = [
        stock.surveys[stock.survey_names.index(name)] for name in ages.sources[len(fleets) :]
    ]
    worth = stack([caught[:, fleet] for fleet in fleets] + [gear.selectivity for gear in surveys])
    columns = np.repeat(_by_age(stock), len(ages.sources), axis=0)
    for source, column in ages.pooled:
        columns[source, column] = columns[source, column:].sum(axis=0)
    return Sample(
        lambda expected: terms(jnp.swapaxes(expected, 0, 1)),
        _flat(jnp.swapaxes(worth, 0, 1)[-len(ages.years) :]),
        columns,
        fleets,
        [survey_periods(stock).index(gear.period) for gear in surveys],
    )


def _of_sample(sample: Sample, cohorts: Cohorts) -> Evidence:
    """Differentiate a sample's terms. One direction moves a column in every year and source."""
    expected, pull_back = jax.vjp(sample.expected, Seen.of(cohorts.fish.value, cohorts.fishing))
    gradient, change = jax.linearize(jax.grad(lambda at: total_of(sample.terms(at))), expected)
    columns = expected.shape[-1]
    directions = jnp.broadcast_to(jnp.eye(columns)[:, None, None], (columns, *expected.shape))
    hessians = jax.vmap(change, out_axes=2)(directions)
    rows = sample.rows(cohorts, expected).reshape(*expected.shape, -1)
    return Evidence(pull_back(gradient)[0], rows, hessians)


def _of_indices(
    objective: CatchAtAgeObjective, estimates: Estimates, stock: Stock, cohorts: Cohorts
) -> Evidence:
    """Differentiate the indices' terms, which are sums of weighted squares of log residuals.

    A relative index is compared with its weighted mean residual, which ties its years together.
    """
    indices, periods = objective.weighted_indices(estimates), survey_periods(stock)
    sample = Sample(
        lambda expected: objective.index_terms(estimates, expected[..., 0].T),
        _flat(indices.worth(stock)),
        np.ones((1, 1, len(cohorts.ageing))),
        fleets=(),
        periods=[periods.index(gear.period) for gear in indices.gears(stock)],
    )
    expected, pull_back = jax.vjp(sample.expected, Seen.of(cohorts.fish.value, cohorts.fishing))
    gradient = jax.grad(lambda at: total_of(sample.terms(at)))(expected)
    sds = jnp.where(np.array(indices.has_sd), 1.0, objective.index_sds(estimates))
    weights = (indices.precision / sds[:, None] ** 2).T[:, :, None]
    of_logs = sample.rows(cohorts, expected) / jnp.where(weights > 0, expected, 1.0)
    # The log's own curvature takes away the terms' gradient in it.
    hessians = (weights - gradient * expected)[..., None]

    relative = np.flatnonzero(~indices.is_among(estimates.catchability))
    total = weights.sum(axis=(0, 2))[relative]
    sums = Sums((weights * of_logs)[:, relative], -1 / jnp.where(total > 0, total, 1.0))
    return Evidence(pull_back(gradient)[0], of_logs[:, :, None], hessians, sums)


def _of_outside_f(stock: Stock, outside: OutsideF, cohorts: Cohorts) -> Evidence:
    """Differentiate the penalty on mean F at one age, which weights groups by their numbers."""
    (years, fleets, cells), shape = cohorts.f_by_cell.shape, (len(stock.groups), len(stock.ages))
    by_group = np.eye(cells).reshape(*shape, cells)[:, stock.ages.index(outside.age)]

    def mean_f(moves: Array) -> Array:
        """Return it after each year's change in each log F, and then in each group's numbers."""
        numbers = cohorts.fish.value.surveyed[0] + moves[:, fleets:] @ by_group
        f_by_cell = cohorts.f_by_cell * jnp.exp(moves[:, :fleets, None])
        record = Year.of_numbers(numbers.reshape(-1, *shape), f_by_cell.reshape(-1, fleets, *shape))
        return directed_f_by_year(stock, record, outside.age, outside.years).mean()

    moved = np.broadcast_to(np.eye(fleets + shape[0]), (years, *[fleets + shape[0]] * 2))
    unmoved, by_n = jnp.zeros(moved.shape[:2]), jnp.asarray(moved[..., fleets:] @ by_group)
    (value, slopes), change = jax.linearize(jax.value_and_grad(mean_f), unmoved)
    hessians = jax.vmap(change, 1, (0, 1))(moved)[1]
    weight, bend = jax.value_and_grad(jax.grad(functools.partial(outside_f_penalty, outside)))(
        value
    )

    rows = cohorts.rows(by_n, 0 * by_n, jnp.asarray(moved[..., :fleets]))
    seen = jax.tree.map(jnp.zeros_like, Seen.of(cohorts.fish.value, cohorts.fishing))
    on_numbers = seen.surveyed.at[0].set(weight * slopes[:, fleets:] @ by_group)
    return Evidence(
        seen._replace(surveyed=on_numbers),
        rows[:, None],
        weight * hessians[:, None],
        Sums(transposed_times(slopes[:, :, None], rows), bend[None]),
    )


def _by_age(stock: Stock) -> Float[np.ndarray, "1 age cell"]:
    """Return the `columns` that add up the groups at each age."""
    return np.tile(np.eye(len(stock.ages)), len(stock.groups))[None]


def _flat(values: Float[Array, "year source group age"]) -> Float[Array, "year source cell"]:
    return values.reshape(*values.shape[:2], -1)
