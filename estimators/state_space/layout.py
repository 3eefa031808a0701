"""How one estimator's options apply to data with certain series: years, columns and parameters."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from estimators.optimisers.interface import Box
from estimators.roles import Role
from estimators.state_space.columns import recaptures_of
from estimators.state_space.configuration import design_of
from estimators.state_space.counts import counted
from estimators.state_space.design import Data
from estimators.state_space.options import StateSpaceOptions
from estimators.state_space.parameters import Parameters
from estimators.state_space.series import Deaths, series_of, with_columns
from operating_models import InputError, Monitoring, Observations, Stock, Tags
from operating_models.checks import position_of
from operating_models.observation.missing_catch import MissingCatch

ByParameter = Float[np.ndarray, "replicate parameter"]


def first_aged_year(stock: Stock, data: Observations | Monitoring) -> int:
    """Return the first year in which every fleet that had started to fish has age samples."""
    starts = {fleet.name: fleet.first_year or stock.years[0] for fleet in stock.fleets}
    aged = {ages.source: ages.years[0] for ages in data.compositions if ages.source in starts}
    late = [year for name, year in aged.items() if year > starts[name]]
    return max(late, default=min(aged.values()))


class StateSpaceLayout:
    """The series, the parameters and the design of a model.

    Args:
        weights: The `year`, `series`, `age` and `weight` of any observations that have one.

    Attributes:
        whole_stock: The estimator's stock, over all its years.
        stock: The stock over the modelled years, which by default start with the first catch at
            age.
        rows: Where the modelled years lie among those of the whole stock.
        names: The name of each parameter.
        held: The value of each parameter that the options fix, on its scale of estimation, and NaN
            for the others.
    """

    def __init__(
        self,
        whole_stock: Stock,
        options: StateSpaceOptions,
        weights: pd.DataFrame | None,
        data: Observations | Monitoring,
    ) -> None:
        self.whole_stock, self.options, self.parameters = whole_stock, options, Parameters()
        self.series, years = series_of(whole_stock, options, data), whole_stock.years
        first = options.first_year
        if first is None:
            first = first_aged_year(whole_stock, data)
        if first not in years[:-2]:
            raise InputError(f"a state-space model needs three years, but would start in {first}")
        self.rows = slice(years.index(first), None)
        self.stock = whole_stock.between(years[self.rows]) if self.rows.start else whole_stock
        self.design = design_of(self.stock, options, self.series, weights, data, self.parameters)
        self.names = self.parameters.names()
        self.held = np.full(len(self.names), np.nan)
        for name, value in options.fixed.items():
            key = position_of("parameter in fixed:", name, self.names)
            if self.parameters.kinds[key] == "Md":
                raise InputError(f"fixed.{name}: use density_dependence.{name[2:]}.fixed")
            self.held[key] = self.parameters.estimated(key, value)

    @property
    def roles(self) -> tuple[Role, ...]:
        """The role of each parameter. Md cannot be negative, and the others can have any sign."""
        return tuple(
            Role.NON_NEGATIVE if kind == "Md" else Role.REAL for kind in self.parameters.kinds
        )

    @property
    def labels(self) -> list[tuple[str, int | None]]:
        """The series and the age of each column."""
        return [(series.name, age) for series in self.series for age in series.column_ages]

    def data(self, observations: Observations, deaths: Deaths) -> Data:
        """Return a batch of data sets over the modelled years, given their `deaths_by_fleet`."""
        design, added_fish = self.design, self.options.added_fish
        in_all_years = counted(self.whole_stock, self.series, observations, deaths, added_fish)
        logs, counts = jax.tree.map(lambda table: table[:, self.rows], in_all_years)
        # A catch at an age without an F cannot be predicted, and is left out.
        is_used = np.append(design.is_landed, np.ones(logs.shape[2] - design.age_count, bool))
        is_observed = ~np.isnan(logs) & is_used
        logs = np.where(is_observed, logs, 0.0)
        last = np.where(is_observed.any(axis=2), np.arange(design.year_count), 0).max(axis=1)
        recaptures = None
        if design.tags is not None and (tags := observations.of_kind(Tags)) is not None:
            recaptures = recaptures_of(tags)
            last = np.maximum(last, np.where(recaptures.is_used, design.tags.year, 0).max(axis=1))
        caught = np.where(is_observed, np.exp(logs), 0.0)[..., : design.age_count].sum(axis=2)
        total_catch = np.where(caught.any(axis=1), caught.sum(axis=1), 1.0)
        is_closed = np.asarray(observations.is_reported & (observations.catch == 0).all(axis=-1))
        if (missing := observations.of_kind(MissingCatch)) is not None:
            is_closed = is_closed & ~missing.is_missing(self.whole_stock).any(axis=-1)
        return Data(
            logs=logs,
            is_observed=is_observed,
            is_missing=self._is_within_series(is_observed, last) & ~is_observed & is_used,
            year_count=last + 1,
            strength_unit=(caught > 0).sum(axis=1) / total_catch / 3,  # 1 / (3 mean catches)
            is_open=1.0 - is_closed[:, self.rows],
            counts=counts,
            recaptures=recaptures,
        )

    def _is_within_series(
        self, is_observed: Bool[np.ndarray, "replicate year column"], last: np.ndarray
    ) -> Bool[np.ndarray, "replicate year column"]:
        """Return which cells lie between the first and last years in which their series has data.

        A series' `empty_years` count as years with data, up to `last`: the position of each data
        set's last year with any data.
        """
        is_within = np.empty_like(is_observed)
        is_modelled = np.arange(self.design.year_count) <= last[:, None]
        for series, columns in with_columns(self.series):
            has_row = is_observed[..., columns].any(axis=2)
            has_row |= np.isin(self.stock.years, series.options.empty_years) & is_modelled
            has_started = np.maximum.accumulate(has_row, axis=1)
            has_more = np.maximum.accumulate(has_row[:, ::-1], axis=1)[:, ::-1]
            is_within[..., columns] = (has_started & has_more)[..., None]
        return is_within

    def uses(self, data: Data) -> ByParameter:
        """Return, for a batch, how many observations or yearly steps each parameter acts on."""
        design, columns, seen = self.design, self.design.columns, data.is_observed
        width = len(self.names) + 1  # the last place takes the key `NONE`
        uses = np.zeros((len(seen), width))

        def add(keys: np.ndarray | None, amounts: np.ndarray) -> None:
            """Add each amount to the uses of the parameter that has its key, in each data set."""
            if keys is not None:
                keys, amounts = np.broadcast_arrays(keys % width, amounts)
                places = keys.reshape(len(seen), -1) + width * np.arange(len(seen))[:, None]
                uses.ravel()[:] += np.bincount(places.ravel(), amounts.ravel(), uses.size)

        for name in ("level_key", "sd_key", "power_key", "extra_key", "link_key"):
            add(getattr(columns, name), seen)
        years = data.year_count[:, None].astype(float)
        for keys in (design.process_keys, design.f_keys, design.strength_keys):
            add(keys, years)
        if design.f_correlation in ("equal", "ar1"):
            # The correlation acts between neighbouring F states. One pair is counted above.
            add(design.f_keys[-1:], years * (design.f_state_count - 2))
        add(design.initial_keys, np.ones_like(years))
        has_data = np.arange(1, design.year_count) < data.year_count[:, None]
        add(design.recruitment_keys[1:], has_data[:, :, None])
        if (correlated := design.correlated) is not None:
            by_age = (seen[..., correlated.columns] & correlated.is_used).sum(axis=1)
            add(correlated.distance_keys, by_age.max(axis=2, keepdims=True))
            add(correlated.loading_keys, np.minimum(by_age[..., None], by_age[..., None, :]))
        if (tags := design.tags) is not None and data.recaptures is not None:
            for keys in (tags.survival_key, tags.precision_key):
                add(keys, np.ones_like(years) * data.recaptures.is_used)
        return uses[:, :-1]

    def box(self, data: Data, vectors: ByParameter, uses: ByParameter) -> Box:
        """Return the bounds of each data set's parameters. A fixed one has equal bounds.

        A parameter that no data inform, and so has no `uses`, is fixed at its start in `vectors`.
        """
        ones = np.ones_like(vectors)
        lower, upper, step = (
            ones * self.parameters.column(field) for field in ("lower", "upper", "step")
        )
        held = ones * self.held
        for age, treatment in self.options.density_dependence.items():
            key = self.names.index(f"Md{age}")
            limits = treatment.lower, treatment.upper, treatment.fixed
            for table, value in zip((lower, upper, held), limits, strict=True):
                if value is not None:
                    table[:, key] = max(value, 0.0) / data.strength_unit
        held = np.where(np.isnan(held) & (uses == 0), np.clip(vectors, lower, upper), held)
        lower, upper = (np.where(np.isnan(held), bound, held) for bound in (lower, upper))
        return Box(lower, upper, step, vectors, np.inf * ones)  # type: ignore[arg-type]
