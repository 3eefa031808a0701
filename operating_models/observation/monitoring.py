"""Observation error: from a true history to all the data that would have been collected."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from operating_models.checks import (
    InputError,
    checked_number,
    is_traced,
    position_of,
    require_unique,
)
from operating_models.dynamics.interface import Year
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import normals_by_process
from operating_models.observation.ages import AgeSampling, composition_window
from operating_models.observation.error_patterns import IndexCorrelation
from operating_models.observation.index import IndexSampling, survey_weights
from operating_models.observation.observations import Observations
from operating_models.observation.outside_f import OutsideFSampling, outside_f_window
from operating_models.observation.records import RecordSampling
from operating_models.observation.sampling import Sampling
from operating_models.stock import Stock


class Monitoring(eqx.Module):
    """All the data collected on a stock. Catches have lognormal error of log-scale `catch_sd`.

    Args:
        correlations: Of the log errors of some indices within a year. Others are independent.
        records: The sampling of every other kind of data, such as `DiscardSampling`.
    """

    indices: tuple[IndexSampling, ...]
    compositions: tuple[AgeSampling, ...]
    catch_sd: Scalar
    outside_f: OutsideFSampling | None
    correlations: tuple[IndexCorrelation, ...]
    records: tuple[RecordSampling, ...]

    def __init__(
        self,
        indices: Sequence[IndexSampling] = (),
        compositions: Sequence[AgeSampling] = (),
        catch_sd: ArrayLike = 0.0,
        outside_f: OutsideFSampling | None = None,
        correlations: Sequence[IndexCorrelation] = (),
        records: Sequence[RecordSampling] = (),
    ) -> None:
        self.indices, self.compositions = tuple(indices), tuple(compositions)
        self.outside_f, self.correlations = outside_f, tuple(correlations)
        self.records = tuple(records)
        self.catch_sd = checked_number("catch_sd", catch_sd, at_least=0)
        surveys = [index.survey for index in self.indices]
        correlated = [survey for group in correlations for survey in group.surveys]
        require_unique("correlated index", correlated)
        for survey in correlated:
            position_of("index", survey, surveys)
        require_unique("index", surveys)
        require_unique("age composition", [ages.source for ages in self.compositions])
        require_unique("series", [f"{series.label} of {series.source}" for series in self.records])

    @property
    def named_series(self) -> dict[str, Sampling]:
        """Every series that has a calendar, by what messages call it."""
        named: dict[str, Sampling] = {f"index {index.survey!r}": index for index in self.indices}
        named |= {f"the ages of {ages.source!r}": ages for ages in self.compositions}
        return named | {f"the {other.label} of {other.source!r}": other for other in self.records}

    def check(self, stock: Stock) -> None:
        """Refuse names, years or ages that `stock` does not have."""
        for index in self.indices:
            weights = survey_weights(stock, index.survey, index.years)
            if not is_traced(weights) and not np.any(weights):
                raise InputError(f"index {index.survey!r}: the survey selects no fish")
        for ages in self.compositions:
            composition_window(stock, ages.source, ages.years, ages.ages)
            if ages.sd is not None and ages.source not in stock.fleet_names:
                raise InputError(
                    f"ages of {ages.source!r}: sd is for a fleet. Give a survey variance"
                )
        if self.outside_f is not None:
            outside_f_window(stock, self.outside_f.age, self.outside_f.years)
        for sampling in self.records:
            sampling.check(stock)

    def observe(
        self,
        stock: Stock,
        history: Year,
        key: PRNGKeyArray,
        keys: Mapping[str, PRNGKeyArray] | None = None,
    ) -> Observations:
        """Return one data set from `history`. Map over keys for several.

        Args:
            keys: Other random keys for some kinds of records, by their `label`, such as "lengths".
        """
        catches = {f"catch {name}": stock.years for name in stock.fleet_names}
        normals = self._normals(key, catches)
        errors = jnp.exp(self.catch_sd * jnp.stack([normals[name] for name in catches], axis=1))
        for ages in self.compositions:
            if ages.sd is not None:
                fleet = stock.fleet_names.index(ages.source)
                errors = errors.at[:, fleet].multiply(ages.total_errors(stock, history, key))
        indices = [
            index.with_errors(
                stock, history, index.errors_from(normals[f"index {index.survey}"], key)
            )
            for index in self.indices
        ]
        return Observations(
            history.catch * errors,
            indices,
            [ages.draw(stock, history, key) for ages in self.compositions],
            None if self.outside_f is None else self.outside_f.draw(stock, history, key),
            records=[
                sampling.draw(stock, history, (keys or {}).get(sampling.label, key))
                for sampling in self.records
            ],
        )

    def index_errors(self, key: PRNGKeyArray) -> dict[str, Float[Array, " year"]]:
        """Return, by survey, each year's value over what that survey sees, as in `observe`."""
        normals = self._normals(key, {}) if self.indices else {}
        return {
            index.survey: index.errors_from(normals[f"index {index.survey}"], key)
            for index in self.indices
        }

    def patterned_like(self, assessed: "Monitoring") -> "Monitoring":
        """Return this monitoring with the patterns of error that a fit found in the same series.

        Those are the correlations among indices and among ages, the powers of indices, and yearly
        biases. An index keeps any that it already has.

        Args:
            assessed: The monitoring of the fitted stock.
        """
        surveys = {index.survey: index for index in assessed.indices}
        indices = [
            with_fields(index, power=like.power, bias=like.bias)
            if (like := surveys.get(index.survey)) and index.power == 1 and index.bias is None
            else index
            for index in self.indices
        ]
        samples = {
            (ages.source, ages.ages, ages.sd is None): ages for ages in assessed.compositions
        }
        compositions = [
            with_fields(ages, root=alike.root, bias=alike.bias)
            if (alike := samples.get((ages.source, ages.ages, ages.sd is None)))
            else ages
            for ages in self.compositions
        ]
        correlated = {survey for group in self.correlations for survey in group.surveys}
        independent = {index.survey for index in indices} - correlated
        added = [
            group.among(kept)
            for group in assessed.correlations
            if len(kept := [survey for survey in group.surveys if survey in independent]) > 1
        ]
        return with_fields(
            self,
            indices=tuple(indices),
            compositions=tuple(compositions),
            correlations=(*self.correlations, *added),
        )

    def until(self, last_year: int) -> "Monitoring":
        """Return it with every series cut at that year. A closed loop goes on with them."""
        return self._with_each(lambda series: series.until(last_year))

    def continued(self, years: range) -> "Monitoring":
        """Return it with each continuing series extended through the projected `years`."""
        return self._with_each(lambda series: series.continued(years))

    def _with_each(self, change: Callable[[Sampling], Sampling]) -> "Monitoring":
        return with_fields(
            self,
            indices=tuple(map(change, self.indices)),
            compositions=tuple(map(change, self.compositions)),
            records=tuple(map(change, self.records)),
        )

    def _normals(self, key: PRNGKeyArray, others: dict[str, range]) -> dict[str, Array]:
        """Return standard normal values by year, under "index NAME" for each index.

        `others` adds more series, each with its name and years. Correlated indices are drawn over
        all the years that any of them has, mixed, and then cut.
        """
        spans = {f"index {index.survey}": index.years for index in self.indices}
        groups = [[f"index {survey}" for survey in group.surveys] for group in self.correlations]
        widened: dict[str, range] = {}
        for names in groups:
            start, stop = min(spans[n].start for n in names), max(spans[n].stop for n in names)
            widened |= dict.fromkeys(names, range(start, stop))
        normals = normals_by_process(key, others | spans | widened)
        for names, correlation in zip(groups, self.correlations, strict=True):
            mixed = correlation.root @ jnp.stack([normals[name] for name in names])
            for name, row in zip(names, mixed, strict=True):
                normals[name] = row[spans[name].start - widened[name].start :][: len(spans[name])]
        return normals
