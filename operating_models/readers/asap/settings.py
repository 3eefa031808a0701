"""The phases and penalties of an ASAP3 file, as the settings of a catch-at-age fit."""

from typing import Any

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.asap.fields import AsapFile
from operating_models.readers.building import sd_from_cv

_NO_CV = 100.0  # what ASAP puts in place of a CV of zero
_NO_PENALTY_SD = 10.0  # a log-scale sd so wide that it stands for no penalty
_HELD_SD = 1e-4  # of a log F that the file fixes, or of its change


def penalty_sd(cv: np.ndarray | float, strength: np.ndarray | float) -> np.ndarray:
    """Return the log-scale sd of a penalty: sqrt(log(1 + CV^2) / lambda).

    Its lambda, `strength`, multiplies a normal likelihood, so divides the variance. A lambda of 0
    gives a wide sd.
    """
    sd = sd_from_cv(np.where(cv > 0, cv, _NO_CV)) / np.sqrt(np.where(strength > 0, strength, 1.0))
    return np.where(strength > 0, sd, _NO_PENALTY_SD)


def fecundity_of(file: AsapFile) -> np.ndarray:
    """Return the spawning output of one fish, by year and age."""
    return file.maturity * (1 if file.maturity_is_fecundity else file.weights[file.pointers[-2]])


def assessment_of(file: AsapFile, indexed: list[str]) -> dict[str, Any]:
    """Return the file's settings other than selectivity. `indexed` names the fitted indices."""
    settings: dict[str, Any] = {
        "extra_sd": False,  # ASAP weights an index by its CVs alone
        "initial_state": "estimated",
        "initial_sd": float(penalty_sd(file.first_n_cv, file.first_n_lambda)),
        "mean_f_ages": sorted(file.mean_f_ages.tolist()),
        **_recruitment(file),
        **_fishing(file),
        **_catchability(file, indexed),
    }
    return {key: value for key, value in settings.items() if value != {}}


def _prior(median: float, strength: float, cv: float) -> dict[str, float]:
    """Return the lognormal prior that equals a penalty with this lambda and CV."""
    return {"median": float(median), "sd": float(penalty_sd(cv, strength))}


def _recruitment(file: AsapFile) -> dict[str, Any]:
    """Return the settings of the recruitment deviations and of their curve."""
    sds = penalty_sd(file.recruitment_cv, file.recruitment_lambda)
    usual = float(np.median(sds)) if file.estimated["recruits"] else 0.0
    settings: dict[str, Any] = {"recruitment": {"sd": usual, "bias_correction": False}}
    if usual:
        yearly = zip(file.years, sds.tolist(), strict=True)
        settings["recruitment_sds"] = {str(year): sd for year, sd in yearly if sd != usual}
    settings |= _curve(file)
    # ASAP's deviations always sum to zero. Ours do so unasked if they have one sd, and the curve
    # is free to scale.
    is_held = "fixed" in settings.get("compensation_ratio", {}) or "unfished_recruits" in settings
    if usual and (settings["recruitment_sds"] or is_held):
        settings["deviations_sum_to_zero"] = True
    return settings


def _curve(file: AsapFile) -> dict[str, Any]:
    """Return the settings of the stock-recruit curve.

    ASAP's steepness and R0 are at the last year's biology, and ours at the first year's, so they
    are restated for the same curve.
    """
    mortality = file.natural_mortality[[0, -1]]
    alive = np.exp((1 - file.spawning_time) * mortality - mortality.cumsum(axis=1))
    alive[:, -1] /= -np.expm1(-mortality[:, -1])
    # Unfished SSB per recruit, with the biology of the first year and of the last.
    first, last = np.sum(alive * fecundity_of(file)[[0, -1]], axis=1)
    if not last > 0:
        raise InputError(f"no age spawns in {file.years[-1]}: check weight and maturity")
    settings: dict[str, Any] = {"curve": "beverton-holt"}
    recruits = file.size / (1.0 if file.size_is_recruits else last)
    steepness = file.steepness if 0.2 < file.steepness < 1 else np.clip(file.steepness, 0.21, 0.999)
    compensation = 4 * steepness / (1 - steepness)
    if file.steepness < 1:  # R0 on the same curve, at the first year's SSB per recruit
        recruits *= (compensation - last / first) / (compensation - 1)
    if file.estimated["steepness"]:
        prior = _prior(max(compensation * first / last, 1.1), *file.steepness_penalty)
        if file.steepness_penalty[0] > 0:
            prior["sd"] = float(min(prior["sd"] / (1 - steepness), _NO_PENALTY_SD))
        settings["compensation_ratio"] = {"prior": prior}
    elif file.steepness >= 1:
        settings["curve"] = "constant"
    elif file.steepness > 0.2:
        settings["compensation_ratio"] = {"fixed": float(compensation * first / last)}
    else:
        raise InputError(f"a fixed steepness must be above 0.2, but is {file.steepness:g}")
    if recruits > 0 and not file.estimated["R0"]:
        settings["unfished_recruits"] = {"fixed": float(recruits)}
    elif recruits > 0 and file.size_penalty[0] > 0:
        settings["unfished_recruits"] = {"prior": _prior(recruits, *file.size_penalty)}
    return settings


def _fishing(file: AsapFile) -> dict[str, Any]:
    """Return the settings that fix or penalise each fleet's first F and its yearly changes."""
    settings: dict[str, Any] = {"first_f": {}, "f_change_sd": {}, "fishing_mortality": {}}
    has_first, has_changes = file.estimated["first F"], file.estimated["F"]
    for place, name in enumerate(file.fleets):
        first, changes = file.first_f_penalty[:, place], file.f_change_penalty[:, place]
        guess = float(file.first_f[place])
        if not has_first and guess <= 0:
            raise InputError(f"fleet {name!r}: a fixed first F must be above 0, but is {guess:g}")
        if not (has_first or has_changes):
            settings["fishing_mortality"][name] = {"fixed": guess}
            continue
        if not has_first:
            settings["first_f"][name] = {"median": guess, "sd": _HELD_SD}
        elif first[0] > 0 and guess > 0:
            settings["first_f"][name] = _prior(guess, *first)
        if not has_changes:
            settings["f_change_sd"][name] = _HELD_SD
        elif changes[0] > 0:
            settings["f_change_sd"][name] = float(penalty_sd(*changes[::-1]))
    if file.largest_f > 0:
        settings["max_fishing_mortality"] = float(file.largest_f)
    return settings


def _catchability(file: AsapFile, indexed: list[str]) -> dict[str, Any]:
    """Return the settings that fix or penalise each index's first q and its yearly changes."""
    settings: dict[str, Any] = {"catchability": {}, "catchability_walk": {}}
    for name in indexed:
        place = file.surveys.index(name)
        guess, first = file.first_q[place], file.first_q_penalty[:, place]
        if guess > 0 and not file.estimated["q"]:
            settings["catchability"][name] = {"fixed": float(guess)}
        elif guess > 0 and first[0] > 0:
            settings["catchability"][name] = {"prior": _prior(guess, *first)}
        if file.estimated["q changes"]:
            strength, cv = file.q_change_penalty[:, place]
            settings["catchability_walk"][name] = float(penalty_sd(cv, strength))
    return settings


def unsupported_of(file: AsapFile) -> list[str]:
    """Return the settings that would change a fit and cannot be followed, each with what to do."""
    estimated = file.estimated
    is_f_held = not (estimated["first F"] and estimated["F"])
    are_set = {
        "the penalty on first-year numbers (set its lambda to 0)": (
            estimated["first N"] and file.first_n_lambda > 0
        ),
        "fixed first-year numbers (give them a positive phase)": not estimated["first N"],
        "a fixed F in a year without catch (give F a positive phase)": (
            is_f_held and not file.catch[:, : 1 if estimated["F"] else None, -1].all()
        ),
        "the penalty on steepness (set its lambda to 0, or fix steepness)": (
            estimated["steepness"] and file.steepness_penalty[0] > 0
        ),
        "likelihood constants, one of which lowers ASAP's recruitment (set their flag to 0)": (
            file.has_constants and file.recruitment_lambda > 0 and estimated["recruits"]
        ),
        "ignoring the guesses, fixed ones among them (set that flag to 0)": file.ignores_guesses,
    }
    return [name for name, is_set in are_set.items() if is_set]


def remarks_of(file: AsapFile) -> list[str]:
    """Return a warning of any settings that only choose what ASAP reports."""
    are_set = {
        "the weighting of mean F, which is unweighted here": file.mean_f_weighting != 1,
        "projections": file.projects,
        "MCMC": file.samples_posterior,
    }
    names = [name for name, is_set in are_set.items() if is_set]
    if not names:
        return []
    return [f"These settings change no estimate, and are not used: {'; '.join(names)}."]
