"""From a stock's files to the folder of its assessment."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from experiments.commands.fit.assessing import AssessmentRun
from experiments.commands.fit.benchmarks import status_of
from experiments.commands.fit.diagnostics import chosen_diagnostics
from experiments.commands.fit.export import save_export
from experiments.commands.fit.settings import FitPlan, configured_model, plan_fit
from experiments.commands.fit.tables import FitTables
from experiments.reports.labels import model_label
from experiments.running.jobs import Header, Job, Study
from experiments.running.manifest import describe
from experiments.running.runner import Options, run_loaded
from experiments.stocks.writing import stock_files
from experiments.storage.results import Results, in_memory
from experiments.studies.inputs import Inputs, about_stock
from operating_models import InputError, StockData, load_stock
from operating_models.benchmarks.yields import check_fleets_for_yield
from operating_models.engine.activity import activity
from operating_models.quantities import catch_basis
from operating_models.readers.files.settings import key_parts, validated


def fit_stock(
    source: str | Path | StockData,
    out: str | Path | None = None,
    *,
    model: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    diagnostics: str | Iterable[str] = (),
    seed: int = 1,
    device: str = "cpu",
) -> Results:
    """Assess a stock in any format. Read `results.checks` before using the other tables.

    Args:
        out: A folder for the tables, the report, the fitted operating model and `mse.toml`, a
            closed-loop study of it.
        model: A name that `jaxmse check` lists, or `"file.py:function"` for your own. By default
            it is the one that the stock's files configure, or else "conventional".
        overrides: Values for dotted keys of `[assessment]`, such as `{"recruitment.sd": 0.9}`.
        diagnostics: Any of "retrospective", "hindcast", "leave-one-out", "profile", "jitter"
            and "self-test", or "all".

    Raises:
        InputError: If the stock or a setting is bad, or `out` holds results that would be lost.
    """
    data, model = read_for_fit(source, model)
    assessment = assessment_of(data, out, model, overrides, diagnostics, seed)
    return in_memory(run_loaded(assessment, out, Options(device=device)))


def read_for_fit(source: str | Path | StockData, model: str | None) -> tuple[StockData, str]:
    """Return the stock, and the name of the model: that given, or else the one in its files."""
    with activity("reading the stock"):
        data = source if isinstance(source, StockData) else load_stock(source)
    return data, model or configured_model(data)


def assessment_of(
    data: StockData,
    out: str | Path | None,
    model: str,
    overrides: Mapping[str, Any] | None,
    diagnostics: str | Iterable[str],
    seed: int,
    announce: Callable[[Results], None] | None = None,
) -> Study:
    """Return an assessment that is checked and ready to run, from the arguments of `fit_stock`.

    It will call `announce` with its estimates, before it exports them or runs any diagnostic.
    """
    inputs, overrides = Inputs(Path()), dict(overrides or {})
    plan = plan_fit(data, model, overrides, inputs.function)
    folder = None if out is None else Path(out)

    def without_curve() -> FitPlan:
        """Return the same plan with constant recruitment."""
        kept = {key: value for key, value in overrides.items() if "compensation_ratio" not in key}
        table = {
            key: data.assessment[key] for key in data.assessment if key != "compensation_ratio"
        }
        other = dataclasses.replace(data, assessment=table)
        return plan_fit(other, model, kept | {"curve": "constant"})

    chosen = chosen_diagnostics(diagnostics, plan.estimator)
    assessment = _FitStudy(plan, without_curve, chosen, seed, folder, announce)
    assessment.files += inputs.files
    # The keys that the user gave, as they could be stored in either table of the settings.
    keys = [key_parts(key.removeprefix("assessment.")) for key in (*overrides, "model")]
    assessment.stated = [(table, *key) for table in ("estimator", "reporting") for key in keys]

    def reloaded(values: Mapping[tuple[str, ...], Any]) -> Study:
        """Return the same assessment with the `values` that an earlier fit in `out` had."""
        # Each key loses its first part, which is the table, and becomes a dotted override.
        kept = {".".join(map(json.dumps, key[1:])): value for key, value in values.items()}
        other = assessment_of(data, out, model, overrides | kept, diagnostics, seed, announce)
        other.stated = assessment.stated
        return other

    assessment.reloaded = reloaded
    return assessment


class _FitStudy(Study):
    """An assessment as a study of one job, so that it is saved and reported like any other."""

    has_replicates = resumes = False

    def __init__(
        self,
        plan: FitPlan,
        without_curve: Callable[[], FitPlan],
        diagnostics: list[str],
        seed: int,
        folder: Path | None,
        announce: Callable[[Results], None] | None,
    ) -> None:
        data, reporting, model = plan.data, plan.reporting, plan.settings.model
        check_fleets_for_yield(data.stock, 0)
        reference = status_of(plan).reference
        if reference != "Fmsy" and not plan.estimator.example_model().has_ages:
            raise InputError(f"reference: {plan.estimator.label} has no ages, so only Fmsy")

        def with_manifest(tables: FitTables) -> None:
            if announce is not None:
                announce(Results(describe(self, "any"), tables))

        self._work = AssessmentRun(plan, without_curve, diagnostics, seed, with_manifest)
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
            "exported": "operating model" in plan.estimator.offers and not plan.doubts,
            "doubts": plan.doubts,
            "is_directed_f": not reporting.mean_f_ages and bool(data.stock.is_bycatch.any()),
            "catch_units": {fleet.name: fleet.catch_unit for fleet in data.stock.fleets},
            "catch_bases": {fleet.name: catch_basis(fleet) for fleet in data.stock.fleets},
        }
        if not about["has_ages"]:
            about["units"] = vars(data.stock.units) | {"ssb": data.stock.units.biomass}
        self.about = {"fit": about_stock(data) | about}
        self.digests, self._folder = {"the stock's data": _digest(data)}, folder

    def jobs(self, chunk_size: int) -> list[Job]:
        return [Job(self._work.run, (), 1)]

    def tables(self, outputs: Iterable[tuple[FitTables, dict[str, str]]]) -> FitTables:
        """Return the fit's tables, after saving its stock and study files in any folder."""
        ((tables, exported),) = outputs
        if self._folder is not None and self.about["fit"]["exported"]:
            save_export(exported, tables, self._folder)
        return tables


def _digest(data: StockData) -> str:
    """Return a hash of the stock as it would be saved, since one made in Python has no files."""
    return "sha256:" + hashlib.sha256(json.dumps(stock_files(data)).encode()).hexdigest()
