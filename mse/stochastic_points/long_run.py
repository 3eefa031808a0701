"""An assessed stock's long-run yield and risk at each F, and the ICES points that follow."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd

from mse.stochastic_points.simulation import LongRunDraws, Scan, autoregression, scanned
from mse.stochastic_points.summaries import RISK, capped_range, curves_of, f_at_risk, msy_range
from mse.unweighed import with_weights_filled
from operating_models import ConditionedModel, History, InputError, OperatingModel, Stock
from operating_models.assessed.curve_fits import fit_curves
from operating_models.assessed.refitted_curves import paired_years
from operating_models.checks import (
    Values,
    checked_count,
    checked_number,
    position_of,
    require_unique,
)
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.dynamics.recruitment import CURVES, GeneralCurve
from operating_models.engine.compiling import compiled, without_optimisation
from operating_models.engine.copying import with_fields
from operating_models.observation.windows import window
from operating_models.quantities import mean_f
from operating_models.schedule import Schedule

_CLIPPED = 3.0  # the most sds that log recruitment may lie from its curve
_POINTS, _MOST_F = 40, 3.0  # the size of the default grid of F, and its highest possible value
_PILOTS = 64  # replicates that are run first, to find how far that grid must reach
# A run's least default length, its longest, and the generations in which it forgets its start.
_USUAL_YEARS, MOST_YEARS, _GENERATIONS = 200, 1000, 6


class StochasticPoints(NamedTuple):
    """What `LongRun.points` finds.

    Attributes:
        points: The `f` of each `point`, and the median `ssb` and `landings` there. NaN for one that
            is not reached.
        curves: From `LongRun.scan`, for each `case`: "constant F", "advice rule" and "no error".
    """

    points: pd.DataFrame
    curves: pd.DataFrame


class LongRun:
    """Simulations to a random equilibrium, as in ICES's eqsim. All fleets scale together.

    Each replicate has its own curve: the likeliest of the `curves` for a resample of the pairs of
    SSB and recruits.

    Args:
        mean_f_ages: The first and last age of mean F.
        curves: Any of "ricker", "beverton-holt", "segmented" and "constant".
        recruitment_years: Those of the recruits that are fitted. By default, all.
        biology_years: Each year has the weights, maturity and M of one of these, and the
            selectivity and retention of one of the `selectivity_years`. By default, the last ten.
        average_biology: Use the means of those years instead. So does `average_selectivity`.
        autocorrelation: Recruitment has that of the residuals about each replicate's curve.
        f_cv: The sd of each year's new error in log F, which also keeps `f_phi` of the last.
        ssb_cv: The sd of the log SSB that the advice rule sees.
        like_eqsim: Follow two habits of that program. The break of a segmented curve is the first
            minimum from the median SSB, and catch weights come from a year picked on its own.
        years: Of each run, of which the last `kept` count. By default 200, or more if the stock
            needs longer to forget its start.

    Attributes:
        pairs: The `year` of the recruits, their parents' `ssb`, and the `recruits`.
        fits: Each replicate's `curve`, its parameters, `sd` and `autocorrelation`.
        years: Of each run.
    """

    def __init__(
        self,
        conditioned: ConditionedModel,
        mean_f_ages: Sequence[int],
        *,
        curves: Sequence[str] = ("ricker", "beverton-holt", "segmented"),
        recruitment_years: range | None = None,
        biology_years: range | None = None,
        selectivity_years: range | None = None,
        average_biology: bool = False,
        average_selectivity: bool = False,
        autocorrelation: bool = True,
        f_cv: float = 0.212,
        f_phi: float = 0.423,
        ssb_cv: float = 0.0,
        like_eqsim: bool = False,
        replicates: int = 1000,
        years: int | None = None,
        kept: int = 50,
        seed: int = 1,
    ) -> None:
        model, stock = conditioned.model, conditioned.stock
        if not model.mortalities_add:
            raise InputError("stochastic reference points need a model with an instantaneous F")
        for name in curves or [""]:
            position_of("curve", name, list(CURVES))
        require_unique("curve", list(curves))
        if years is None:
            years = _years_to_settle(model.applied_to(stock), checked_count("kept", kept))
        self.years = years
        if checked_count("kept", kept) > checked_count("years", years):
            raise InputError("kept: must be no more than years")
        checked_number("f_cv and ssb_cv", min(f_cv, ssb_cv), at_least=0)
        checked_number("f_phi", f_phi, above=-1, below=1)
        ages = window("mean_f_ages", range(mean_f_ages[0], mean_f_ages[-1] + 1), stock.ages)
        last_ten = stock.years[-10:]
        biology = _Pool(
            window("biology_years", biology_years or last_ten, stock.years), average_biology
        )
        selectivity = _Pool(
            window("selectivity_years", selectivity_years or last_ten, stock.years),
            average_selectivity,
        )
        rows, lag = paired_years(stock, recruitment_years), stock.ages[0]
        with without_optimisation():
            history = jax.device_get(conditioned.history())
        self.pairs = pd.DataFrame(
            {
                "year": stock.years[rows],
                "ssb": history.ssb[rows.start - lag : rows.stop - lag],
                "recruits": history.recruits[rows],
            }
        )
        columns = ages.start, ages.stop
        schedules = _schedules(
            model.applied_to(stock), history, columns, biology, selectivity, like_eqsim
        )
        with without_optimisation():
            dynamics = jax.device_get(_dynamics(model, schedules.at(0)))
        self._scan = Scan(
            dynamics,
            schedules,
            f=np.zeros(0),
            trigger=np.zeros(()),
            recruits=np.asarray(self.pairs.recruits.mean()),
            kept=kept,
            columns=columns,
            has_discards=bool(schedules.discarded_weight.any()),
        )

        # Each replicate has its own generator, so its draws do not depend on their number.
        generators = [
            np.random.default_rng([seed, number])
            for number in range(checked_count("replicates", replicates))
        ]
        count, self._is_correlated = len(self.pairs), autocorrelation
        self._takes_first_minimum = like_eqsim
        self._resamples = np.array([rng.integers(count, size=count) for rng in generators])
        self._picks = np.array(
            [rng.integers(len(schedules.killed), size=years) for rng in generators]
        )
        normals = np.array([rng.standard_normal((3, years)) for rng in generators])
        self._normals, self._ssb_errors = normals[:, 0], np.exp(ssb_cv * normals[:, 2])
        self._f_errors = np.exp(f_cv / np.sqrt(1 - f_phi**2) * autoregression(normals[:, 1], f_phi))
        self.fits = self._best_curves(curves, None)

    def scan(
        self,
        blim: float,
        f: Values | None = None,
        *,
        btrigger: float = 0.0,
        errors: bool = True,
        break_ssb: float | None = None,
    ) -> pd.DataFrame:
        """Return, by `f`, the 5%, 50% and 95% points and the mean of each outcome, and `risk`.

        The outcomes are SSB, landings, recruits and discards.

        Args:
            blim: Risk is the chance that SSB is at or below this.
            f: Rising values of mean F. By default 40, as far as yield falls and risk is high.
            btrigger: Below this SSB, F falls in proportion.
            errors: Whether F and the SSB that is seen have their errors.
            break_ssb: Use a segmented curve that bends here, in place of the fitted curves.
        """
        scan, draws = self.inputs(btrigger, errors, break_ssb)
        checked_number("blim", blim, above=0)
        f = _default_grid(scan, draws, blim) if f is None else np.asarray(f, float)
        if f.ndim != 1 or len(f) < 6 or f[0] < 0 or not np.all(np.diff(f) > 0):
            raise InputError("f: needs six or more rising values, from 0 up")
        return curves_of(f, scanned(scan._replace(f=f), draws), blim)

    def points(self, blim: float, btrigger: float, f: Values | None = None) -> StochasticPoints:
        """Return FMSY and its range, Fp.05 and Flim, each from the `scan` that ICES defines."""
        if btrigger < blim:
            raise InputError(f"btrigger, {btrigger:g}, is below blim, {blim:g}")
        cases = {
            "constant F": self.scan(blim, f),
            "advice rule": self.scan(blim, f, btrigger=btrigger),
            "no error": self.scan(blim, f, errors=False, break_ssb=blim),
        }
        best, safe = msy_range(cases["constant F"]), f_at_risk(cases["advice rule"], RISK)
        capped = capped_range(cases["constant F"], cases["advice rule"])
        rates = {
            "Fmsy": ("constant F", best["f"]),
            "Fmsy_lower": ("constant F", best["lower"]),
            "Fmsy_upper": ("constant F", best["upper"]),
            "Fp05": ("advice rule", safe),
            "Flim": ("no error", f_at_risk(cases["no error"], 0.5)),
            "Fmsy_capped": ("advice rule", capped["f"]),
            "Fmsy_lower_capped": ("advice rule", capped["lower"]),
            "Fmsy_upper_capped": ("advice rule", capped["upper"]),
        }
        rows = [
            (
                name,
                value,
                *(
                    np.interp(value, cases[case].f, cases[case][column])
                    for column in ("ssb_p50", "landings_p50", "discards_p50")
                ),
                case,
            )
            for name, (case, value) in rates.items()
        ]
        curves = pd.concat(cases, names=["case"]).reset_index("case").reset_index(drop=True)
        return StochasticPoints(
            pd.DataFrame(rows, columns=["point", "f", "ssb", "landings", "discards", "case"]),
            curves,
        )

    def inputs(
        self, btrigger: float = 0.0, errors: bool = True, break_ssb: float | None = None
    ) -> tuple[Scan, LongRunDraws]:
        """Return the stock's schedules and every replicate's random draws, ready for `scanned`.

        The arguments are those of `scan`. The `Scan` that is returned has no values of F yet.
        """
        fits = self.fits if break_ssb is None else self._best_curves(["segmented"], break_ssb)
        deviations = autoregression(self._normals, fits.autocorrelation.to_numpy())
        multipliers = np.exp(fits.sd.to_numpy()[:, None] * deviations.clip(-_CLIPPED, _CLIPPED))
        names = [field.name for field in dataclasses.fields(GeneralCurve)]
        curve = GeneralCurve(*(fits[name].to_numpy() for name in names))
        noise = (
            values if errors else np.ones_like(values)
            for values in (self._f_errors, self._ssb_errors)
        )
        trigger = checked_number("btrigger", btrigger, at_least=0)
        return self._scan._replace(trigger=trigger), LongRunDraws(
            curve, self._picks, multipliers, *noise
        )

    def _best_curves(self, names: Sequence[str], break_ssb: float | None) -> pd.DataFrame:
        """Fit each named curve to each replicate's resample, and return its best by AIC.

        Returns:
            A row for each replicate: its `curve`, that curve's parameters, the `sd` and
            `autocorrelation` of its residuals, and `is_unbent` if the data show no levelling off.
        """
        ssb, recruits, tables = self.pairs.ssb.to_numpy(), self.pairs.recruits.to_numpy(), []
        for name in names:
            fits = fit_curves(
                name,
                ssb[self._resamples],
                recruits[self._resamples],
                break_ssb,
                is_local=self._takes_first_minimum,
            )
            residuals = np.log(recruits / fits.curve(ssb))
            correlation = _autocorrelation(residuals) * self._is_correlated
            columns = {
                "sd": fits.sd,
                "autocorrelation": correlation.clip(-0.99, 0.99),
                "is_unbent": fits.is_unbent,
            }
            # By AIC. A constant has one parameter fewer.
            columns["score"] = len(ssb) * np.log(np.maximum(fits.sd, 1e-12)) - (name == "constant")
            curve = jax.tree.map(lambda values: values[:, 0], fits.curve).in_general_form()
            tables.append(pd.DataFrame({"curve": name} | dataclasses.asdict(curve) | columns))
        every = pd.concat(tables).rename_axis("replicate").sort_values("score", kind="stable")
        return every[~every.index.duplicated()].sort_index().drop(columns="score").reset_index()


def _years_to_settle(stock: Stock, kept: int) -> int:
    """Return a length of run in which six unfished generations pass before the `kept` years."""
    mortality = np.asarray(stock.natural_mortality[-1])
    output = np.exp(mortality - mortality.cumsum(axis=1)) * stock.fecundity[-1]
    # The plus group holds all later ages, which raises both its output and its mean age.
    dying, ages = -np.expm1(-mortality[:, -1]), np.array(stock.ages, float) + 0 * output
    output[:, -1] /= dying
    ages[:, -1] += (1 - dying) / dying
    # A generation is the mean age of the parents, weighted by their spawning output.
    settled = kept + _GENERATIONS * np.sum(ages * output) / max(output.sum(), 1e-300)
    return int(np.clip(np.ceil(settled), max(_USUAL_YEARS, kept), MOST_YEARS))


def _default_grid(scan: Scan, draws: LongRunDraws, blim: float) -> np.ndarray:
    """Return evenly spaced values of F, far enough to reach high risk and falling yield.

    A pilot run of a few replicates finds how far that is. Under an advice rule yield need not fall,
    so high risk is enough.
    """
    wide = np.append(0.0, np.geomspace(0.01, _MOST_F, _POINTS - 1))
    pilots = jax.tree.map(lambda values: values[:_PILOTS], draws)
    rough = curves_of(wide, scanned(scan._replace(f=wide), pilots), blim)
    # Go a tenth beyond the first F with a risk over 60% and yield a fifth below its peak.
    has_fallen = rough.landings_p50 < 0.8 * rough.landings_p50.cummax()
    is_far = (rough.risk > 0.6) & (has_fallen | bool(scan.trigger > 0))
    highest = 1.1 * wide[max(is_far.argmax(), 1)] if is_far.any() else _MOST_F
    return np.linspace(0, highest, _POINTS)


def _autocorrelation(residuals: np.ndarray) -> np.ndarray:
    """Return the correlation between successive years in each row of `[replicate, year]`."""
    before, after = residuals[:, :-1], residuals[:, 1:]
    before, after = before - before.mean(1, keepdims=True), after - after.mean(1, keepdims=True)
    scale = np.sqrt(np.sum(before**2, 1) * np.sum(after**2, 1))
    return np.sum(before * after, 1) / np.maximum(scale, 1e-12)


@compiled
def _dynamics(model: OperatingModel, schedule: Schedule) -> InstantaneousDynamics:
    """Return the model's step, without the numbers with which its history began."""
    return cast(InstantaneousDynamics, with_fields(model, initial_numbers=None).dynamics(schedule))


class _Pool(NamedTuple):
    """The rows of the past years that future years are drawn from, or are the mean of."""

    rows: slice
    is_averaged: bool

    def choices(self, values: np.ndarray) -> np.ndarray:
        """Return the `values` of those years, or their mean as a single year."""
        return values.mean(axis=0, keepdims=True) if self.is_averaged else values


def _schedules(
    stock: Stock,
    history: History,
    columns: tuple[int, int],
    biology: _Pool,
    selectivity: _Pool,
    separate_weights: bool,
) -> Schedule:
    """Return a schedule for each pair of a year of biology and one of selectivity, or of means.

    Each is at a mean F of 1. Of the coefficients by fleet, only those of deaths, landings and
    discards are set.

    Args:
        columns: The position of the first age of mean F, and one past that of the last.
        separate_weights: A third year gives the weights of the catch.
    """
    stock = with_fields(
        stock.with_selectivity(dict.fromkeys(stock.fleet_names, 1.0)), survival_multipliers=None
    )
    stock = with_weights_filled(stock, np.isin(stock.years, stock.years[biology.rows]))
    yearly, f_at_age = stock.schedule(), history.f_at_age
    levels = mean_f(f_at_age, history.numbers, columns)[selectivity.rows]
    if not np.all(levels > 0):
        raise InputError("selectivity_years: includes a year without fishing at mean_f_ages")
    killed = f_at_age[selectivity.rows] / levels[:, None, None, None]
    # Divide that F at age into landings and discards, by each fleet's shares of the deaths.
    dying = np.where(yearly.killed > 0, yearly.killed, 1.0)[selectivity.rows]
    fates = jax.tree.map(
        lambda *fleets: killed * np.stack(fleets, axis=1)[selectivity.rows] / dying,
        *(fleet.fates() for fleet in stock.fleets),
    )
    weights = [
        np.stack(values, axis=1)
        for values in zip(
            *((f.landed_weight, f.released_weight) for f in stock.fleets), strict=True
        )
    ]

    biologies, weights = jax.tree.map(
        lambda values: biology.choices(values[biology.rows]), (yearly, weights)
    )
    killed, fates = jax.tree.map(selectivity.choices, (killed, fates))
    # Every combination of a year of biology, one of selectivity and any one of catch weights.
    counts = len(weights[0]), len(killed), len(weights[0]) if separate_weights else 1
    of_biology, of_fishery, of_weights = np.indices(counts).reshape(3, -1)
    fates = jax.tree.map(lambda values: values[of_fishery], fates)
    landed, released = (
        values[of_weights if separate_weights else of_biology] for values in weights
    )
    return dataclasses.replace(
        biologies.at(of_biology),
        killed=killed[of_fishery],
        landed_weight=fates.landed * landed,
        discarded_weight=fates.discarded * released,
    )
