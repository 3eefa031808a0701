"""What a fit found, in sentences. The command prints them before anything is saved or drawn."""

import math

from experiments.commands.alarms import saved_checks
from experiments.commands.fit.saved import (
    about_of,
    estimator_of,
    f_measure,
    has_ages,
    has_status,
    interval,
    model_and_method,
    reference_of,
    settings_of,
)
from experiments.reports.parts import number
from experiments.storage.results import Results
from operating_models.checks import listing


def alarms(results: Results) -> list[str]:
    """Return the reasons not to trust the fit, such as a search that did not converge."""
    return saved_checks(results, "alarm")


def findings(results: Results) -> list[str]:
    """Return the opening sentences: the last year's SSB and F, their status, and the method."""
    if results.fits.status[0] != "converged":
        return ["The tables show where the search stopped."]
    last, units = results.timeseries.iloc[-1], about_of(results)["units"]
    values, reference = results.summary.set_index("quantity"), reference_of(results)
    if math.isnan(last.f):  # the estimator gave single values, and no population
        estimates = [f"{name} {number(value)}" for name, value in values.estimate.dropna().items()]
        return [f"The estimates are: {listing(estimates)}."]
    biomass = "spawning stock biomass (SSB)" if has_ages(results) else "biomass (here called SSB)"
    sentences = [
        f"In {last.year:.0f}, {biomass} is {interval(last, 'ssb')} {units['ssb']}, "
        f"and fishing mortality (F) is {interval(last, 'f')} per year."
    ]
    if has_status(results):
        ssb, fishing = (interval(values.loc[f"{name}_over_reference"]) for name in ("ssb", "f"))
        sentences.append(
            f"That SSB is {ssb} times its level at {reference.name}, and that F is "
            f"{fishing} times {reference.name}."
        )
    elif reference.reached:
        fishing = interval(values.loc["f_over_reference"])
        sentences.append(f"That F is {fishing} times {reference.name}, which sets no SSB.")
    else:
        sentences.append(f"There is no status, since this fit has no {reference.name}.")
    method = estimator_of(results).interval_method
    if settings_of(results)["estimator"].get("posterior"):
        method = "Estimates are the posterior's mode, and intervals are its central 95%."
    return [*sentences, f"F is {f_measure(results)}. {model_and_method(results)} {method}"]
