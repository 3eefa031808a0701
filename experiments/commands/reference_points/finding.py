"""From an assessment's folder to the tables of its stochastic reference points."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from experiments.commands.alarms import checks_table
from experiments.commands.overrides import with_overrides
from experiments.running.jobs import Header, Job, Study
from experiments.running.runner import Options, run_loaded
from experiments.stocks.at_age_tables import AtAge, conditioned_on
from experiments.stocks.conditioned import load_conditioned
from experiments.storage.results import Results
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.schema import check_mean_f_ages, years_of
from mse import LongRun
from mse.stochastic_points.long_run import MOST_YEARS
from operating_models import ConditionedModel, InputError, Stock, load_stock
from operating_models.assessed.conditioned import history_of
from operating_models.assessed.curve_fits import fit_curves
from operating_models.assessed.draws import Draws
from operating_models.checks import listing, naming
from operating_models.dynamics.recruitment import Segmented
from operating_models.engine.activity import activity
from operating_models.engine.batching import map_replicates
from operating_models.engine.compiling import without_optimisation
from operating_models.readers.files.settings import NonNegative, Positive, Settings, validated
from operating_models.readers.shared_tables import Span

KIND = "reference-points"
_USUAL_SD = 0.2  # of log SSB in the last year, for an assessment without draws
_Z_95 = 1.645  # Bpa = Blim exp(1.645 sd), so SSB estimated at Bpa is 95% sure to be above Blim
_MANY = 0.25  # above this share of replicates, curves that never level off earn a caution
_F_VALUES = 40  # between 0 and a `max_f` that the user gives


class ReferencePointSettings(Settings):
    """Every key of the command. `docs/how-to/reference-points.md` describes each."""

    blim: Positive | None = None
    btrigger: Positive | None = None
    ssb_sd: NonNegative | None = None
    mean_f_ages: Span | None = None
    at_age: AtAge | None = None
    max_f: Positive | None = None
    curves: list[str] = Field(default=["ricker", "beverton-holt", "segmented"], min_length=1)
    recruitment_years: Span | None = None
    biology_years: Span | None = None
    selectivity_years: Span | None = None
    average_biology: bool = False
    average_selectivity: bool = False
    autocorrelation: bool = True
    f_cv: NonNegative = 0.212
    f_phi: float = Field(default=0.423, gt=-1, lt=1)
    ssb_cv: NonNegative = 0.0
    like_eqsim: bool = False
    replicates: int = Field(default=1000, ge=10, le=10_000)
    years: int | None = Field(default=None, ge=2, le=MOST_YEARS)
    kept: int = Field(default=50, ge=1, le=200)


def find_reference_points(
    source: str | Path | ConditionedModel,
    out: str | Path | None = None,
    *,
    blim: float | None = None,
    btrigger: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int = 1,
    device: str = "cpu",
) -> Results:
    """Return stochastic FMSY, its range, Fp.05 and Flim. Read `results.checks` first.

    Args:
        source: The folder of a fit or of a Stock Synthesis run, or a stock with a history.
        blim: In the stock's unit of SSB. If None, the bend of a segmented curve.
        btrigger: If None, Bpa.
        overrides: Values for other keys, such as `{"biology_years": [2015, 2024]}`.

    Raises:
        InputError: If the input or a setting is bad, or `out` holds results that would be lost.
    """
    contents = with_overrides({"blim": blim, "btrigger": btrigger}, overrides or {})
    settings, inputs = (
        validated(ReferencePointSettings, contents, "the settings given"),
        Inputs(Path()),
    )
    if settings.blim and settings.btrigger and settings.btrigger < settings.blim:
        raise InputError(f"btrigger, {settings.btrigger:g}, is below blim, {settings.blim:g}")
    with activity("reading the assessment"):
        if isinstance(source, ConditionedModel):
            conditioned = source
        elif settings.at_age is None:
            conditioned = load_conditioned(source)
        else:
            with naming("the settings given", "at_age"):
                conditioned = conditioned_on(load_stock(source), settings.at_age, inputs.table)
    study = _ReferencePointStudy(conditioned, settings, seed)
    study.files += inputs.files
    return run_loaded(study, out, Options(device=device))


class _ReferencePointStudy(Study):
    """The search as a study of one job, so that it is saved and reported like any other."""

    has_replicates = resumes = False

    def __init__(
        self, conditioned: ConditionedModel, settings: ReferencePointSettings, seed: int
    ) -> None:
        data, self._conditioned = conditioned.data, conditioned
        if not (ages := settings.mean_f_ages or data.assessment.get("mean_f_ages")):
            raise InputError("needs the ages of mean F, as in --set mean_f_ages=[3,6]")
        check_mean_f_ages(ages, data.stock.ages)
        header = {"format_version": 1, "kind": KIND, "seed": seed}
        header["title"] = f"{data.stock.name}: stochastic reference points"
        self.header, self.files = validated(Header, header, KIND), data.files
        self._settings = settings = settings.model_copy(update={"mean_f_ages": list(ages)})
        options = settings.model_dump(exclude={"blim", "btrigger", "ssb_sd", "at_age", "max_f"})
        options |= {
            key: years_of(key, span) for key, span in options.items() if key.endswith("_years")
        }
        self._run = LongRun(conditioned, **options, seed=seed)
        self.scenarios = {KIND: {"assumptions": settings.model_dump() | {"years": self._run.years}}}
        self._blim, self._cautions = (
            (settings.blim, []) if settings.blim else _default_blim(self._run.pairs)
        )
        self.about = {KIND: about_stock(data) | {"warnings": list(data.warnings)}}

    def jobs(self, chunk_size: int) -> list[Job]:
        return [Job(self._compute, (), 1)]

    def tables(self, outputs: Iterable[dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
        return dict(*outputs)

    @activity("simulating")
    def _compute(self) -> dict[str, pd.DataFrame]:
        """Simulate the long run at each F, and return every table by file name."""
        settings, run = self._settings, self._run
        blim, cautions = self._blim, list(self._cautions)
        cautions += self._conditioned.cautions_with_any_curve
        sd = self._ssb_sd() if settings.ssb_sd is None else settings.ssb_sd
        bpa = blim * float(np.exp(_Z_95 * sd))
        f = None if settings.max_f is None else np.linspace(0, settings.max_f, _F_VALUES)
        long_run = run.points(blim, settings.btrigger or bpa, f)
        if (share := run.fits.is_unbent.mean()) > _MANY:
            cautions.append(
                f"In {share:.0%} of replicates, recruitment does not level off within the data. "
                "Their long-run stock at a low F is a guess, and so FMSY may be too."
            )
        alarms = [*self._conditioned.alarms, *_why_missing(long_run.points, long_run.curves)]
        levels = {"Blim": blim, "Bpa": bpa, "Btrigger": settings.btrigger or bpa}
        return {
            "reference_points.csv": long_run.points,
            "biomass_points.csv": pd.DataFrame({"point": list(levels), "ssb": levels.values()}),
            "curves.csv": long_run.curves,
            "stock_recruit.csv": run.pairs,
            "curve_draws.csv": run.fits,
            "checks.csv": checks_table(alarms, cautions),
        }

    def _ssb_sd(self) -> float:
        """Return the sd of log SSB in the last year among the draws, or 0.2 if there are none."""
        if (draws := self._conditioned.draws) is None:
            return _USUAL_SD
        with without_optimisation():
            return float(np.log(map_replicates(_last_ssb, self._conditioned.stock, draws)).std())


def _default_blim(pairs: pd.DataFrame) -> tuple[float, list[str]]:
    """Return Blim as the bend of a segmented stock-recruit curve, and a caution that says so.

    `pairs` has the assessed `ssb` and `recruits`, to which the curve is fitted.
    """
    fits = fit_curves("segmented", pairs.ssb, pairs.recruits)
    if fits.is_unbent.any():
        raise InputError(
            "needs --blim. Recruitment rises with SSB over all the years fitted, so a segmented "
            f"curve has no bend to take for it. SSB ranges from {pairs.ssb.min():.4g} to "
            f"{pairs.ssb.max():.4g}"
        )
    curve = fits.curve
    assert isinstance(curve, Segmented)
    blim, source = float((curve.plateau / curve.alpha).item()), "the bend of a segmented curve"
    if blim <= pairs.ssb.min() * (1 + 1e-9):
        source = "Bloss, the lowest SSB, since recruitment does not fall with SSB in the pairs"
    return blim, [
        f"Blim was not given, so it is {source}. ICES chooses it from the stock-recruit plot: "
        "check that, and give --blim."
    ]


def _last_ssb(stock: Stock, draw: Draws) -> jax.Array:
    """Return one draw's SSB in the last assessed year."""
    return history_of(stock, draw, None).ssb[-1]


def _why_missing(points: pd.DataFrame, curves: pd.DataFrame) -> list[str]:
    """Return a sentence with the reason for each reference point that was not found.

    Args:
        points: The reference points, whose `f` is NaN if they were not found.
        curves: The long-run landings and risk at each F that was tried.
    """
    sentences, missing = [], points[points.f.isna()]
    for row in missing[~missing.point.str.endswith("capped")].itertuples():
        scan = curves[curves.case == row.case]
        # The risk at the first F, which is zero, against the risk that defines the point.
        if scan.risk.iloc[0] > {"Fp05": 0.05, "Flim": 0.5}.get(row.point, 1.0):
            why = (
                f"SSB is at or below Blim in {scan.risk.iloc[0]:.0%} of years even without fishing"
            )
        elif not scan.landings_p50.max() > 0:
            why = "no F gives any landings"
        elif row.point == "Fmsy_lower" and "Fmsy" in set(missing.point):
            why = "there is no Fmsy"
        else:
            why = f"it is not reached by an F of {scan.f.max():.3g}. A higher max_f looks further"
        sentences.append(f"There is no {row.point}, since {why}.")
    if capped := missing.point[missing.point.str.endswith("capped")].tolist():
        sentences.append(f"Those leave {listing(capped)} unknown too.")
    return sentences
