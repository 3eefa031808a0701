"""What a study found, in sentences computed from its results.

A scenario's case, a key of `_CASES`, says how its assessment differs from its truth. Its control is
another scenario with the same random draws, against which its errors are judged.
"""

import math
from collections import defaultdict

import numpy as np
import pandas as pd

from experiments.kinds.simulation.contrast_report import added_error, contrasts_of, kind_of_error
from experiments.kinds.simulation.model_forms import (
    density_ages,
    differ_only_in_timing,
    dynamics_of,
    has_truths_form,
    timing,
)
from experiments.kinds.simulation.scenario_view import ScenarioView, in_words, views_of
from experiments.reports.labels import method_of
from experiments.reports.lettering import tag_keys
from experiments.reports.parts import failed_fits, higher_minima, number, percent
from experiments.storage.results import Results
from operating_models.checks import listing

_CASES = {
    "ignored": "When density-dependent mortality is real but the assessment ignores it",
    "misplaced": "When the assessment has density-dependent mortality at the wrong time",
    "matched": "When the assessment has the truth's dynamics",
    "approximate": "When the assessment has other dynamics, but the true timing",
    "needless": "When the assessment allows for density-dependent mortality that is not there",
    "other": "When the assessment is another kind of model",
}
_MISTAKES = {
    "ignored": "Ignoring density-dependent mortality",
    "misplaced": "Density-dependent mortality at the wrong time",
    "needless": "Allowing for density-dependent mortality that is not there",
}
RIGHT_TIMING = "matched", "approximate"
WRONG_TIMING = tuple(_MISTAKES)
_MOST_NAMED = 4  # scenarios or quantities in one sentence
_FEW_REPLICATES = 100
_NO_PEAK = (
    "Replicates whose true or estimated yield still rises at the largest F allowed, and which so "
    "are left out of errors and verdicts that refer to that MSY"
)


def findings(results: Results, views: list[ScenarioView]) -> list[str]:
    """Return the opening sentences: the main result, other cases, status and convergence."""
    usable = [view for view in views if _has_projected_error(view)]
    sentences = [*_against_controls(contrasts_of(results), usable), *_by_case(usable)]
    sentences += filter(
        None, (_errors_without_projection(view) for view in views if not _has_projected_error(view))
    )
    if status := _worst_status(usable):
        sentences.append(status)
    return [*sentences, convergence(results)]


def _against_controls(contrasts: dict[str, pd.DataFrame], views: list[ScenarioView]) -> list[str]:
    """Return sentences on the error that one scenario of each case adds to its control's.

    That scenario is the one whose control has the least bias in projected SSB. The error of the
    first such case is also broken down by quantity.
    """
    sentences: list[str] = []
    named = {view.name: view for view in views}
    for case in _CASES:
        paired = {
            name: abs(rows.control_error["ssb_projected"])
            for name, rows in contrasts.items()
            if rows.n_compared["ssb_projected"] and case_of(named[name]) == case
        }
        if not paired:
            continue
        rows = contrasts[min(paired, key=paired.__getitem__)]
        view, control = (named[rows[side].iloc[0]] for side in ("scenario", "control"))
        opening = f"The change from its control to {view.label}"
        if case_of(control) in RIGHT_TIMING and differ_only_in_timing(
            view.settings, control.settings
        ):
            opening = _MISTAKES.get(case, opening)
        sentences.append(added_error(opening, view, control, rows))
        if len(sentences) == 1:
            sentences.append(kind_of_error(view, rows))
    return [*filter(None, sentences)]


def _by_case(views: list[ScenarioView]) -> list[str]:
    """Return sentences on the errors of each group of scenarios with the same mistakes."""
    wrong = {view.name: view.assumptions("wrong") for view in views}
    if len({tuple(words) for words in wrong.values() if words}) > _MOST_NAMED:
        vague = "a wrong assumption, which the table of scenarios names"
        wrong = {name: [vague] if words else [] for name, words in wrong.items()}
    groups = defaultdict(list)
    for case in _CASES:
        for view in sorted(views, key=lambda view: not wrong[view.name]):
            if case_of(view) == case:
                groups[_opening(view, wrong[view.name])].append(view)
    sentences = [_bias(opening, group) for opening, group in groups.items()]
    if len(views) > 1 and (count := sum(map(bool, wrong.values()))):
        tally = f"In {count} of the {len(views)} scenarios, the assessment has a wrong assumption."
        first = next(place for place, group in enumerate(groups.values()) if wrong[group[0].name])
        sentences[first] = f"{tally} {sentences[first]}"
    return sentences


def _opening(view: ScenarioView, wrong: list[str]) -> str:
    """Return the clause that says how an assessment differs from its truth: "When the ...".

    `wrong` has the words of its wrong assumptions.
    """
    case, fixed = case_of(view), view.assumptions("true")
    if wrong and case == "matched":
        return f"When the assessment has {listing(wrong)}"
    if wrong:
        return f"{_CASES[case]}, and also has {listing(wrong)}"
    opening = _CASES[case]
    if case == "matched" and "assumptions" in view.about and not view.assumptions("unchecked"):
        opening = "When the assessment has the same form as the truth"
    return f"{opening}, with {listing(fixed)}" if fixed else opening


def _has_projected_error(view: ScenarioView) -> bool:
    """Return whether a scenario has an error in projected SSB."""
    return not math.isnan(view.bias("ssb_projected"))


def _errors_without_projection(view: ScenarioView) -> str:
    """Return a sentence on the errors of a scenario that has none in projected SSB.

    Its estimator has no population to project, or its truth dies out in the projection. The result
    is "" if it has no errors to give, or its truth dies out by the last year of data.
    """
    errors = view.summary.median_relative_error.dropna()[:_MOST_NAMED]
    if view.has_died("ssb_final"):
        return ""
    if view.has_died("ssb_projected"):
        errors = view.summary.median_relative_error[["ssb_final", "depletion"]].dropna()
    phrases = [
        f"{percent(error, signed=True)} for {in_words(str(name), view)}"
        for name, error in errors.items()
    ]
    return f"In {view.mention}, the median error is {listing(phrases)}." if phrases else ""


def convergence(results: Results) -> str:
    """Return sentences on how many fits converged, and by which methods."""
    converged, total = (results.fits.status == "converged").sum(), len(results.fits)
    infinite = np.sum(results.fits.get("infinite", 0))
    ran_off = f", and {infinite:,} ran off to an infinite stock, so rank above all others"
    sentence = (
        f"{converged:,} of {total:,} fits converged{ran_off if infinite else ''}. Errors are "
        f"medians over those fits, of {results.manifest['replicates']:,} simulated data sets in "
        f"each scenario. {_methods(results)}"
    )
    if "contrasts.csv" in results.tables:
        sentence += " Each ± is a Monte Carlo standard error."
    return sentence


def _methods(results: Results) -> str:
    """Return the sentence that names the study's methods of fitting."""
    every = results.manifest["settings"].values()
    methods = list(dict.fromkeys(method_of(settings["estimator"]) for settings in every))
    return f"The {'method is' if len(methods) == 1 else 'methods are'} {listing(methods)}."


def alarms(results: Results) -> list[str]:
    """Return the reasons not to trust the results.

    They are a true stock that dies out, chains that did not converge, Hessians that are not
    positive definite, fits that stopped at a local minimum, and failed fits that left a message.
    """
    fits = results.fits
    unmixed = fits.status == "not_mixed"
    indefinite = fits.get("indefinite", unmixed & False)
    return [
        *filter(None, map(_collapse, views_of(results))),
        *_count_sentence(
            "Data sets whose chains did not converge, and are left out",
            unmixed.groupby(fits.scenario, sort=False).sum().to_dict(),
        ),
        *_count_sentence(
            "Fits whose Hessian is not positive definite, and which so have no intervals",
            indefinite.groupby(fits.scenario, sort=False).sum().to_dict(),
        ),
        *_higher_minima(fits),
        *_failures(fits),
    ]


def _collapse(view: ScenarioView) -> str:
    """Return a sentence if a scenario's truth dies out or never supplies its catches, else ""."""
    if view.has_died("ssb_final"):
        return (
            f"The true stock in {view.mention} dies out by {view.last_year}, so errors in its "
            "SSB and depletion have no meaning, and are left out."
        )
    if view.has_died("ssb_projected"):
        return (
            f"The true stock in {view.mention} dies out under the projected catch, so there is "
            f"no error in SSB in {view.horizon}. Lower projection.catch_multiplier or its years."
        )
    if view.settings["truth"].get("allow_collapse") and (view.fits.catch_shortfall > 0).all():
        return f"The true stock in {view.mention} never supplies all of the recorded catches."
    return ""


def _failures(fits: pd.DataFrame) -> list[str]:
    """Return, for each scenario, a sentence with what its estimator said of failed fits."""
    if "message" not in fits:
        return []
    failed = fits[(fits.status != "converged") & fits.message.notna()]
    return [
        failed_fits(f"In {name}", rows.message.value_counts(), (fits.scenario == name).sum())
        for name, rows in failed.groupby("scenario", sort=False)
    ]


def _higher_minima(fits: pd.DataFrame, *, all_searched: bool = False) -> list[str]:
    """Return a sentence for each scenario in which some fits stopped at a local minimum.

    A fit is `searched` if it was repeated from other starts, and `misled` if that found a lower
    minimum. With `all_searched`, only scenarios in which every fit was repeated are reported.
    Otherwise only the others are.
    """
    if "misled" not in fits:
        return []
    return [
        higher_minima(f"In {name}", rows.misled.sum(), rows.searched.sum(), len(rows))
        for name, rows in fits.groupby("scenario", sort=False)
        if rows.misled.any() and rows.searched.all() == all_searched
    ]


def _count_sentence(text: str, by_scenario: dict[str, int]) -> list[str]:
    """Return `text` with the count in each scenario as one sentence, or none if all are zero."""
    counts = [f"{count:,} in {name}" for name, count in by_scenario.items() if count]
    many = f"{sum(by_scenario.values()):,} in {len(counts)} scenarios"
    return [f"{text}: {many if len(counts) > _MOST_NAMED else listing(counts)}."] if counts else []


def cautions(results: Results) -> list[str]:
    """Return whatever limits the findings: the stock's notes, failed fits, untaken catches."""
    views = views_of(results)
    sentences = [note for note in dict.fromkeys(view.about["notes"] for view in views) if note]
    if results.manifest["replicates"] < _FEW_REPLICATES:
        sentences.append("With so few replicates, the medians are rough and the ranges rougher.")

    for view in views:
        given = view.summary[view.summary.median_estimate.notna()]
        if unmatched := [name for name in given.index[given.median_true.isna()] if name != "CR"]:
            sentences.append(
                f"In {view.label}, these estimates have no true value to be compared with: "
                f"{listing(unmatched)}. They are in the tables."
            )
    sentences += _count_sentence(
        "Fits that did not converge are left out of the medians, which can bias them",
        {
            view.label: (view.fits.status != "converged").sum()
            - np.sum(view.fits.get("infinite", 0))
            for view in views
        },
    )
    sentences += _count_sentence(
        "Fits that ran off to an infinite stock count in medians, but not in RMSE, boxes or bands",
        {view.label: np.sum(view.fits.get("infinite", 0)) for view in views},
    )
    for column, text in (
        ("catch_shortfall", "Replicates whose true stock could not supply the recorded catches"),
        ("true_projection_short", "True projections in which the catch could not all be taken"),
        ("estimated_projection_short", "Estimated projections with catch that could not be taken"),
        ("at_edge", "Fits whose R0 is the least that can supply the catches"),
        ("fmsy_at_limit", _NO_PEAK),
    ):
        sentences += _count_sentence(
            text, {view.label: (view.fits[column] > 0).sum() for view in views}
        )
    sentences += _count_sentence(
        "Fits in which bycatch alone would collapse the stock, and which so have no FMSY or BMSY",
        {view.label: (view.estimate.msy == 0).sum() for view in views},
    )
    sentences += _higher_minima(results.fits, all_searched=True)
    return sentences + tag_keys(view.title for view in views)


def case_of(view: ScenarioView) -> str:
    """Return how a scenario's assessment differs from its truth, as a key of `_CASES`.

    The case turns mainly on the ages at which each has density-dependent mortality.
    """
    models = view.settings["truth"], view.settings["estimator"]
    true, assumed = (timing(model, view.about["first_age"]) for model in models)
    has_users_function = models[0].get("natural_mortality") or ":" in models[0].get("curve", "")
    if dynamics_of(view.settings)[1] is None or has_users_function:
        return "other"
    if true - assumed:
        return "misplaced" if assumed else "ignored"
    if assumed - true:
        return "needless"
    return "matched" if has_truths_form(view.settings) else "approximate"


def _bias(opening: str, views: list[ScenarioView]) -> str:
    """Return sentences that go on from `opening` to the bias in projected and in final SSB."""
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
        if values:
            sentence += f" The median estimate of {listing(values)} ({views[0].method})."
    return sentence


def _errors(views: list[ScenarioView], quantity: str) -> str:
    """Return each scenario's bias in words, or only the extremes if there are many."""

    def words(view: ScenarioView) -> str:
        error = view.bias(quantity)
        if abs(error) < 0.005:  # it would be rounded to 0%
            return f"right to within 1% in {view.mention}"
        return f"{percent(abs(error))} too {'high' if error > 0 else 'low'} in {view.mention}"

    if len(views) <= _MOST_NAMED:
        return listing([words(view) for view in views])
    ranked = sorted(views, key=lambda view: view.bias(quantity))
    return f"between {words(ranked[0])} and {words(ranked[-1])}"


def _worst_status(views: list[ScenarioView]) -> str:
    """Return sentences on how often "overfished" is misjudged, now and in the projection.

    Each is for the worst scenario, at the first bycatch F. It is "" if no status can be compared.
    """
    now, ahead = [], []
    for view in views:
        status = view.status
        rows = status[(status.measure == "overfished") & (status.bycatch_f == view.bycatch_f[0])]
        for row in rows.dropna().itertuples():
            if row.year == view.last_year:
                now.append((row.misjudged, view.label))
            elif row.year > view.last_year:
                ahead.append((row.missed, view.label, row.year))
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
