"""A worker's tasks: one row's quantities and projections, or its stochastic SRA.

A row is one run of the stock reduction analysis (SRA) in a table of McAllister (2005). A `printed`
fit has R0 fixed at the value in that table, and a `free` fit estimates it. SSB is counted in eggs.
"""

import itertools
import math
from typing import Any, SupportsFloat

import equinox as eqx
import numpy as np
import pandas as pd

from estimators import (
    LogNormal,
    Normal,
    Parameter,
    StockReduction,
    StockReductionFit,
    fit,
    profile_interval,
    stochastic_sra,
)
from experiments.papers.mcallister_2005.appendix import paper_msy
from experiments.papers.mcallister_2005.rows import LARGEST_TAC, RATIO_YEAR, Row
from experiments.papers.mcallister_2005.schema import Intervals, Projection, TablesFile
from mse import largest_tac, project, project_tac, recovery, without_size_limit
from operating_models import (
    DiscreteModel,
    History,
    Observations,
    RecruitmentVariation,
    maximum_yield,
    steepness_from_compensation,
)
from operating_models.observation.index import expected_index
from operating_models.observation.outside_f import directed_f_at_age

Output = tuple[tuple[int, int], dict[str, pd.DataFrame]]  # (table, row), and its results
NEVER = "never"


def run_row(row: Row, settings: TablesFile) -> Output:
    """Compute a row's quantities and projections at the printed R0, and fit it with R0 free.

    Returns the numbers of its table and row, and its results by file name.
    """
    stock, estimate = row.estimator.stock, row.observations.outside_f
    assert estimate is not None
    printed = _fit_sra(
        _with_r0(row, Parameter(fixed=row.published["R0_millions"])), row.observations
    )
    free = _fit_sra(row.estimator, row.observations)
    history, model = printed.history, printed.model
    assert isinstance(model, DiscreteModel)
    best = paper_msy(stock, model, row.linked_selectivity, np.asarray(row.bycatch_f))
    future = _RowProjections(row, printed, settings.projection, float(best.ssb))
    eggs = float(future.first_year(0.0).ssb[0])

    computed: dict[str, SupportsFloat] = {
        "R0_millions": (free if row.is_estimated else printed).model.unfished_recruits,
        "Fmsy": best.fmsy,
        "F01": best.f01,
        "N0_1972_ratio": history.recruits[stock.year_position(RATIO_YEAR)] / history.recruits[0],
        "MSY_mlb": best.msy,
        "eggs_msy_ratio": best.ssb / history.unfished_ssb,
        "eggs04_over_msy": eggs / future.target if future.target else math.inf,
        "eggs04_ratio": eggs / history.unfished_ssb,
        "F3_87_89": directed_f_at_age(stock, history, estimate.age, estimate.years),
        # An R0 that the paper estimated counts as one more parameter.
        "AIC": printed.aic + 2 * row.is_estimated,
    }
    for match in filter(None, map(LARGEST_TAC.fullmatch, row.published)):
        computed[match[0]] = future.largest_tac(int(match[1]))
    comparison = [(name, value, float(computed[name])) for name, value in row.published.items()]
    return (row.table, row.number), {
        "comparison.csv": pd.DataFrame(comparison, columns=["quantity", "published", "computed"]),
        "fits.csv": _fit_table(row, printed, free, settings.projection),
        "trajectories.csv": pd.DataFrame(
            {
                "year": [*stock.years, stock.years.stop],
                "density_dependence_age": _density_dependence_age(row),
                "depletion": np.append(history.ssb, eggs) / history.unfished_ssb,
            }
        ),
        "indices.csv": _index_table(row, printed),
        **future.recovery_tables(),
        **_other_bycatch(row, free, settings.projection),
    }


def run_intervals(row: Row, settings: Intervals, seed: int) -> Output:
    """Return the posterior of one row by stochastic SRA, with the priors of the study."""
    recruits, factor = row.published["R0_millions"], settings.recruits_factor
    steepness = steepness_from_compensation(row.estimator.model.compensation_ratio)
    data = row.observations
    posterior = stochastic_sra(
        _with_r0(row, Parameter(lower=recruits / factor, upper=recruits * factor)),
        Observations(data.catch, data.indices, (), settings.outside_f.build()),
        steepness=Parameter(prior=Normal(float(steepness), settings.steepness_sd), upper=0.999),
        mortality_multiplier=Parameter(prior=LogNormal(1, settings.mortality_sd)),
        recruitment=RecruitmentVariation(settings.recruitment_sd),
        draws=settings.draws,
        seed=seed,
    )
    history = posterior.history
    bands = np.quantile(history.ssb / history.unfished_ssb[:, None], [0.025, 0.5, 0.975], axis=0)
    fan = pd.DataFrame(
        {"year": history.years, "lower": bands[0], "median": bands[1], "upper": bands[2]}
    )
    return (row.table, row.number), {
        "posterior.csv": posterior.table().reset_index(),
        "posterior_depletion.csv": fan,
    }


def _fit_sra(estimator: StockReduction, data: Observations) -> StockReductionFit:
    fitted = fit(estimator, data)
    assert isinstance(fitted, StockReductionFit)
    return fitted


def _density_dependence_age(row: Row) -> int:
    age = row.estimator.model.density_dependence_age
    assert age is not None
    return int(age)


def _with_r0(row: Row, recruits: Parameter) -> StockReduction:
    """Return the row's estimator with R0 fixed or bounded as `recruits` says."""
    return eqx.tree_at(lambda estimator: estimator.unfished_recruits, row.estimator, recruits)


def _fit_table(
    row: Row, printed: StockReductionFit, free: StockReductionFit, settings: Projection
) -> pd.DataFrame:
    """Return the `free` fit's R0, interval and depletion, and exact MSY at the `printed` R0."""
    interval = profile_interval(row.estimator, row.observations, free)
    eggs = _RowProjections(row, free, settings, 0.0).first_year(0.0).ssb[0]
    last_f = printed.history.fishing_mortality[-3:].mean(axis=0)
    exact = maximum_yield(row.estimator.stock, printed.model, row.bycatch_f, fleet_pattern=last_f)
    return free.table()[["status", "R0", "at_edge", "hardest_year", "hardest_fleet"]].assign(
        estimated_in_paper=row.is_estimated,
        R0_lower=float(interval.lower),
        R0_upper=float(interval.upper),
        eggs04_ratio=float(eggs / free.history.unfished_ssb),
        printed_R0_falls_short=bool(printed.history.shortfall.any()),
        exact_msy=float(exact.msy),
        exact_msy_bycatch_f=row.bycatch_f,
    )


def _other_bycatch(
    row: Row, free: StockReductionFit, settings: Projection
) -> dict[str, pd.DataFrame]:
    """Return `other_bycatch.csv`: the `free` fit, and then one to each other series of bycatch.

    The result is empty for a row that has no other series.
    """
    if not row.other_data:
        return {}
    fits = [
        ("own", free),
        *((name, _fit_sra(row.estimator, data)) for name, data in row.other_data.items()),
    ]
    stock, outside, rows = row.estimator.stock, row.observations.outside_f, []
    assert outside is not None
    for name, fitted in fits:
        eggs, history = (
            _RowProjections(row, fitted, settings, 0.0).first_year(0.0).ssb[0],
            fitted.history,
        )
        rows.append(
            fitted.table()[["status", "R0", "at_edge", "hardest_year"]].assign(
                bycatch=name,
                density_dependence_age=_density_dependence_age(row),
                eggs04_ratio=float(eggs / history.unfished_ssb),
                F3_87_89=float(directed_f_at_age(stock, history, outside.age, outside.years)),
            )
        )
    return {"other_bycatch.csv": pd.concat(rows)}


def _index_table(row: Row, fitted: StockReductionFit) -> pd.DataFrame:
    """Return the observed and fitted values of each index."""
    by_index = []
    for index in row.estimator.fitted_indices(row.observations):
        expected = expected_index(row.estimator.stock, fitted.history, index.survey, index.years)
        predicted = np.asarray(expected) * fitted.catchability[index.survey]
        columns = {"index": index.survey, "year": index.years, "observed": index.values}
        by_index.append(pd.DataFrame({**columns, "fitted": predicted})[index.observed])
    return pd.concat(by_index) if by_index else pd.DataFrame()


class _RowProjections:
    """Projections of one fit: a year at the last directed catches, and then a TAC.

    Attributes:
        target: The SSB at which the stock has recovered. It can be 0 if only `first_year` is
            needed.
        trawl: The name of the bycatch fleet.
        cap: The limit on F, as a keyword argument of each projection.
    """

    def __init__(
        self, row: Row, fitted: StockReductionFit, settings: Projection, target: float
    ) -> None:
        self.row, self.fitted, self.settings, self.target = row, fitted, settings, target
        self.stock = row.estimator.stock
        self.trawl = self.stock.fleet_names[int(self.stock.is_bycatch.argmax())]
        self.cap: dict[str, Any] = {"max_fishing_mortality": row.estimator.max_fishing_mortality}

    def first_year(self, bycatch: float) -> History:
        """Project one year at the last directed catches, and this `bycatch`."""
        last = dict(zip(self.stock.fleet_names, self.row.observations.catch[-1], strict=True))
        catch = last | {self.trawl: bycatch}
        return project(
            self.stock, self.fitted.model, self.fitted.history, 1, catch=catch, **self.cap
        )

    def largest_tac(self, year: int) -> float:
        """Return the largest TAC that rebuilds by this year, rounded down to the paper's step.

        It is 0 if the target SSB is 0.
        """
        settings = self.settings
        if not self.target:
            return 0.0
        largest = largest_tac(
            self.stock,
            self.fitted.model,
            self.first_year(settings.bycatch),
            settings.allocation,
            target_ssb=self.target,
            by_year=year,
            catch=settings.beyond_tac | {self.trawl: settings.bycatch},
            **self.cap,
        )
        return math.floor(float(largest.tac) / settings.tac_step) * settings.tac_step

    def recovery_year(self, tac: float, bycatch: float, size_limit: bool = True) -> str:
        """Return the first year in which eggs reach the target, or "never"."""
        settings, model, first = self.settings, self.fitted.model, self.first_year(bycatch)
        if first.ssb[0] >= self.target:
            return str(first.years[0])
        stock = self.stock if size_limit else without_size_limit(self.stock, model)
        catch = settings.beyond_tac | {self.trawl: bycatch}
        future = project_tac(
            stock, model, first, settings.years, tac, settings.allocation, catch=catch, **self.cap
        )
        outcome = recovery(future, self.target)
        return str(outcome.year) if outcome.recovered else NEVER

    def recovery_tables(self) -> dict[str, pd.DataFrame]:
        """Return the row's published runs and a map of TAC by bycatch, if it has such runs."""
        settings = self.settings
        runs = [
            {
                **run.model_dump(include={"tac", "bycatch", "size_limit"}),
                "published": str(run.published or NEVER),
                "computed": self.recovery_year(run.tac, run.bycatch, run.size_limit),
            }
            for run in settings.recovery
            if run.row == self.row.name
        ]
        if not runs:
            return {}
        cells = [
            (*cell, self.recovery_year(*cell))
            for cell in itertools.product(settings.map_tac, settings.map_bycatch)
        ]
        return {
            "recovery.csv": pd.DataFrame(runs),
            "recovery_map.csv": pd.DataFrame(cells, columns=["tac", "bycatch", "year"]),
        }
