"""The names and units of quantities, for readers."""

from typing import Any

from estimators.models import settings_class
from estimators.settings import EstimatorSettings
from operating_models import InputError
from operating_models.quantities import is_strength


def label_of(quantity: str, last_year: int, horizon: int) -> str:
    """Return what reports call a quantity, given the last years of the data and the projection."""
    names = {
        "ssb_unfished": "Unfished SSB",
        "ssb_final": f"SSB in {last_year}",
        "ssb_projected": f"SSB in {horizon}, projected",
        "depletion": f"Depletion in {last_year}",
        "f_final": f"Directed F in {last_year}",
        "bycatch_gain": "The gain from stopping bycatch",
        "sd_recruitment": "Recruitment SD",
        "sd_survival": "Survival SD",
        "msy": "MSY",
        "fmsy": "FMSY",
        "bmsy": "BMSY",
        "ssb_over_bmsy": "SSB / BMSY",
        "f_over_fmsy": "F / FMSY",
    }
    if quantity.startswith("q_"):
        return f"Catchability of {quantity[2:]}"
    if quantity.startswith("sd_extra_"):
        return f"Extra SD of {quantity.removeprefix('sd_extra_')}"
    base, _, bycatch_f = quantity.partition("_at_")
    label = names.get(base, base)
    return f"{label} at bycatch F {bycatch_f}" if bycatch_f else label


def unit_of(quantity: str, about: dict[str, Any]) -> str:
    """Return a quantity's unit, from what a report knows `about` its stock. Empty for a ratio."""
    units, base = about["units"], quantity.partition("_at_")[0]
    if is_strength(base):
        return f"per year per {units['numbers']}"
    known = {
        "R0": units["numbers"],
        **dict.fromkeys(("msy", "K"), units["biomass"]),
        **dict.fromkeys(("ssb_unfished", "ssb_final", "ssb_projected", "bmsy"), units["ssb"]),
        **dict.fromkeys(("f_final", "fmsy", "r", "M"), "per year"),
    }
    return known.get(base, "")


def study_label(quantity: str, about: dict[str, Any], horizon: int) -> str:
    """Return what a study's report calls a quantity. An M that changes is compared by its mean."""
    if quantity == "M" and about.get("mortality_varies"):
        return "M, mean over the years"
    return label_of(quantity, about["last_year"], horizon)


def method_of(estimator: dict[str, Any]) -> str:
    """Return how an assessment is fitted, such as "joint mode", from its saved settings."""
    try:
        settings = settings_class(estimator["model"])
    except InputError:  # the results are of a model that another program added
        settings = EstimatorSettings
    return settings.method_label(estimator)


def model_label(model: str) -> str:
    """Return a model's name for use within a sentence. One of three letters is an abbreviation."""
    return model.upper() if len(model) == 3 else model


def limit_label(about: dict[str, Any]) -> str:
    """Return the label of an axis of catch limits, from what a report knows of its stock.

    Results of format 1 may not say what their limits count, which was then the retained yield.
    """
    return (
        f"{about.get('limit_basis', 'retained yield').capitalize()} ({about['units']['biomass']})"
    )
