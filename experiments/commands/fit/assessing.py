"""From a checked plan to the tables of its fit, and the files of its operating model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import pandas as pd

from estimators import Fit, find_minima, residuals, runs_test, sample_posterior, separability
from estimators.features import Conditioning, Uncertainty, offering, uncertainty_of
from estimators.interface import FEATURES
from estimators.minima import Minima
from estimators.smooth.real_stock import posterior_uncertainty
from experiments.commands.fit.benchmarks import Benchmarks, may_drop_curve, why_curve_is_unset
from experiments.commands.fit.cautions import (
    bound_cautions,
    fit_alarms,
    residual_cautions,
    scatter_cautions,
)
from experiments.commands.fit.diagnostics import diagnostic_tables
from experiments.commands.fit.export import exported_files
from experiments.commands.fit.settings import Plan, Reporting
from experiments.commands.fit.status import StockStatus
from experiments.commands.fit.tables import data_table, estimate_tables, population_tables
from experiments.commands.fit.unfished_future import Settling
from experiments.stocks.draws import draws_as_arrays
from mse.advice.targets import PROXY
from operating_models import ConditionedModel, InputError
from operating_models.engine.activity import activity
from operating_models.engine.compiling import without_optimisation

# Below this, optimising the compiled code takes longer than it saves. A stock of 35 years, 9 ages
# and one fleet has a tenth of it. A diagnostic is about ten times the work of its fit.
_SMALL_WORK = 250_000


@dataclasses.dataclass
class _Findings:
    """The tables so far, and what the reader must be told."""

    tables: dict[str, Any]
    alarms: list[str]
    cautions: list[str]


@dataclasses.dataclass(frozen=True)
class Work:
    """One assessment.

    Attributes:
        without_curve: Gives the same plan with constant recruitment.
    """

    plan: Plan
    without_curve: Callable[[], Plan]
    diagnostics: list[str]
    seed: int

    @property
    def _size(self) -> int:
        """The cost of a gradient, times the number that a search needs."""
        stock = self.plan.data.stock
        yearly = int(stock.is_operating.sum()) + len(stock.years)
        return stock.natural_mortality.size * len(stock.fleets) * yearly

    def run(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The tables, and the files of the fitted operating model."""
        size = self._size * max(self.plan.reporting.draws / Reporting().draws, 1)
        with activity("assessing"), without_optimisation(size < _SMALL_WORK):
            return self._assess()

    def _assess(self) -> tuple[dict[str, Any], dict[str, str]]:
        plan, minima, changes = self._best_fit()
        estimator, fitted, exported = plan.estimator, minima.best, {}
        benchmarks = Benchmarks.of(plan, fitted)
        found = _Findings(
            {"fits.csv": fitted.table(), "data.csv": data_table(plan.data)},
            minima.alarms(),
            [*changes, *estimator.remarks(), *minima.cautions()],
        )
        found.tables["minima.csv"] = minima.table()
        (found.cautions if benchmarks.has_level else found.alarms).extend(benchmarks.reasons)
        spread = Uncertainty(None, None, None, [])
        if fitted.converged:
            spread, is_grave = self._uncertainty(plan, fitted, benchmarks.status)
            (found.alarms if is_grave else found.cautions).extend(spread.problems)
        _examine(plan, fitted, found)
        found.tables |= estimate_tables(benchmarks, fitted, spread) | dict(spread.tables)
        if fitted.converged and "operating model" not in estimator.offers:
            found.cautions.append(
                f"No mse.toml is written, and `jaxmse advise` cannot start from this fit: "
                f"{estimator.label} has no {FEATURES['operating model']}."
            )
        elif fitted.converged and not plan.doubts:
            exported = _operating_model(plan, fitted, benchmarks, spread, found)
        if fitted.converged:
            self._diagnose(plan, fitted, found)
        checks = [("alarm", text) for text in found.alarms]
        checks += [("caution", text) for text in (*plan.data.warnings, *found.cautions)]
        found.tables["checks.csv"] = pd.DataFrame(checks, columns=["level", "message"], dtype=str)
        return found.tables | population_tables(plan.data, fitted), exported

    def _best_fit(self) -> tuple[Plan, Minima, list[str]]:
        """With mean recruitment in place of a default curve that the data do not set, and why."""
        plan, minima = _searched(self.plan)
        if not (minima.best.converged and may_drop_curve(plan)):
            return plan, minima, []
        if (reason := why_curve_is_unset(plan, minima.best)) is None:
            return plan, minima, []
        other, found = _searched(self.without_curve())
        if not found.best.converged:
            return plan, minima, []
        text = (
            f"There is no BMSY from a stock-recruit curve, since {reason}. Status is judged by "
            f"{PROXY} and mean recruitment instead."
        )
        return other, found, [text]

    @activity("working out intervals")
    def _uncertainty(
        self, plan: Plan, fitted: Fit, status: StockStatus
    ) -> tuple[Uncertainty, bool]:
        """With whether its problems are reasons not to trust the fit."""
        data, count = plan.data.observations, plan.reporting.draws
        if sampler := plan.settings.posterior_sampler():
            chains = sample_posterior(plan.estimator, data, fitted, seed=self.seed, **dict(sampler))
            with without_optimisation(False):
                return posterior_uncertainty(chains, status, count), True
        spread = uncertainty_of(plan.estimator, data, fitted, status, count, self.seed)
        return spread, spread.lower is None

    def _diagnose(self, plan: Plan, fitted: Fit, found: _Findings) -> None:
        case = plan.estimator, plan.data.observations, fitted
        for name in self.diagnostics:
            try:
                with (
                    activity(f"running the {name}"),
                    without_optimisation(10 * self._size < _SMALL_WORK),
                ):
                    found.tables |= diagnostic_tables(name, case, self.seed)
            except InputError as error:
                found.cautions.append(f"The {name} could not be run: {error}.")


def _searched(plan: Plan) -> tuple[Plan, Minima]:
    with activity("making a pilot fit"):
        estimator = plan.settings.tuned(plan.estimator, plan.data.observations)
    minima = find_minima(estimator, plan.data.observations)
    return dataclasses.replace(plan, estimator=estimator), minima


def _examine(plan: Plan, fitted: Fit, found: _Findings) -> None:
    """Add how the search ended, the residuals, and what the data cannot separate."""
    estimator, tables = plan.estimator, found.tables
    case = estimator, plan.data.observations, fitted
    if fitted.converged:
        found.alarms += fit_alarms(fitted)
        found.cautions += bound_cautions(plan, fitted) + estimator.cautions(*case[1:])
    else:
        ended = tables["fits.csv"].iloc[0]
        status = ", ".join(filter(None, [ended.status, ended.get("message")]))
        text = f"The fit did not converge (status: {status}). Do not use its estimates."
        found.alarms.insert(0, text)
    if fitted.converged and "residuals" in estimator.offers:
        tables["residuals.csv"] = residuals(*case).astype({"age": float})
        tables["runs.csv"] = runs_test(*case).reset_index()
        found.cautions += residual_cautions(tables["runs.csv"])
        found.cautions += scatter_cautions(plan, fitted, tables["residuals.csv"])
    if "curvature" in estimator.offers and (fitted.converged or fitted.correction is None):
        separable = separability(*case)
        sentences = separable.messages()
        (found.cautions if separable.positive_definite else found.alarms).extend(sentences)


def _operating_model(
    plan: Plan, fitted: Fit, benchmarks: Benchmarks, spread: Uncertainty, found: _Findings
) -> dict[str, str]:
    """Its files. Its draws and its cautions join what was `found`."""
    data = plan.data
    reference = benchmarks.status.reference
    known = offering(plan.estimator, Conditioning).conditioned(data.observations, fitted)
    known = dataclasses.replace(known, reference=reference, has_level=benchmarks.has_level)
    conditioned = ConditionedModel.of(dataclasses.replace(data, conditioned=known))
    settling, added = Settling.of(conditioned), conditioned.cautions[len(known.cautions) :]
    found.cautions += [*known.cautions, *settling.cautions()]
    if not known.has_level:
        found.cautions.append("No mse.toml is written, since risk needs an unfished SSB.")
    known = dataclasses.replace(known, cautions=tuple(found.cautions), alarms=tuple(found.alarms))
    found.cautions += added  # loading the stock adds these again, so they are not saved with it
    if spread.draws is not None:
        estimate = known.model, known.fishing_mortality, known.recruitment_multipliers
        found.tables["draws.nc"] = draws_as_arrays(data.stock, spread.draws, estimate)
    return exported_files(plan, known, found.tables, settling.years)
