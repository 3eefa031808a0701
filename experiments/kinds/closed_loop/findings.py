"""The sentences that open a closed-loop report: alarms, findings and cautions."""

import math

from experiments.kinds.closed_loop import first_decision, grid_report
from experiments.kinds.closed_loop.readings import (
    assessment_of,
    cell,
    first_decisions_of,
    main_model,
    measure,
    settings_of,
    tunings,
    wide,
)
from experiments.reports.lettering import tag_keys
from experiments.reports.parts import (
    failed_fits,
    higher_minima,
    number,
    percent,
    points,
    quoted,
    with_error,
)
from experiments.storage.results import Results
from mse.evaluation.comparison import REFERENCE_SET, best_within, is_within
from mse.evaluation.worst_year import ICES_REPLICATES
from operating_models.checks import listing

# The report cautions below so many replicates, and above this share of failed assessments.
_FEW_REPLICATES, _MANY_FALLBACKS = 250, 0.01


def alarms(results: Results) -> list[str]:
    """Return alarms of unusable advice, failed fits, local minima and failed tuning."""
    sentences = [
        f"The rule of {quoted(row.procedure)} returned NaN, infinity or a negative number for "
        f"{row.first_faulty_year:.0f}, and in all in {row.n_faulty:,} of {row.n:,} replicates of "
        f"{quoted(row.operating_model)}. It has no metrics there. The other procedures' are "
        f"complete."
        for row in results.counts[results.counts.n_faulty > 0].itertuples()
    ]
    if "failures.csv" in results.tables:
        totals = results.counts.groupby("procedure").assessments.sum()
        for name, rows in results.failures.groupby("procedure", sort=False):
            counts = rows.groupby("message").fits.sum()
            sentences.append(failed_fits(f"Under {quoted(name)}", counts, totals[name]))
    sentences += _higher_minima(results, all_searched=False)
    sentences += [
        f"{quoted(name)} never had the benchmark that its rule needs, so only its fallback was "
        "tried. Give the rule an `f`, or an `spr` that can be reached."
        for name in _never_had_benchmark(results)
    ]
    for name, rows in tunings(results):
        if not rows.reached.all():
            sentences.append(f"No values tried keep {quoted(name)} within the limit of risk.")
        elif not rows.holds.all():
            sentences.append(f"The tuned {quoted(name)} breaks the limit of risk on fresh draws.")
    return sentences + grid_report.alarms(results)


def _higher_minima(results: Results, *, all_searched: bool) -> list[str]:
    """Return a sentence for each run in which some fits had stopped at a local minimum.

    Those were found by fitting again from other starts. A run is one procedure in one operating
    model.

    Args:
        all_searched: Describe the runs in which every fit was so checked. If False, describe those
            in which only a sample was.
    """
    if "misled" not in results.counts:
        return []
    return [
        higher_minima(
            f"Under {quoted(row.procedure)} in {quoted(row.operating_model)}",
            row.misled,
            row.searched,
            row.assessments,
        )
        for row in results.counts.itertuples()
        if row.misled and (row.searched >= row.assessments) == all_searched
    ]


def findings(results: Results) -> list[str]:
    """Return the opening sentences: the best safe procedure, contrasts and convergence.

    With several operating models, one says what it would add to know which is true.
    """
    settings, unit = settings_of(results), results.manifest["about"]["units"]["biomass"]
    table = wide(results, main_model(results)).dropna(subset=["yield", "risk3"])
    limits = settings["performance"]
    choices, untried = results.manifest["about"]["choices"], _only_fell_back(results)
    table = table[table.index.isin(choices) & ~table.index.isin(untried)]
    if table.empty:
        return ["No procedure has results."]
    safe = table[is_within(table.risk3, limits["max_risk"])]
    best = best_within(table.risk3, table["yield"], limits["max_risk"])
    where = (
        "over the reference set"
        if main_model(results) == REFERENCE_SET
        else f"in {quoted(main_model(results))}"
    )
    allowed = f"risk within {100 * limits['max_risk']:g}% {where}"
    if len(safe) > 1:
        opening = f"Of the {len(safe)} procedures with {allowed}, {quoted(best)} lands most"
    elif len(safe):
        opening = f"Only {quoted(best)} has {allowed}"
    else:
        opening = f"No procedure has {allowed}. {quoted(best)} comes nearest"
    captions = results.metrics.set_index("metric").caption
    sentences = [
        f"{opening}: {number(table['yield'][best])} {unit} a year, at a risk of "
        f"{percent(table.risk3[best], digits=1)}.",
        f"Risk is the {captions.risk3[0].lower()}{captions.risk3[1:]}. It is from "
        f"{results.manifest['replicates']:,} replicates{_correction(results)}.",
        *(
            f"{quoted(name)} knows the true model, so it is a yardstick and not a choice."
            for name in settings["running"]["procedures"]
            if name not in choices
        ),
        *grid_report.findings(results),
        *(text for pair in limits["contrasts"] for text in _contrast(results, *pair)),
    ]
    return [*sentences, *_value_of_knowing(results), *_convergence(results)]


def _value_of_knowing(results: Results) -> list[str]:
    """Return a sentence on what it would add to know which operating model is true."""
    if main_model(results) != REFERENCE_SET:
        return []
    gain = results.information.iloc[0]
    if math.isnan(gain.value):
        return []
    return [
        f"Knowing the true operating model before choosing would add {cell(results, gain)} to "
        f"{measure(results, gain.metric)}, over the best single procedure, {quoted(gain.best)}."
    ]


def _convergence(results: Results) -> list[str]:
    """Return a list of one passage on how many assessments converged, or of none without any."""
    fits, failed = results.counts.assessments.sum(), results.counts.fallbacks.sum()
    if not fits:
        return []
    kinds = (assessment_of(results, name) for name in settings_of(results)["running"]["procedures"])
    text = f"{fits - failed:,} of {fits:,} assessments converged.{_fallbacks(results)}"
    if which := "; ".join(dict.fromkeys(filter(None, kinds))):
        text += f" Their models and methods: {which}."
    return [text]


def _correction(results: Results) -> str:
    """Return a clause that says so if risk 3 is corrected for few replicates, or else nothing."""
    is_few = 1 < results.manifest["replicates"] < ICES_REPLICATES
    if is_few and results.manifest["about"].get("risk3_corrected"):
        return f", and is corrected to what {ICES_REPLICATES:,} would give on average"
    return ""


def _contrast(results: Results, procedure: str, baseline: str) -> list[str]:
    """Return, by operating model, how a procedure changes the baseline's yield and risk."""
    rows, unit = results.differences, results.manifest["about"]["units"]["biomass"]
    rows, sentences = rows[(rows.procedure == procedure) & (rows.baseline == baseline)], []
    for model, metrics in rows[rows.operating_model != REFERENCE_SET].groupby(
        "operating_model", sort=False
    ):
        taken, risk = (metrics.set_index("metric").loc[key] for key in ("yield", "risk3"))
        if not math.isnan(taken.value):
            base = wide(results, str(model))["yield"][baseline]
            change = (
                with_error(taken.value / base, taken.mc_se / base, signed=True)
                if base
                else f"{number(taken.value)} {unit}"
            )
            sentences.append(
                f"In {quoted(str(model))}, using {quoted(procedure)} in place of "
                f"{quoted(baseline)} changes landings by {change}, and risk by "
                f"{points(risk.value, risk.mc_se)} points."
            )
    return sentences


def _never_had_benchmark(results: Results) -> list[str]:
    """Return the procedures whose rule never decided, and at times lacked its benchmark."""
    totals = results.counts.groupby("procedure").sum(numeric_only=True)
    return [name for name in _only_fell_back(results) if totals.loc[name].get("no_benchmark")]


def _only_fell_back(results: Results) -> list[str]:
    """Return the procedures whose every decision was made by the fallback."""
    totals = results.counts.groupby("procedure").sum(numeric_only=True)
    fell_back = totals.fallbacks + totals.get("no_benchmark", 0)
    return list(
        totals.index[(fell_back > 0) & (fell_back == totals.get("decisions", totals.assessments))]
    )


def _fallbacks(results: Results) -> str:
    """Return a sentence on what was done in place of the assessments that failed, if any did."""
    settings, names = settings_of(results), results.counts.procedure[results.counts.fallbacks > 0]
    given = (
        settings["procedures"][name].get("fallback", settings["procedure"].get("fallback"))
        for name in names
    )
    done = (
        "the last TAC was kept"
        if fallback in (None, {"name": "last-catch"})
        else f"the fallback {quoted(fallback.get('name', 'rule'))} decided"
        for fallback in given
    )
    return f" For the rest, {' or '.join(dict.fromkeys(done))}." if len(names) else ""


def cautions(results: Results) -> list[str]:
    """Return the stock's notes, and reasons to read the numbers with care."""
    sentences, counts = list(filter(None, [results.manifest["about"]["notes"]])), results.counts
    if results.manifest["replicates"] < _FEW_REPLICATES:
        sentences.append(
            "With so few replicates, risks are rough. Use 1,000 to choose among procedures that "
            "are near the limit."
        )
    for row in counts[counts.fallbacks > _MANY_FALLBACKS * counts.assessments].itertuples():
        sentences.append(
            f"In {quoted(row.operating_model)}, {percent(row.fallbacks / row.assessments)} of the "
            f"assessments of {quoted(row.procedure)} failed, so its results depend on its fallback."
        )
    sentences += [*_decision_cautions(results), *_higher_minima(results, all_searched=True)]
    sentences += first_decision.cautions(first_decisions_of(results))
    sentences += grid_report.cautions(results)
    limits, first = settings_of(results)["performance"], results.manifest["about"]["last_year"] + 1
    start = results.trajectories[results.trajectories.year == first]
    is_below = start.ssb < start.get("blim", limits["limit"] * start.unfished_ssb)
    if not limits["first_year"] and is_below.mean() > limits["max_risk"]:
        sentences.append(
            f"The stock is often below the limit in {first}, whatever the procedure. Set "
            "performance.first_year to count risk from a later year."
        )
    sentences += _missing_benchmarks(results)
    short = results.performance.query("metric == 'shortfalls' and value > 0").procedure.unique()
    if len(short):
        sentences.append(
            f"The catch could not always be taken under {listing([*map(quoted, short)])}. Yield is "
            "what could be."
        )
    return sentences + tag_keys([*counts.operating_model, *counts.procedure])


def _decision_cautions(results: Results) -> list[str]:
    """Return a sentence for each run with estimates that lacked a benchmark or met a bound."""
    sentences = []
    for row in results.counts.to_dict("records"):
        where = f"In {quoted(row['operating_model'])}"
        if count := row.get("no_benchmark"):
            sentences.append(
                f"{where}, {count:,} of the {row['decisions']:,} estimates of "
                f"{quoted(row['procedure'])} had no F that meets its rule's target, so the "
                "fallback decided."
            )
        if count := row.get("on_bound"):
            sentences.append(
                f"{where}, {count:,} fits of {quoted(row['procedure'])} stopped on a bound that "
                "the study gives R0, K or r, and were used. With fail_on_bounds = true they fail."
            )
    return sentences


def _missing_benchmarks(results: Results) -> list[str]:
    """Return a sentence for each reason why some true stocks have no FMSY."""
    table = results.trajectories
    msy = table.get("msy", table.ssb_msy)
    reasons = {
        "bycatch alone would collapse the stock. Those have no FMSY, so count as never at its SSB, "
        "with no safe yield": msy == 0,
        "yield still rises at the largest F allowed. Those have no MSY, so are left out of Kobe "
        "status, safe yield and rebuilding to the SSB at MSY": msy.isna(),
    }
    return [
        f"In some replicates of {listing([*map(quoted, models)])}, {reason}."
        for reason, rows in reasons.items()
        if len(models := table.operating_model[rows].unique())
    ]
