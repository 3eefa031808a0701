"""From a checked plan to the tables of its fit, and the files of its operating model."""

import dataclasses
from collections.abc import Callable

from estimators import Fit, find_minima, residuals, runs_test, sample_posterior, separability
from estimators.features import Conditioning, Uncertainty, offering, uncertainty_of
from estimators.interface import FEATURES
from estimators.minima import Minima
from estimators.smooth.real_stock import posterior_uncertainty
from experiments.commands.alarms import checks_table
from experiments.commands.fit.benchmarks import Benchmarks, may_drop_curve, why_curve_is_unset
from experiments.commands.fit.cautions import (
    bound_cautions,
    fit_alarms,
    residual_cautions,
    scatter_cautions,
)
from experiments.commands.fit.diagnostics import diagnostic_tables
from experiments.commands.fit.export import exported_files
from experiments.commands.fit.settings import FitPlan, ReportSettings
from experiments.commands.fit.status import StockStatus
from experiments.commands.fit.tables import (
    FitTables,
    data_table,
    estimate_tables,
    population_tables,
)
from experiments.commands.fit.unfished_future import Settling
from experiments.stocks.draws import draws_as_arrays
from mse.advice.targets import PROXY
from operating_models import ConditionedModel, InputError
from operating_models.engine.activity import activity
from operating_models.engine.compiling import without_optimisation

# Below this `_search_cost`, optimising the compiled code takes longer than it saves. A stock of 35
# years, 9 ages and one fleet has a tenth of it.
_SMALL_WORK = 250_000
_FITS_IN_A_DIAGNOSTIC = 10  # roughly, by the work that it takes


@dataclasses.dataclass
class _Findings:
    """The result tables so far, and what the reader must be told.

    Attributes:
        alarms: Reasons not to trust the fit.
        cautions: Lesser limits on what it shows.
    """

    tables: FitTables
    alarms: list[str]
    cautions: list[str]


@dataclasses.dataclass(frozen=True)
class AssessmentRun:
    """Fits one stock, and works out its status, intervals and diagnostics.

    Attributes:
        plan: The data, the estimator and their checked settings.
        without_curve: Gives the same plan with constant recruitment.
        diagnostics: The names of the diagnostics to run if the fit converges.
        announce: Is given the tables of the estimates and the checks, as soon as there are any.
    """

    plan: FitPlan
    without_curve: Callable[[], FitPlan]
    diagnostics: list[str]
    seed: int
    announce: Callable[[FitTables], None]

    @property
    def _search_cost(self) -> int:
        """A rough size of the fit: the cost of a gradient, times the number that a search needs."""
        stock = self.plan.data.stock
        yearly = int(stock.is_operating.sum()) + len(stock.years)
        return stock.natural_mortality.size * len(stock.fleets) * yearly

    def run(self) -> tuple[FitTables, dict[str, str]]:
        """Return the result tables, and the text of each file of the fitted operating model.

        Both are by file name. There are no such files unless the fit converged and can serve as
        one.
        """
        size = self._search_cost * max(self.plan.reporting.draws / ReportSettings().draws, 1)
        with activity("assessing"), without_optimisation(size < _SMALL_WORK):
            return self._assess()

    def _assess(self) -> tuple[FitTables, dict[str, str]]:
        """Do the work of `run`: fit, find intervals, examine, export, and run the diagnostics."""
        plan, minima, changes = self._best_fit()
        estimator, fitted, exported = plan.estimator, minima.best, {}
        benchmarks = Benchmarks.of(plan, fitted)
        findings = _Findings(
            {"fits.csv": fitted.table(), "data.csv": data_table(plan.data)},
            minima.alarms(),
            [*changes, *estimator.remarks(), *minima.cautions()],
        )
        findings.tables["minima.csv"] = minima.table()
        (findings.cautions if benchmarks.has_level else findings.alarms).extend(benchmarks.reasons)
        uncertainty = Uncertainty(None, None, None, [])
        if fitted.converged:
            uncertainty, are_alarms = self._uncertainty(plan, fitted, benchmarks.status)
            (findings.alarms if are_alarms else findings.cautions).extend(uncertainty.problems)
        _examine(plan, fitted, findings)
        findings.tables |= estimate_tables(benchmarks, fitted, uncertainty) | dict(
            uncertainty.tables
        )
        self.announce(findings.tables | {"checks.csv": checks_table(findings.alarms, [])})
        if fitted.converged and "operating model" not in estimator.offers:
            findings.cautions.append(
                f"No mse.toml is written, and `jaxmse advise` cannot start from this fit: "
                f"{estimator.label} has no {FEATURES['operating model']}."
            )
        elif fitted.converged and not plan.doubts:
            exported = _export_operating_model(plan, fitted, benchmarks, uncertainty, findings)
        if fitted.converged:
            self._diagnose(plan, fitted, findings)
        cautions = [*plan.data.warnings, *findings.cautions]
        findings.tables["checks.csv"] = checks_table(findings.alarms, cautions)
        return findings.tables | population_tables(plan.data, fitted), exported

    def _best_fit(self) -> tuple[FitPlan, Minima, list[str]]:
        """Return the plan that was used, its minima, and a sentence on any change of plan.

        If the data do not set a stock-recruit curve that was only the default, the stock is fitted
        again with constant recruitment.
        """
        plan, minima = _search_from_every_start(self.plan)
        if not (minima.best.converged and may_drop_curve(plan)):
            return plan, minima, []
        if (reason := why_curve_is_unset(plan, minima.best)) is None:
            return plan, minima, []
        constant_plan, constant_minima = _search_from_every_start(self.without_curve())
        if not constant_minima.best.converged:
            return plan, minima, []
        text = (
            f"There is no BMSY from a stock-recruit curve, since {reason}. Status is judged by "
            f"{PROXY} and mean recruitment instead."
        )
        return constant_plan, constant_minima, [text]

    @activity("working out intervals")
    def _uncertainty(
        self, plan: FitPlan, fitted: Fit, status: StockStatus
    ) -> tuple[Uncertainty, bool]:
        """Return intervals and draws, and whether their problems are alarms and not cautions.

        They are alarms if the posterior is sampled, or if there are no intervals at all.
        """
        data, count = plan.data.observations, plan.reporting.draws
        if sampler := plan.settings.posterior_sampler():
            chains = sample_posterior(plan.estimator, data, fitted, seed=self.seed, **dict(sampler))
            with without_optimisation(False):
                return posterior_uncertainty(chains, status, count), True
        uncertainty = uncertainty_of(plan.estimator, data, fitted, status, count, self.seed)
        return uncertainty, uncertainty.lower is None

    def _diagnose(self, plan: FitPlan, fitted: Fit, findings: _Findings) -> None:
        """Add the tables of each chosen diagnostic, or a caution if it cannot be run."""
        for name in self.diagnostics:
            try:
                with (
                    activity(f"running the {name}"),
                    without_optimisation(_FITS_IN_A_DIAGNOSTIC * self._search_cost < _SMALL_WORK),
                ):
                    findings.tables |= diagnostic_tables(
                        name, plan.estimator, plan.data.observations, fitted, self.seed
                    )
            except InputError as error:
                findings.cautions.append(f"The {name} could not be run: {error}.")


def _search_from_every_start(plan: FitPlan) -> tuple[FitPlan, Minima]:
    """Fit the stock from several starting sizes, and return the plan used and the minima found.

    Some estimators are first tuned by a preliminary (pilot) fit, and the plan then has the tuned
    one.
    """
    with activity("making a pilot fit"):
        estimator = plan.settings.tuned(plan.estimator, plan.data.observations)
    minima = find_minima(estimator, plan.data.observations)
    return dataclasses.replace(plan, estimator=estimator), minima


def _examine(plan: FitPlan, fitted: Fit, findings: _Findings) -> None:
    """Add to the `findings` the checks on a fit, and the tables of its residuals.

    The checks are of convergence, bounds, residuals, and parameters that the data cannot separate.
    """
    estimator, data, tables = plan.estimator, plan.data.observations, findings.tables
    if fitted.converged:
        findings.alarms += fit_alarms(fitted)
        findings.cautions += bound_cautions(plan, fitted) + estimator.cautions(data, fitted)
    else:
        ended = tables["fits.csv"].iloc[0]
        status = ", ".join(filter(None, [ended.status, ended.get("message")]))
        text = f"The fit did not converge (status: {status}). Do not use its estimates."
        findings.alarms.insert(0, text)
    if fitted.converged and "residuals" in estimator.offers:
        tables["residuals.csv"] = residuals(estimator, data, fitted).astype({"age": float})
        tables["runs.csv"] = runs_test(estimator, data, fitted).reset_index()
        findings.cautions += residual_cautions(tables["runs.csv"])
        findings.cautions += scatter_cautions(plan, fitted, tables["residuals.csv"])
    if "curvature" in estimator.offers and (fitted.converged or fitted.correction is None):
        separable = separability(estimator, data, fitted)
        sentences = separable.messages()
        (findings.cautions if separable.positive_definite else findings.alarms).extend(sentences)


def _export_operating_model(
    plan: FitPlan,
    fitted: Fit,
    benchmarks: Benchmarks,
    uncertainty: Uncertainty,
    findings: _Findings,
) -> dict[str, str]:
    """Return the text of each file of the fitted stock and its studies, by path.

    The operating model's draws and cautions are added to the `findings`.
    """
    data = plan.data
    reference = benchmarks.status.reference
    assessed = offering(plan.estimator, Conditioning).conditioned(data.observations, fitted)
    assessed = dataclasses.replace(assessed, reference=reference, has_level=benchmarks.has_level)
    conditioned = ConditionedModel.of(dataclasses.replace(data, conditioned=assessed))
    settling, added = Settling.of(conditioned), conditioned.cautions[len(assessed.cautions) :]
    findings.cautions += [*assessed.cautions, *settling.cautions()]
    if not assessed.has_level:
        findings.cautions.append("No mse.toml is written, since risk needs an unfished SSB.")
    assessed = dataclasses.replace(
        assessed, cautions=tuple(findings.cautions), alarms=tuple(findings.alarms)
    )
    findings.cautions += added  # loading the stock adds these again, so they are not saved with it
    if uncertainty.draws is not None:
        estimate = assessed.model, assessed.fishing_mortality, assessed.recruitment_multipliers
        findings.tables["draws.nc"] = draws_as_arrays(data.stock, uncertainty.draws, estimate)
    return exported_files(plan, assessed, findings.tables, settling.years)
