"""A real stock with its recorded data, and with any operating model fitted to them."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.table_records import records_of
from operating_models.checks import InputError
from operating_models.dynamics.interface import OperatingModel
from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.history import History, simulate
from operating_models.labels import Axes, by_labels
from operating_models.observation.ages import AgeComposition
from operating_models.observation.index import Index
from operating_models.observation.observations import Observations
from operating_models.stock import Stock


@dataclass(frozen=True)
class SamplingErrors:
    """What an assessment found of the errors that the data do not state, by fleet or survey.

    Attributes:
        catch_sd: The sd of log catch.
        index_sd: The sd of each log index.
        ages_variance: The variance of ages that were fitted as multivariate logistic.
        ages_dispersion: The dispersion of Dirichlet-multinomial ages, which lowers sample sizes.
        catchability: The q of indices that were fitted as absolute abundance.
        ages_sd: The sd at each age, for fleets whose catches at age were fitted as lognormal.
        extra_sd: An sd beyond the one that an index states. The variances add.
        powers: The power of abundance to which an index is proportional, where that is not 1.
        catchability_by_year: Multipliers on an index's q in each of the stock's years.
        catchability_walk: The sd of the yearly steps in log q, as it goes on after those years.
        index_correlations: For each survey that has an index at each age, the correlation matrix
            of their errors. Its rows go by the names of those indices, such as "spring age 2", and
            its columns are in the same order.
        ages_correlations: The correlation matrix of errors among ages, where they are correlated.
        catch_multipliers: By year, the true catch at each age over that recorded.
    """

    catch_sd: float = 0.0
    index_sd: dict[str, float] = field(default_factory=dict)
    ages_variance: dict[str, float] = field(default_factory=dict)
    ages_dispersion: dict[str, float] = field(default_factory=dict)
    catchability: dict[str, float] = field(default_factory=dict)
    ages_sd: dict[str, list[float]] = field(default_factory=dict)
    extra_sd: dict[str, float] = field(default_factory=dict)
    powers: dict[str, float] = field(default_factory=dict)
    catchability_by_year: dict[str, list[float]] = field(default_factory=dict)
    catchability_walk: dict[str, float] = field(default_factory=dict)
    index_correlations: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    ages_correlations: dict[str, list[list[float]]] = field(default_factory=dict)
    catch_multipliers: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Conditioned:
    """An operating model, with the history that an assessment estimated for it.

    Attributes:
        fishing_mortality: `[year, fleet]`.
        recruitment_multipliers: `[year]`, on the model's stock-recruit curve.
        recruitment_sd: The sd of log deviations, as that assessment assumed or estimated it.
        bias_correction: The curve is the mean of recruitment. Otherwise it is the median.
        autocorrelation: The correlation of successive log deviations.
        averaged_selectivity: The future has the mean F at age of the last three years.
        unreliable_years: How many of the last recruitments give way to the curve's in a projection.
        survival_sd: The sd of log errors in survival to each age but the first, if it has any.
        errors: The errors of observation. None if no assessment by jaxmse estimated them.
        cautions: Sentences about the assessment, for every report to repeat.
        alarms: Reasons not to trust the assessment.
        curve_cautions: Those of the `cautions` that lapse if the stock-recruit curve is replaced.
        reference: The name of the reference point by which the assessment judged status.
        has_level: Whether the data determine the stock's unfished size, and so that at any target.
        future: What the assessment assumes of the years after its data.
    """

    model: OperatingModel
    fishing_mortality: np.ndarray
    recruitment_multipliers: np.ndarray
    recruitment_sd: float
    bias_correction: bool = True
    autocorrelation: float = 0.0
    averaged_selectivity: bool = False
    unreliable_years: int = 0
    errors: SamplingErrors | None = None
    cautions: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()
    survival_sd: tuple[float, ...] = ()
    reference: str | None = None
    has_level: bool = True
    future: StatedFuture = field(default_factory=StatedFuture)
    curve_cautions: tuple[str, ...] = ()

    @property
    def variation(self) -> RecruitmentVariation:
        """How future recruitment is to vary."""
        return RecruitmentVariation(self.recruitment_sd, self.autocorrelation, self.bias_correction)


@dataclass(frozen=True)
class StockData:
    """A stock as read from files.

    Attributes:
        catch: Recorded catches, with a row for each year and a column for each fleet.
        indices: Recorded indices, of the surveys that have any.
        notes: Source and caveats, which reports repeat.
        files: Every file that was read, the main one first.
        catch_sd: `[year, fleet]` log-scale standard deviations of the catches, if known.
        assessment: Settings for fitting it, with the keys of `[assessment]` in `stock.toml`.
        conditioned: The result of an assessment, if the files hold one.
        warnings: What the files hold that is left out or changed.
        format: The kind of files.
        tables: Any further tables, such as discards and tags, by their names in `further_tables`.
        measures: By survey, what its index measures where that is not abundance, such as "mean-f".
        unsupported: Settings in the files that a catch-at-age fit cannot follow, so refuses.
    """

    stock: Stock
    catch: pd.DataFrame
    indices: tuple[Index, ...]
    notes: str
    files: tuple[Path, ...]
    compositions: tuple[AgeComposition, ...] = ()
    catch_sd: np.ndarray | None = None
    assessment: dict[str, Any] = field(default_factory=dict)
    conditioned: Conditioned | None = None
    warnings: tuple[str, ...] = ()
    format: str = "stock folder"
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    measures: dict[str, str] = field(default_factory=dict)
    unsupported: tuple[str, ...] = ()

    @property
    def observations(self) -> Observations:
        """The recorded data, ready to fit."""
        axes: Axes = {"year": self.stock.years, "fleet": self.stock.fleet_names}
        catch = by_labels("catch", self.catch, axes)
        records = records_of(self.stock, self.tables)
        return Observations(catch, self.indices, self.compositions, None, self.catch_sd, records)

    def until(self, last_year: int) -> "StockData":
        """Return the stock and its data up to `last_year`, without any operating model."""
        stock = self.stock.between(self.stock.years[: self.stock.year_position(last_year) + 1])
        earlier = self.observations.cut_after(self.stock, last_year)
        tables = dict(self.tables)  # their rows of other years are passed over when they are read
        if (tags := tables.get("tags")) is not None:
            tables["tags"] = tags[tags.RecaptureY <= last_year]
        return replace(
            self,
            stock=stock,
            tables=tables,
            catch=self.catch.loc[:last_year],
            indices=earlier.indices,
            compositions=earlier.compositions,
            catch_sd=None if earlier.catch_sd is None else np.asarray(earlier.catch_sd),
            conditioned=None,
        )

    def history(self) -> History:
        """Return the history of the conditioned model, run with its own F and recruitment."""
        if (known := self.conditioned) is None:
            raise InputError(f"{self.stock.name} has no operating model: fit it first")
        return simulate(
            self.stock,
            known.model,
            fishing_mortality=known.fishing_mortality,
            recruitment_multipliers=known.recruitment_multipliers,
            future_recruitment=known.variation,
        )
