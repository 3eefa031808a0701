"""From an assessment's folder to the tables of its advice."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from experiments.commands.advise.catch_limits import Advice
from experiments.commands.advise.settings import Advising, checked_advising
from experiments.commands.advise.sources import Source, load_source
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
    """Status and catch limits. Read `results.checks` before using the other tables.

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
    study = _Advising(source, _resolved(source, settings), seed)
    study.warnings = announced(_idle(source, settings))
    return run_loaded(study, out, Options(device=device))


def _idle(source: Source, settings: Advising) -> list[str]:
    has_spread = source.conditioned.draws is not None and not settings.yield_cv
    if "draws" not in settings.model_fields_set or settings.rebuild_by or has_spread:
        return []
    return [without_effect("draws", "there is no plan to rebuild, and P* rests on a CV")]


def _own_target(source: Source) -> dict[str, Any]:
    """The assessment's. One that names none has FMSY, unless its recruitment is constant."""
    conditioned = source.conditioned
    if conditioned.future.spr is not None:
        return {"spr": conditioned.future.spr}
    is_constant = conditioned.model.has_constant_recruitment
    named = conditioned.data.assessment.get("reference") or conditioned.reference
    return {"reference": named or (PROXY if is_constant else "Fmsy")}


def _resolved(source: Source, settings: Advising) -> Advising:
    """With the defaults that depend on the stock, and checked against it."""
    stock, options = source.data.stock, source.assumptions.options
    ages = settings.mean_f_ages or source.data.assessment.get("mean_f_ages")
    check_mean_f_ages(ages, stock.ages)
    stated = "harvest_rate" if source.conditioned.future.harvest_rate else None
    default = "mean_f" if settings.mean_f_ages else stated
    # The largest F at age can be that of bycatch, which is the same at the MFMT as now.
    plain = "directed_f" if stock.is_bycatch.any() else "apical_f"
    measure = settings.f_measure or default or ("mean_f" if ages else plain)
    if measure == "mean_f" and not ages:
        raise InputError("f_measure is mean_f, which needs mean_f_ages")
    first = max([stock.years[-1], *options["interim_catch"], *options["interim_f"]]) + 1
    possible = range(first + 1, stock.years.stop + settings.years)
    if settings.rebuild_by is not None and settings.rebuild_by not in possible:
        raise InputError(
            f"the year to rebuild by must be after the first managed year, {first}, and no later "
            f"than {possible.stop - 1} unless `years` is raised"
        )
    changes = {"mean_f_ages": ages, "f_measure": measure}
    changes["current_years"] = settings.current_years or source.conditioned.future.current_years
    if settings.rebuild_by is not None:
        changes["rebuild_probability"] = settings.rebuild_probability or _EVEN_CHANCE
    if not (settings.spr or settings.reference):
        changes |= _own_target(source)
    return validated(Advising, settings.model_dump() | changes, "the assessment's settings")


class _Advising(Study):
    has_replicates = resumes = False

    def __init__(self, source: Source, settings: Advising, seed: int) -> None:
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
    def _compute(self) -> dict[str, Any]:
        return Advice(self.source, self.settings, self.header.seed, [*self.warnings]).tables()

    def tables(self, outputs: Iterable[Any]) -> dict[str, Any]:
        return dict(*outputs)
