"""Each VPA of the factorial, bootstrapped and projected."""

import dataclasses
import itertools
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from estimators import Fit, Parameter, VirtualPopulation, bootstrap, fit
from estimators.vpa.recorded_data import for_vpa
from experiments.kinds.simulation.scenario import build_scenario
from experiments.papers.brooks_turner_2004.cases import from_age, with_mortality
from experiments.papers.brooks_turner_2004.policies import Policies, VpaCase, project_vpa
from experiments.running.jobs import Job
from experiments.studies.collapse import check_no_collapse
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import MOST_YEARLY_VALUES, Name, check_size
from experiments.studies.single_study import SingleStudy
from operating_models import InputError, Simulator, StockData, select
from operating_models.benchmarks.yields import check_fleets_for_yield
from operating_models.checks import naming
from operating_models.engine.batching import map_replicates, stacked
from operating_models.readers.files.settings import Distinct, NonNegative, Positive, Settings
from operating_models.readers.folder.schema import Age

_FACTORS = ["recruit_age", "mortality", "unfished_recruits"]
_LOWEST = 3  # recruitments, whose mean sets the high R0
_ROUNDING = 1e-9  # by which F / FMSY may exceed 1, and F still be at FMSY


class _Simulation(Settings):
    """The `[truth]` and `[observation]` of the one data set that is simulated."""

    truth: dict[str, Any]
    observation: dict[str, Any]


class _VpaProjectionSettings(Settings):
    """The keys of a `vpa-projections` study.

    Attributes:
        simulation: If None, the stock's recorded data are used.
        mortality: By the name of each case, its M at some ages. Other ages keep the stock's.
        high_recruits: The high R0, as a multiple of the mean of the three lowest recruitments.
        last_year: The last projected year.
        tac_years: How long the TAC lasts in the projection that then cuts F by the share `f_cut`.
        spr: Each gives a projection at the F with that spawning potential ratio.
    """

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
    """Projects each VPA of a stock's recorded data, or of one simulated data set."""

    schema = _VpaProjectionSettings
    _truth: Simulator | None = None  # if the data are simulated

    def check_truths(self) -> None:
        if self._truth is not None:
            with naming("simulation", "truth"):
                check_no_collapse(self._truth)

    def prepare(self, settings: _VpaProjectionSettings, inputs: Inputs, origin: str) -> Job:
        """Return the job that fits and projects every VPA, after checking the settings."""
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
        arguments = settings, data, simulator, self.header.replicates, self.header.seed
        return Job(_compute, arguments, 1)


def _compute(
    settings: _VpaProjectionSettings,
    data: StockData,
    simulator: Simulator | None,
    bootstraps: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """Fit and project a VPA for each age of recruitment, natural mortality and level of R0.

    Returns the tables by file name. With a `simulator`, its first data set replaces the recorded
    one.
    """
    if simulator is not None:
        seen = select(simulator.replicates(1, seed=seed)[1], 0)
        catch = pd.DataFrame(seen.catch, data.catch.index, data.catch.columns)
        simulated = {"catch": catch, "indices": seen.indices, "compositions": seen.compositions}
        data = for_vpa(dataclasses.replace(data, **simulated))
    years = range(data.stock.years.stop, settings.last_year + 1)
    policies = Policies(
        len(years), settings.tac, settings.tac_years, settings.f_cut, tuple(settings.spr)
    )
    cases = {}
    for age, name in itertools.product(settings.recruit_ages, settings.mortality):
        variant = from_age(with_mortality(data, settings.mortality[name]), age)
        treatments: dict[str, Any] = {}
        for level in ("estimated", "high"):
            estimator = VirtualPopulation(variant.stock, last_recruits="replaced", **treatments)
            fitted = fit(estimator, variant.observations)
            cases[age, name, level] = _case(estimator, variant, fitted, policies, bootstraps, seed)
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
    estimator: VirtualPopulation,
    data: StockData,
    fitted: Fit,
    policies: Policies,
    bootstraps: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """Project one VPA and so many `bootstraps` of it, and return its three tables by file name.

    They have its benchmarks, its year of recovery under each policy, and its yearly trajectories.
    In the projected batch the fit itself is first, and the bootstrap fits that converge follow.
    """
    fits, status = stacked([fitted]), fitted.table().status[0]
    if fitted.converged:
        others = bootstrap(estimator, data.observations, fitted, bootstraps, seed=seed)
        others = select(others, np.flatnonzero(others.converged))
        fits = jax.tree.map(lambda *both: np.concatenate(both), fits, others)
    projected = map_replicates(project_vpa, VpaCase(estimator, policies), fits)
    if not fitted.converged:
        projected = jax.tree.map(
            lambda values: values & False if values.dtype == bool else values * np.nan, projected
        )
    # A bootstrap fit without a BMSY says nothing of recovery.
    has_bmsy = np.append(True, np.isfinite(projected.benchmarks["bmsy"][1:]))
    converged, projected = len(has_bmsy) - 1, select(projected, np.flatnonzero(has_bmsy))
    ratios, years = projected.ssb_over_bmsy, data.stock.years.stop + np.arange(policies.years)
    above, with_bmsy = ratios >= 1, len(ratios) - 1
    recovered = _year_from_which(above, years)

    def quantile(values: np.ndarray, level: float) -> np.ndarray | float:
        """Return a quantile over the bootstrap fits, or NaN if none of them has a BMSY."""
        return np.quantile(values[1:], level, axis=0, method="nearest") if with_bmsy else np.nan

    counts = {"status": status, "n": bootstraps, "n_converged": converged, "n_with_bmsy": with_bmsy}
    benchmarks = {name: values[:1] for name, values in projected.benchmarks.items()}
    recovery = {
        "projection": policies.names,
        "year": recovered[0],
        "fmsy_year": _year_from_which(projected.f_over_fmsy[0] <= 1 + _ROUNDING, years),
        "year_lower": quantile(recovered, 0.025),
        "year_upper": quantile(recovered, 0.975),
        "ssb_over_bmsy": ratios[0, :, -1],
        # Adding 0 times the ratio leaves out any fit in which that is NaN.
        "probability": pd.DataFrame(above[1:, :, -1] + 0 * ratios[1:, :, -1]).mean().to_numpy(),
    }
    paths = {
        "projection": np.repeat(policies.names, policies.years),
        "year": np.tile(years, len(policies.names)),
        "yield": projected.directed_yield[0].ravel(),
        "ssb_over_bmsy": ratios[0].ravel(),
        "lower": quantile(ratios.reshape(len(ratios), -1), 0.025),
        "upper": quantile(ratios.reshape(len(ratios), -1), 0.975),
    }
    return {
        "benchmarks.csv": pd.DataFrame(
            benchmarks | counts | {"tac_short": projected.is_tac_short[:1]}
        ),
        "recovery.csv": pd.DataFrame(recovery).replace(np.inf, np.nan),
        "trajectories.csv": pd.DataFrame(paths),
    }


def _year_from_which(holds: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the year from which a condition `holds` to the end, or infinity if it ends false."""
    staying = np.logical_and.accumulate(holds[..., ::-1], axis=-1).sum(axis=-1)
    return np.where(staying > 0, years[-1] + 1 - staying, np.inf)


STUDY = VpaProjectionStudy
