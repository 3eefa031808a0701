"""From an assessment's folder to the tables of its advice."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.commands.advise.catch_limits import CatchLimits
from experiments.commands.advise.settings import AdviceSettings, checked_advising
from experiments.commands.advise.sources import AdviceInputs, load_source
from experiments.running.jobs import Header, Job, Study
from experiments.running.runner import Options, run_loaded
from experiments.storage.results import Results
from experiments.studies.idle_settings import announced, without_effect
from experiments.studies.inputs import about_stock
from experiments.studies.schema import check_mean_f_ages
from mse.advice.targets import PROXY
from operating_models import InputError
from operating_models.engine.activity import activity
from operating_models.readers.files.settings import validated

_EVEN_CHANCE = 0.5


def advise_stock(
    path: str | Path,
    out: str | Path | None = None,
    *,
    spr: float | None = None,
    rebuild_by: int | None = None,
    p_star: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int = 1,
    device: str = "cpu",
) -> Results:
    """Return status and catch limits. Read `results.checks` before using the other tables.

    Args:
        path: The folder of a fit or of a Stock Synthesis run.
        spr: The limit is F at this spawning potential ratio. If None, the assessment's own.
        rebuild_by: The year in which SSB is to reach its level at that limit.
        p_star: The ABC is this quantile of yield. 0.4 if None.
        overrides: Values for other dotted keys, such as `{"interim.2025.catch.trawl": 5200}`.

    Raises:
        InputError: If the input or a setting is bad, or `out` holds results that would be lost.
    """
    targets = {"spr": spr, "rebuild_by": rebuild_by, "p_star": p_star}
    settings = checked_advising(targets, overrides or {})
    with activity("reading the assessment"):
        source = load_source(Path(path), settings)
    study = _AdviceStudy(source, _resolved(source, settings), seed)
    study.warnings = announced(_idle_settings(source, settings))
    return run_loaded(study, out, Options(device=device))


def _idle_settings(source: AdviceInputs, settings: AdviceSettings) -> list[str]:
    """Return a warning if `draws` is set but has no effect, as no random futures are needed."""
    yield_is_drawn = source.conditioned.draws is not None and not settings.yield_cv
    if "draws" not in settings.model_fields_set or settings.rebuild_by or yield_is_drawn:
        return []
    return [without_effect("draws", "there is no plan to rebuild, and P* rests on a CV")]


def _assessments_target(source: AdviceInputs) -> dict[str, float | str]:
    """Return the `spr` or the `reference` setting for the target F that the assessment names.

    If it names none, the target is FMSY, or an SPR proxy where recruitment is constant.
    """
    conditioned = source.conditioned
    if conditioned.future.spr is not None:
        return {"spr": conditioned.future.spr}
    is_constant = conditioned.model.has_constant_recruitment
    named = conditioned.data.assessment.get("reference") or conditioned.reference
    return {"reference": named or (PROXY if is_constant else "Fmsy")}


def _resolved(source: AdviceInputs, settings: AdviceSettings) -> AdviceSettings:
    """Return checked settings, in which the assessment's values fill those left unset."""
    ages = settings.mean_f_ages or source.data.assessment.get("mean_f_ages")
    check_mean_f_ages(ages, source.data.stock.ages)
    changes = {"mean_f_ages": ages, "f_measure": _f_measure(source, settings, bool(ages))}
    changes["current_years"] = settings.current_years or source.conditioned.future.current_years
    if settings.rebuild_by is not None:
        _check_rebuilding_year(source, settings)
        changes["rebuild_probability"] = settings.rebuild_probability or _EVEN_CHANCE
    if not (settings.spr or settings.reference):
        changes |= _assessments_target(source)
    return validated(AdviceSettings, settings.model_dump() | changes, "the assessment's settings")


def _f_measure(source: AdviceInputs, settings: AdviceSettings, has_mean_f_ages: bool) -> str:
    """Return the name of the F that status is judged by: the user's, or else the assessment's."""
    if settings.f_measure == "mean_f" and not has_mean_f_ages:
        raise InputError("f_measure is mean_f, which needs mean_f_ages")
    if settings.f_measure:
        return settings.f_measure
    if source.conditioned.future.harvest_rate and not settings.mean_f_ages:
        return "harvest_rate"
    if has_mean_f_ages:
        return "mean_f"
    # The largest F at age can be that of bycatch, which is the same at the MFMT as now.
    return "directed_f" if source.data.stock.is_bycatch.any() else "apical_f"


def _check_rebuilding_year(source: AdviceInputs, settings: AdviceSettings) -> None:
    """Refuse a year to rebuild by that the managed years of the projection cannot affect.

    The managed years follow the data and any interim years, whose catch or F is already settled.
    """
    stock, options = source.data.stock, source.assumptions.options
    first = max([stock.years[-1], *options["interim_catch"], *options["interim_f"]]) + 1
    possible = range(first + 1, stock.years.stop + settings.years)
    if settings.rebuild_by not in possible:
        raise InputError(
            f"the year to rebuild by must be after the first managed year, {first}, and no later "
            f"than {possible.stop - 1} unless `years` is raised"
        )


class _AdviceStudy(Study):
    """Advice as a study of one job, so that it is saved and reported like any other."""

    has_replicates = resumes = False

    def __init__(self, source: AdviceInputs, settings: AdviceSettings, seed: int) -> None:
        data, title = source.data, f"{source.data.stock.name}: catch advice"
        header = {"format_version": 1, "kind": "advice", "title": title, "seed": seed}
        self.header, self.files = validated(Header, header, "advise"), data.files
        self.source, self.settings = source, settings
        self.scenarios = {"advice": {"advice": settings.model_dump()}}
        about = {
            "notes": data.notes,
            "warnings": list(data.warnings),
            "catch_units": {fleet.name: fleet.catch_unit for fleet in data.stock.fleets},
        }
        self.about = {"advice": about_stock(data) | about}

    def jobs(self, chunk_size: int) -> list[Job]:
        return [Job(self._compute, (), 1)]

    @activity("working out advice")
    def _compute(self) -> dict[str, pd.DataFrame]:
        """Return every table of the advice, by file name."""
        limits = CatchLimits(self.source, self.settings, self.header.seed, [*self.warnings])
        return limits.tables()

    def tables(self, outputs: Iterable[dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
        return dict(*outputs)
