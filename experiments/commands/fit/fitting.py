"""From a stock's files to the tables of its assessment."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from estimators import (
    Fit,
    find_minima,
    residuals,
    runs_test,
    sample_posterior,
    separability,
)
from estimators.interface import FEATURES, Uncertainty
from estimators.smooth.real_stock import posterior_uncertainty
from experiments.commands.fit.cautions import (
    bound_cautions,
    fit_alarms,
    residual_cautions,
    scatter_cautions,
)
from experiments.commands.fit.diagnostics import chosen_diagnostics, diagnostic_tables
from experiments.commands.fit.export import exported_files, save_export
from experiments.commands.fit.settings import Plan, Reporting, plan_fit
from experiments.commands.fit.status import StockStatus
from experiments.commands.fit.tables import data_table, estimate_tables, population_tables
from experiments.commands.fit.unfished_future import Settling
from experiments.reports.labels import model_label
from experiments.running.jobs import Header, Job, Study
from experiments.running.runner import Options, run_loaded
from experiments.stocks.draws import draws_as_arrays
from experiments.stocks.writing import stock_files
from experiments.storage.results import Results, in_memory
from experiments.studies.inputs import Inputs, about_stock
from operating_models import ConditionedModel, InputError, StockData, load_stock
from operating_models.activity import doing
from operating_models.compiling import briefly
from operating_models.readers.settings import validated
from operating_models.yields import check_fleets_for_yield

# Below this, optimising the compiled code takes longer than it saves. A stock of 35 years, 9 ages
# and one fleet has a tenth of it. A diagnostic is about ten times the work of its fit.
_BRIEF_WORK = 250_000


def fit_stock(
    source: str | Path | StockData,
    out: str | Path | None = None,
    *,
    model: str = "conventional",
    overrides: Mapping[str, Any] | None = None,
    diagnostics: str | Iterable[str] = (),
    seed: int = 1,
    device: str = "cpu",
) -> Results:
    """Assess a stock in any format. Read `results.checks` before using the other tables.

    Args:
        out: A folder for the tables, the report, the fitted operating model and `mse.toml`, a
            closed-loop study of it.
        model: A name that `jaxmse check` lists, or `"file.py:function"` for your own.
        overrides: Values for dotted keys of `[assessment]`, such as `{"recruitment.sd": 0.9}`.
        diagnostics: Any of "retrospective", "hindcast", "leave-one-out", "profile", "jitter"
            and "self-test", or "all".

    Raises:
        InputError: If the stock or a setting is bad, or `out` holds results that would be lost.
    """
    assessment = assessment_of(source, out, model, overrides, diagnostics, seed)
    return in_memory(run_loaded(assessment, out, Options(device=device)))


def assessment_of(
    source: str | Path | StockData,
    out: str | Path | None,
    model: str,
    overrides: Mapping[str, Any] | None,
    diagnostics: str | Iterable[str],
    seed: int,
) -> Study:
    """Read and checked, with the arguments of `fit_stock`."""
    with doing("reading the stock"):
        data = source if isinstance(source, StockData) else load_stock(source)
    inputs = Inputs(Path())
    plan = plan_fit(data, model, overrides or {}, inputs.function)
    folder = None if out is None else Path(out)
    assessment = _Assessment(plan, chosen_diagnostics(diagnostics, plan.estimator), seed, folder)
    assessment.files += inputs.files
    return assessment


class _Assessment(Study):
    has_replicates = resumes = False

    def __init__(self, plan: Plan, diagnostics: list[str], seed: int, folder: Path | None) -> None:
        data, reporting, model = plan.data, plan.reporting, plan.settings.model
        check_fleets_for_yield(data.stock, 0)
        constant = getattr(plan.estimator, "curve", None) == "constant"
        reference = reporting.reference or ("F40%" if constant else "Fmsy")
        ages = tuple(reporting.mean_f_ages) if reporting.mean_f_ages else None
        if reference != "Fmsy" and not plan.estimator.example_model().has_ages:
            raise InputError(f"reference: {plan.estimator.label} has no ages, so only Fmsy")
        self.plan, self.diagnostics = plan, diagnostics
        # The cost of a gradient, times the number that a search needs.
        yearly = data.stock.is_operating.sum() + len(data.stock.years)
        self._work = data.stock.natural_mortality.size * len(data.stock.fleets) * int(yearly)
        recent = plan.estimator.averages_selectivity, getattr(plan.settings, "unreliable_years", 0)
        self.status = StockStatus(data.stock, ages, reference, *recent)
        title = f"{data.stock.name}: {model_label(model)} assessment"
        header = {"format_version": 1, "kind": "fit", "title": title, "seed": seed}
        self.header, self.files = validated(Header, header, "fit"), data.files
        settings = {
            "estimator": plan.settings.model_dump(),
            "reporting": reporting.model_dump() | {"reference": reference},
            "report": {"diagnostics": diagnostics},
        }
        self.scenarios = {"fit": settings}
        about: dict[str, Any] = {
            "notes": data.notes,
            "warnings": list(data.warnings),
            "format": data.format,
            "has_ages": plan.estimator.example_model().has_ages,
            "exported": "operating model" in plan.estimator.offers,
            "catch_units": {fleet.name: fleet.catch_unit for fleet in data.stock.fleets},
        }
        if not about["has_ages"]:
            about["units"] = vars(data.stock.units) | {"ssb": data.stock.units.biomass}
        self.about = {"fit": about_stock(data) | about}
        self.digests, self._folder = {"the stock's data": _digest(data)}, folder

    def jobs(self, chunk_size: int) -> list[Job]:
        work = self._work * max(self.plan.reporting.draws / Reporting().draws, 1)
        return [Job(briefly(work < _BRIEF_WORK)(self._compute), (), 1)]

    def tables(self, outputs: Iterable[Any]) -> dict[str, Any]:
        ((tables, exported),) = outputs
        if self._folder is not None and self.about["fit"]["exported"]:
            save_export(exported, tables, self._folder)
        return tables

    @doing("assessing")
    def _compute(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The tables, and the files of the fitted operating model."""
        plan, estimator, data = self.plan, self.plan.estimator, self.plan.data
        minima = find_minima(estimator, data.observations)
        fitted, exported = minima.best, {}
        case = estimator, data.observations, fitted
        tables = {"fits.csv": fitted.table(), "data.csv": data_table(data)}
        tables["minima.csv"] = minima.table()
        alarms, cautions = (
            [*minima.alarms(), *plan.doubts],
            [*estimator.remarks(), *minima.cautions()],
        )
        spread = Uncertainty(None, None, None, [])
        if fitted.converged:
            spread, is_grave = self._uncertainty(fitted)
            (alarms if is_grave else cautions).extend(spread.problems)
            alarms += fit_alarms(fitted)
            cautions += bound_cautions(fitted) + estimator.cautions(*case[1:])
        else:
            ended = tables["fits.csv"].iloc[0]
            status = ", ".join(filter(None, [ended.status, ended.get("message")]))
            alarms.insert(
                0, f"The fit did not converge (status: {status}). Do not use its estimates."
            )
        if fitted.converged and "residuals" in estimator.offers:
            tables["residuals.csv"] = residuals(*case).astype({"age": float})
            tables["runs.csv"] = runs_test(*case).reset_index()
            cautions += residual_cautions(tables["runs.csv"])
            cautions += scatter_cautions(plan, tables["residuals.csv"])
        if "curvature" in estimator.offers and (fitted.converged or fitted.correction is None):
            found = separability(*case)
            (cautions if found.positive_definite else alarms).extend(found.messages())
        tables |= estimate_tables(self.status, fitted, spread) | dict(spread.tables)
        if fitted.converged and "operating model" in estimator.offers:
            known = estimator.conditioned(*case[1:])
            conditioned = ConditionedModel.of(dataclasses.replace(data, conditioned=known))
            settling, added = Settling.of(conditioned), conditioned.cautions[len(known.cautions) :]
            cautions += [*known.cautions, *settling.cautions()]
            known = dataclasses.replace(known, cautions=tuple(cautions), alarms=tuple(alarms))
            cautions += added  # loading the stock adds these again, so they are not saved with it
            if spread.draws is not None:
                estimate = known.model, known.fishing_mortality, known.recruitment_multipliers
                tables["draws.nc"] = draws_as_arrays(data.stock, spread.draws, estimate)
            exported = exported_files(plan, known, tables, self.status.reference, settling.years)
        elif fitted.converged:
            cautions.append(
                f"No mse.toml is written, and `jaxmse advise` cannot start from this fit: "
                f"{estimator.label} has no {FEATURES['operating model']}."
            )
        for name in self.diagnostics * bool(fitted.converged):
            try:
                with doing(f"running the {name}"), briefly(10 * self._work < _BRIEF_WORK):
                    tables |= diagnostic_tables(name, case, self.header.seed)
            except InputError as error:
                cautions.append(f"The {name} could not be run: {error}.")
        checks = [("alarm", text) for text in alarms] + [("caution", text) for text in cautions]
        tables["checks.csv"] = pd.DataFrame(checks, columns=["level", "message"], dtype=str)
        return tables | population_tables(data, fitted), exported

    @doing("working out intervals")
    def _uncertainty(self, fitted: Fit) -> tuple[Uncertainty, bool]:
        """With whether its problems are reasons not to trust the fit."""
        plan, seed = self.plan, self.header.seed
        data, count = plan.data.observations, plan.reporting.draws
        if sampler := getattr(plan.settings, "posterior", None):
            chains = sample_posterior(plan.estimator, data, fitted, seed=seed, **dict(sampler))
            with briefly(False):
                return posterior_uncertainty(chains, self.status, count), True
        spread = plan.estimator.uncertainty(data, fitted, self.status, count, seed)
        return spread, spread.lower is None


def _digest(data: StockData) -> str:
    """Of the stock as it would be saved, since one that was made in Python has no files."""
    return "sha256:" + hashlib.sha256(json.dumps(stock_files(data)).encode()).hexdigest()
