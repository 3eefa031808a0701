"""What a study found, in sentences computed from its results."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd

from experiments.kinds.simulation.contrast_report import added_error, contrasts_of, kind_of_error
from experiments.kinds.simulation.model_forms import density_ages, dynamics_of, timing
from experiments.kinds.simulation.scenario_view import View, label, views_of
from experiments.reports.parts import failed_fits, higher_minima, number, percent
from experiments.storage.results import Results
from operating_models.checks import listing

_CASES = {
    "ignored": "When density-dependent mortality is real but the assessment ignores it",
    "misplaced": "When the assessment has density-dependent mortality at the wrong time",
    "matched": "When the assessment has the same form as the truth",
    "approximate": "When the assessment has other dynamics, but the true timing",
    "needless": "When the assessment allows for density-dependent mortality that is not there",
    "other": "When the assessment is another kind of model",
}
_MISTAKES = {
    "ignored": "Ignoring density-dependent mortality",
    "misplaced": "Density-dependent mortality at the wrong time",
    "needless": "Allowing for density-dependent mortality that is not there",
}
_MOST_NAMED = 4
_FEW_REPLICATES = 100


def findings(results: Results, views: list[View]) -> list[str]:
    """The main result first, then the other cases, stock status and convergence."""
    usable = [view for view in views if _projects(view)]
    groups = defaultdict(list)
    for view in usable:
        groups[case_of(view)].append(view)
    sentences = _against_controls(contrasts_of(results), groups)
    sentences += [_bias(_CASES[case], groups[case]) for case in _CASES if groups[case]]
    sentences += filter(None, (_unprojected(view) for view in views if not _projects(view)))
    if status := _worst_status(usable):
        sentences.append(status)
    return [*sentences, convergence(results)]


def _against_controls(
    contrasts: dict[str, pd.DataFrame], groups: dict[str, list[View]]
) -> list[str]:
    """For each case, the scenario whose control is least biased. The first also by quantity."""
    sentences: list[str] = []
    for case in _CASES:
        paired = {
            view.name: abs(contrasts[view.name].control_error["ssb_projected"])
            for view in groups[case]
            if view.name in contrasts and contrasts[view.name].n_compared["ssb_projected"]
        }
        if paired:
            view = next(
                own for own in groups[case] if own.name == min(paired, key=paired.__getitem__)
            )
            opening = _MISTAKES.get(case, f"The change from its control to {view.name}")
            own = [added_error(opening, view, contrasts[view.name])]
            sentences += own + [kind_of_error(view, contrasts[view.name])] * (not sentences)
    return [*filter(None, sentences)]


def _projects(view: View) -> bool:
    return not math.isnan(view.bias("ssb_projected"))


def _unprojected(view: View) -> str:
    """For an estimator that gives some quantities, but no population to project."""
    errors = view.summary.median_relative_error.dropna()[:_MOST_NAMED]
    parts = [
        f"{percent(error, signed=True)} for {label(str(name), view)}"
        for name, error in errors.items()
    ]
    return f"In {view.name}, the median error is {listing(parts)}." if parts else ""


def convergence(results: Results) -> str:
    """How many fits converged."""
    converged, total = (results.fits.status == "converged").sum(), len(results.fits)
    infinite = np.sum(results.fits.get("infinite", 0))
    ran_off = f", and {infinite:,} ran off to an infinite stock, so rank above all others"
    return (
        f"{converged:,} of {total:,} fits converged{ran_off * bool(infinite)}. Errors are medians "
        f"over those fits, of {results.manifest['replicates']:,} simulated data sets in each "
        "scenario."
        + " Each ± is a Monte Carlo standard error."
        * ("contrasts.csv" in results.tables)
    )


def alarms(results: Results) -> list[str]:
    """Unmixed chains, Hessians that are not positive definite, and fits at a higher minimum."""
    fits = results.fits
    unmixed = fits.status == "not_mixed"
    indefinite = fits.get("indefinite", unmixed & False)
    return [
        *_counted(
            "Data sets whose chains did not converge, and are left out",
            unmixed.groupby(fits.scenario, sort=False).sum().to_dict(),
        ),
        *_counted(
            "Fits whose Hessian is not positive definite, and which so have no intervals",
            indefinite.groupby(fits.scenario, sort=False).sum().to_dict(),
        ),
        *_higher_minima(fits),
        *_failures(fits),
    ]


def _failures(fits: pd.DataFrame) -> list[str]:
    """What an estimator said of the fits that it failed."""
    if "message" not in fits:
        return []
    failed = fits[(fits.status != "converged") & fits.message.notna()]
    return [
        failed_fits(f"In {name}", own.message.value_counts(), (fits.scenario == name).sum())
        for name, own in failed.groupby("scenario", sort=False)
    ]


def _higher_minima(fits: pd.DataFrame) -> list[str]:
    """Where every replicate was searched again, none is left in doubt."""
    if "misled" not in fits:
        return []
    return [
        higher_minima(f"In {name}", own.misled.sum(), own.searched.sum())
        for name, own in fits.groupby("scenario", sort=False)
        if own.misled.any() and not own.searched.all()
    ]


def _counted(text: str, flags: dict[str, int]) -> list[str]:
    counts = [f"{count:,} in {name}" for name, count in flags.items() if count]
    many = f"{sum(flags.values()):,} in {len(counts)} scenarios"
    return [f"{text}: {many if len(counts) > _MOST_NAMED else listing(counts)}."] * bool(counts)


def cautions(results: Results) -> list[str]:
    """Whatever limits the findings: the stock's own notes, failed fits and catches not taken."""
    views = views_of(results)
    sentences = [note for note in dict.fromkeys(view.about["notes"] for view in views) if note]
    if results.manifest["replicates"] < _FEW_REPLICATES:
        sentences.append("With so few replicates, the medians are rough and the ranges rougher.")

    for view in views:
        given = view.summary[view.summary.median_estimate.notna()]
        if own := [name for name in given.index[given.median_true.isna()] if name != "CR"]:
            sentences.append(
                f"In {view.name}, these estimates have no true value to be compared with: "
                f"{listing(own)}. They are in the tables."
            )
    sentences += _counted(
        "Fits that did not converge are left out of the medians, which can bias them",
        {
            view.name: (view.fits.status != "converged").sum()
            - np.sum(view.fits.get("infinite", 0))
            for view in views
        },
    )
    sentences += _counted(
        "Fits that ran off to an infinite stock count in medians, but not in RMSE, boxes or bands",
        {view.name: np.sum(view.fits.get("infinite", 0)) for view in views},
    )
    for column, text in (
        ("catch_shortfall", "Replicates whose true stock could not supply the recorded catches"),
        ("true_projection_short", "True projections in which the catch could not all be taken"),
        ("estimated_projection_short", "Estimated projections with catch that could not be taken"),
        ("at_edge", "Fits whose R0 is the least that can supply the catches"),
        ("fmsy_at_limit", "Replicates in which FMSY is the largest F allowed, not a peak of yield"),
    ):
        sentences += _counted(text, {view.name: (view.fits[column] > 0).sum() for view in views})
    return sentences


def case_of(view: View) -> str:
    """How a scenario's assessment stands to its truth: one of the keys of `_CASES`."""
    models = view.settings["truth"], view.settings["estimator"]
    true, assumed = (timing(model, view.about["first_age"]) for model in models)
    is_own = models[0].get("natural_mortality") or ":" in models[0].get("curve", "")
    if (dynamics := dynamics_of(view.settings))[1] is None or is_own:
        return "other"
    if true - assumed:
        return "misplaced" if assumed else "ignored"
    if assumed - true:
        return "needless"
    return "matched" if dynamics[0] == dynamics[1] else "approximate"


def _bias(opening: str, views: list[View]) -> str:
    lengths = {view.settings["projection"]["years"] for view in views}
    ahead = f"{min(lengths)} years ahead" if len(lengths) == 1 and min(lengths) > 1 else "ahead"
    sentence = (
        f"{opening}, spawning biomass projected {ahead} is {_errors(views, 'ssb_projected')}. "
        f"In the last year of data it is {_errors(views, 'ssb_final')}."
    )
    if len(views) == 1 and case_of(views[0]) == "needless":
        settings = views[0].settings
        ages = set(density_ages(settings["estimator"])) - set(density_ages(settings["truth"]))
        medians = views[0].summary.median_estimate
        values = [f"Md{age} is {number(medians[f'Md{age}'], 2)}" for age in sorted(ages)]
        sentence += f" The median estimate of {listing(values)}." * bool(values)
    return sentence


def _errors(views: list[View], quantity: str) -> str:
    def words(view: View) -> str:
        error = view.bias(quantity)
        if abs(error) < 0.005:
            return f"right to within 1% in {view.name}"
        return f"{percent(abs(error))} too {'high' if error > 0 else 'low'} in {view.name}"

    if len(views) <= _MOST_NAMED:
        return listing([words(view) for view in views])
    ranked = sorted(views, key=lambda view: view.bias(quantity))
    return f"between {words(ranked[0])} and {words(ranked[-1])}"


def _worst_status(views: list[View]) -> str:
    """The overfished verdict now, and at its worst in the projection, at the first bycatch F."""
    now, ahead = [], []
    for view in views:
        status = view.status
        rows = status[(status.measure == "overfished") & (status.bycatch_f == view.bycatch_f[0])]
        for row in rows.dropna().itertuples():
            if row.year == view.last_year:
                now.append((row.misjudged, view.name))
            elif row.year > view.last_year:
                ahead.append((row.missed, view.name, row.year))
    if not now:
        return ""
    share, name = max(now, key=lambda entry: entry[0])
    sentence = "Whether the stock is overfished in the last year of data is "
    sentence += (
        f"misjudged in up to {percent(share)} of fits ({name})." if share else "never misjudged."
    )
    share, name, year = max(ahead, key=lambda entry: entry[0], default=(0, "", 0))
    if share:
        sentence += (
            f" At worst, {percent(share)} of projections show a healthy stock while it is "
            f"truly overfished ({name}, in {year})."
        )
    return sentence
