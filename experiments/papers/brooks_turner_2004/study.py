"""Each VPA of the factorial, bootstrapped and projected."""

import dataclasses
import itertools
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from estimators import Parameter, VirtualPopulation, bootstrap, fit
from estimators.vpa.recorded_data import for_vpa
from experiments.kinds.simulation.scenario import build_scenario
from experiments.papers.brooks_turner_2004.cases import from_age, with_mortality
from experiments.papers.brooks_turner_2004.policies import Rules, project_vpa
from experiments.running.jobs import Job
from experiments.studies.collapse import check_no_collapse
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_YEARLY_VALUES, Name, check_size
from experiments.studies.single_study import SingleStudy
from operating_models import InputError, Simulator, StockData, select
from operating_models.benchmarks.yields import check_fleets_for_yield
from operating_models.checks import naming
from operating_models.engine.batching import map_replicates
from operating_models.readers.files.settings import Distinct, NonNegative, Positive, Settings
from operating_models.readers.folder.schema import Age

_FACTORS = ["recruit_age", "mortality", "unfished_recruits"]
_LOWEST, _ROUNDING = 3, 1e-9


class _Simulation(Settings):
    truth: dict[str, Any]
    observation: dict[str, Any]


class _Settings(Settings):
    stock: str
    simulation: _Simulation | None = None
    recruit_ages: Annotated[list[int], Field(min_length=1, max_length=4), Distinct]
    mortality: dict[Name, dict[Age, Positive]] = Field(
        default={"stock": {}}, min_length=1, max_length=20
    )
    high_recruits: Positive
    last_year: int
    tac: NonNegative
    tac_years: int = Field(ge=0)
    f_cut: float = Field(ge=0, le=1)
    spr: Annotated[
        list[Annotated[float, Field(gt=0, lt=1)]], Field(min_length=1, max_length=20), Distinct
    ]


class VpaProjectionStudy(SingleStudy):
    """On a stock's recorded data, or on one simulated data set."""

    schema = _Settings
    _truth: Simulator | None = None  # until it is known not to collapse

    def first_jobs(self) -> list[Job]:
        """There are none, but nothing is fitted to a truth that is not possible."""
        if self._truth is not None:
            with naming("simulation", "truth"):
                check_no_collapse(self._truth)
            self._truth = None
        return []

    def prepare(self, settings: _Settings, inputs: Inputs, origin: str) -> Job:
        simulator = None
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
            check_fleets_for_yield(data.stock, 0)
            if settings.simulation is None:
                data = for_vpa(data)
        if settings.simulation is not None:
            tables = settings.simulation.model_dump() | {"estimator": {"model": "vpa"}}
            where = f"{origin}: simulation"
            scenario = build_scenario("", {"stock": settings.stock}, [tables], where, inputs)
            simulator = scenario.simulator
            self._truth = None if scenario.settings["truth"].get("allow_collapse") else simulator
        stock = data.stock
        if not set(settings.recruit_ages) <= set(stock.ages[:-2]):
            raise InputError(f"{origin}: recruit_ages: must leave the stock three or more ages")
        if not 2 <= settings.last_year - stock.years[-1] <= 500:
            raise InputError(f"{origin}: last_year: must be 2 to 500 years after {stock.years[-1]}")
        counts = {
            "replicates": self.header.replicates,
            "years": settings.last_year + 1 - stock.years[0],
            "ages": len(stock.ages),
        }
        check_size(origin, counts, MOST_YEARLY_VALUES)
        for name, by_age in settings.mortality.items():
            with naming(origin, f"mortality.{name}"):
                with_mortality(data, by_age)
        self.about = about_stock(data)
        return Job(
            _compute, (settings, data, simulator, self.header.replicates, self.header.seed), 1
        )


def _compute(
    settings: _Settings, data: StockData, simulator: Simulator | None, count: int, seed: int
) -> dict[str, pd.DataFrame]:
    if simulator is not None:
        seen = select(simulator.replicates(1, seed=seed)[1], 0)
        catch = pd.DataFrame(seen.catch, data.catch.index, data.catch.columns)
        parts = {"catch": catch, "indices": seen.indices, "compositions": seen.compositions}
        data = for_vpa(dataclasses.replace(data, **parts))
    years = range(data.stock.years.stop, settings.last_year + 1)
    rules = Rules(len(years), settings.tac, settings.tac_years, settings.f_cut, tuple(settings.spr))
    cases = {}
    for age, name in itertools.product(settings.recruit_ages, settings.mortality):
        own = from_age(with_mortality(data, settings.mortality[name]), age)
        treatments: dict[str, Any] = {}
        for level in ("estimated", "high"):
            estimator = VirtualPopulation(own.stock, last_recruits="replaced", **treatments)
            fitted = fit(estimator, own.observations)
            cases[age, name, level] = _case(estimator, own, fitted, rules, count, seed)
            # Without recruits there is no high R0, and that case fails as the first did.
            if np.isfinite(lowest := np.sort(fitted.history.recruits)[:_LOWEST].mean()):
                # As in the paper's Table 4, the curve keeps its steepness and is not fitted again.
                treatments = {
                    "unfished_recruits": Parameter(fixed=settings.high_recruits * lowest),
                    "compensation_ratio": Parameter(fixed=float(fitted.model.compensation_ratio)),
                }
    return {
        file: pd.concat({key: case[file] for key, case in cases.items()}, names=_FACTORS)
        .reset_index(_FACTORS)
        .reset_index(drop=True)
        for file in ("benchmarks.csv", "recovery.csv", "trajectories.csv")
    }


def _case(
    estimator: VirtualPopulation, data: StockData, fitted: Any, rules: Rules, count: int, seed: int
) -> dict[str, pd.DataFrame]:
    """The fit itself is the first of the batch, and the bootstrap fits that converge follow."""
    fits, status = (
        jax.tree.map(lambda part: np.asarray(part)[None], fitted),
        fitted.table().status[0],
    )
    if fitted.converged:
        others = bootstrap(estimator, data.observations, fitted, count, seed=seed)
        others = select(others, np.flatnonzero(others.converged))
        fits = jax.tree.map(lambda *parts: np.concatenate(parts), fits, others)
    found = map_replicates(project_vpa, (estimator, rules), fits)
    if not fitted.converged:
        found = jax.tree.map(
            lambda part: part & False if part.dtype == bool else part * np.nan, found
        )
    # A bootstrap fit without a BMSY says nothing of recovery.
    has_bmsy = np.append(True, np.isfinite(found["benchmarks"]["bmsy"][1:]))
    converged, found = len(has_bmsy) - 1, select(found, np.flatnonzero(has_bmsy))
    ratios, years = found["ssb_over_bmsy"], data.stock.years.stop + np.arange(rules.years)
    above, good = ratios >= 1, len(ratios) - 1
    recovered = _year_from_which(above, years)

    def quantile(values: np.ndarray, level: float) -> Any:
        return np.quantile(values[1:], level, axis=0, method="nearest") if good else np.nan

    counts = {"status": status, "n": count, "n_converged": converged, "n_with_bmsy": good}
    benchmarks = {name: values[:1] for name, values in found["benchmarks"].items()}
    recovery = {
        "projection": rules.names,
        "year": recovered[0],
        "fmsy_year": _year_from_which(found["f_over_fmsy"][0] <= 1 + _ROUNDING, years),
        "year_lower": quantile(recovered, 0.025),
        "year_upper": quantile(recovered, 0.975),
        "ssb_over_bmsy": ratios[0, :, -1],
        "probability": pd.DataFrame(above[1:, :, -1] + 0 * ratios[1:, :, -1]).mean().to_numpy(),
    }
    paths = {
        "projection": np.repeat(rules.names, rules.years),
        "year": np.tile(years, len(rules.names)),
        "yield": found["yield"][0].ravel(),
        "ssb_over_bmsy": ratios[0].ravel(),
        "lower": quantile(ratios.reshape(len(ratios), -1), 0.025),
        "upper": quantile(ratios.reshape(len(ratios), -1), 0.975),
    }
    return {
        "benchmarks.csv": pd.DataFrame(benchmarks | counts | {"tac_short": found["short"][:1]}),
        "recovery.csv": pd.DataFrame(recovery).replace(np.inf, np.nan),
        "trajectories.csv": pd.DataFrame(paths),
    }


def _year_from_which(holds: np.ndarray, years: np.ndarray) -> np.ndarray:
    """It holds in every year to the last, along the last axis. Infinite if not even then."""
    staying = np.logical_and.accumulate(holds[..., ::-1], axis=-1).sum(axis=-1)
    return np.where(staying > 0, years[-1] + 1 - staying, np.inf)


STUDY = VpaProjectionStudy
