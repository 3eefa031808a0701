"""From a stock's files to the tables of its assessment."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators import CatchAtAge, Fit, fit, residuals, runs_test, separability
from experiments.assessment.diagnostics import chosen_diagnostics, diagnostic_tables
from experiments.assessment.export import exported_files
from experiments.assessment.settings import Plan, plan_fit
from experiments.assessment.status import StockStatus
from experiments.assessment.tables import data_table, estimate_tables, population_tables
from experiments.assessment.uncertainty import (
    Uncertainty,
    evaluated,
    own_draw,
    posterior_uncertainty,
    uncertainty_of,
)
from experiments.results import Results
from experiments.running.runner import Options, run_loaded
from experiments.stocks.draws import draws_tree
from experiments.stocks.writing import write_files
from experiments.studies.inputs import about_stock
from experiments.studies.interface import Header, Job, Study
from operating_models import InputError, StockData, load_stock
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY
from operating_models.readers.settings import validated
from operating_models.yields import check_fleets_for_yield

_MOST_NAMED = 6
_SD_MISMATCH, _MEAN_MISMATCH = 1.5, 1.15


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
        out: A folder for the tables, the report and the fitted operating model.
        model: "conventional", "density-dependent", "sra" or "vpa".
        overrides: Values for dotted keys of `[assessment]`, such as `{"recruitment.sd": 0.9}`.
        diagnostics: Any of "retrospective", "hindcast", "profile", "jitter" and "self-test", or
            "all".

    Raises:
        InputError: If the stock or a setting is bad, or `out` holds results that would be lost.
    """
    data = source if isinstance(source, StockData) else load_stock(source)
    plan = plan_fit(data, model, overrides or {})
    assessment = _Assessment(plan, chosen_diagnostics(diagnostics, model), seed)
    results = run_loaded(assessment, out, Options(device=device))
    if out is not None:
        _export(assessment.exported, Path(out))
    return results


def _export(files: dict[str, str], out: Path) -> None:
    """A stock folder or study file that is already there may have been edited, and is kept."""
    kept = [name for name in ("stock/stock.toml", "study.toml") if (out / name).exists()]
    tops = {Path(name).parts[0] for name in kept}
    write_files(
        {name: text for name, text in files.items() if Path(name).parts[0] not in tops}, out
    )


class _Assessment(Study):
    has_replicates = resumes = False

    def __init__(self, plan: Plan, diagnostics: list[str], seed: int) -> None:
        data, reporting, model = plan.data, plan.reporting, plan.settings.model
        check_fleets_for_yield(data.stock, 0)
        constant = getattr(plan.estimator, "curve", None) == "constant"
        reference = reporting.reference or ("F40%" if constant else "Fmsy")
        ages = tuple(reporting.mean_f_ages) if reporting.mean_f_ages else None
        self.plan, self.diagnostics = plan, diagnostics
        self.status = StockStatus(data.stock, ages, reference, model == "vpa")
        title = f"{data.stock.name}: {model.upper() if len(model) == 3 else model} assessment"
        header = {"format_version": 1, "kind": "fit", "title": title, "seed": seed}
        self.header, self.files = validated(Header, header, "fit"), data.files
        settings = {
            "estimator": plan.settings.model_dump(),
            "reporting": reporting.model_dump() | {"reference": reference},
            "report": {"diagnostics": diagnostics},
        }
        self.scenarios = {"fit": settings}
        about = {
            "notes": data.notes,
            "warnings": list(data.warnings),
            "format": data.format,
            "catch_units": {fleet.name: fleet.catch_unit for fleet in data.stock.fleets},
        }
        self.about = {"fit": about_stock(data) | about}
        self.exported: dict[str, str] = {}

    def jobs(self, chunk_size: int) -> list[Job]:
        return [Job(self._compute, (), 1)]

    def tables(self, outputs: Iterable[Any]) -> dict[str, Any]:
        (tables,) = outputs
        return tables

    def _compute(self) -> dict[str, Any]:
        plan, data = self.plan, self.plan.data
        fitted = fit(plan.estimator, data.observations)
        case: tuple[Any, Any, Any] = plan.estimator, data.observations, fitted
        tables = {"fits.csv": fitted.table(), "data.csv": data_table(data)}
        checks = [("alarm", text) for text in plan.doubts]
        spread = Uncertainty(None, None, None, [])
        if fitted.converged:
            options = self.status, plan.reporting.draws, self.header.seed
            if sampler := getattr(plan.settings, "posterior", None):
                spread = posterior_uncertainty(case, sampler, *options)
            else:
                spread = uncertainty_of(*case, *options)
            level = "alarm" if sampler or spread.lower is None else "caution"
            checks += [(level, text) for text in spread.problems]
            checks += [("caution", text) for text in _cautions(plan, fitted)]
            tables["residuals.csv"] = residuals(*case).astype({"age": float})
            tables["runs.csv"] = runs_test(*case).reset_index()
            self.exported = exported_files(plan, fitted, spread.draws is not None)
            for name in self.diagnostics:
                try:
                    tables |= diagnostic_tables(name, case, self.header.seed)
                except InputError as error:
                    checks.append(("caution", f"The {name} could not be run: {error}."))
        else:
            status = fitted.table().status[0]
            checks.insert(
                0,
                (
                    "alarm",
                    f"The fit did not converge (status: {status}). Do not use its estimates.",
                ),
            )
        if isinstance(plan.estimator, CatchAtAge) and (
            fitted.converged or plan.estimator.method == "mode"
        ):
            found = separability(*case)
            checks += [
                ("caution" if found.positive_definite else "alarm", text)
                for text in found.messages()
            ]
        if spread.draws is not None:
            tables["draws.nc"] = draws_tree(data.stock, spread.draws)
        return {
            **estimate_tables(data.stock, evaluated(self.status, fitted), spread),
            **population_tables(data, fitted),
            **tables,
            "checks.csv": pd.DataFrame(checks, columns=["level", "message"], dtype=str),
        }


def _cautions(plan: Plan, fitted: Fit) -> list[str]:
    """Parameters on bounds, and assumptions that the fit contradicts or rests on."""
    estimator, sentences = plan.estimator, []
    if bounded := [str(name) for name in np.array(fitted.names)[fitted.on_bound]]:
        more = f" and {len(bounded) - _MOST_NAMED} more" * (len(bounded) > _MOST_NAMED)
        sentences.append(
            "These estimates are on a bound, so intervals may be too narrow: "
            f"{', '.join(bounded[:_MOST_NAMED])}{more}."
        )
    if plan.settings.model == "sra":
        sentences.append(
            "A stock reduction analysis starts from an unfished stock, has no recruitment "
            f"variation, uses no ages, and assumes a steepness, here {plan.settings.steepness:g}."
        )
    if plan.settings.model == "vpa":
        sentences.append(
            "The bootstrap leaves out the scatter of recruits about their curve, so its intervals "
            "for R0, CR and the reference points are too narrow."
        )
        if (largest := fitted.history.fishing_mortality.max()) > MAX_FISHING_MORTALITY:
            sentences.append(
                f"F reaches {largest:.1f}. In a VPA, a cohort with no catch at the last "
                "true age is "
                "taken to have died out; a younger plus group avoids that."
            )
    if not isinstance(estimator, CatchAtAge):
        return sentences
    found, assumed = float(np.std(fitted.recruitment_deviations)), float(estimator.recruitment.sd)
    if estimator.method == "mode" and found > _SD_MISMATCH * assumed > 0:
        sentences.append(
            f"Recruitment deviations have a standard deviation of {found:.2f}, but "
            f"{assumed:.2f} was "
            "assumed. Set recruitment.sd, or estimate it with method = 'laplace'."
        )
    ratio = float(np.mean(own_draw(estimator, plan.data.observations, fitted)[2]))
    if abs(np.log(ratio)) > np.log(_MEAN_MISMATCH):
        sentences.append(
            f"Estimated recruitment averages {ratio:.2f} times the curve's. SSB and yield at the "
            f"reference points follow the curve, so may be too {'low' if ratio > 1 else 'high'}."
        )
    if (
        limit := estimator.max_fishing_mortality
    ) is not None and fitted.history.fishing_mortality.max() > 0.8 * limit:
        sentences.append(
            f"Some F is near or above its soft limit of {limit:g}, which so affects the fit."
        )
    return sentences
