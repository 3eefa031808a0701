"""`[operating_model]` of a stock folder: the model and the history that an assessment estimated."""

import math

import numpy as np

from operating_models.assessed.stock_data import Conditioned, SamplingErrors
from operating_models.checks import InputError
from operating_models.dynamics.discrete import DiscreteModel
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.interface import OperatingModel
from operating_models.readers.folder import schema
from operating_models.readers.folder.migrations import unmarked_curve_cautions
from operating_models.readers.folder.sources import Sources

_KEY = "operating_model"


def read_conditioned(
    given: schema.OperatingModel, fleets: list[str], sources: Sources
) -> Conditioned:
    """Return the operating model, with its yearly F and recruitment multipliers.

    `[operating_model.future]` is left for `read_future`.
    """
    if sorted(given.fishing_mortality) != sorted(fleets):
        raise InputError(
            f"{sources.path}: {_KEY}.fishing_mortality: needs each of the fleets {fleets}"
        )
    years, groups, older_ages = sources.years, sources.groups, sources.ages[1:]
    numbers = survival = None
    if given.initial_numbers:
        table, column = sources.table(f"{_KEY}.initial_numbers", given.initial_numbers)
        numbers = table.values(column, {"group": groups, "age": older_ages}, math.inf)
    if given.survival_multipliers:
        table, column = sources.table(f"{_KEY}.survival_multipliers", given.survival_multipliers)
        survival = table.values(
            column, {"year": years, "group": groups, "age": older_ages}, math.inf
        )
    with sources.naming(_KEY):
        model = _model(given, numbers, survival)
        if len(given.survival_sd) not in (0, len(older_ages)):
            raise InputError("survival_sd needs a value for each age but the first")
        if given.averaged_selectivity and given.model == "discrete":
            raise InputError("averaged_selectivity needs an instantaneous model")
    fishing = [
        sources.yearly(f"{_KEY}.fishing_mortality.{name}", given.fishing_mortality[name])
        for name in fleets
    ]
    return Conditioned(
        model,
        np.column_stack(fishing),
        sources.yearly(f"{_KEY}.recruitment_multipliers", given.recruitment_multipliers),
        recruitment_sd=given.recruitment_sd,
        bias_correction=given.bias_correction,
        autocorrelation=given.autocorrelation,
        averaged_selectivity=given.averaged_selectivity,
        unreliable_years=given.unreliable_years,
        errors=None if given.errors is None else SamplingErrors(**dict(given.errors)),
        cautions=tuple(given.cautions),
        curve_cautions=tuple(given.curve_cautions) or unmarked_curve_cautions(given.cautions),
        alarms=tuple(given.alarms),
        survival_sd=tuple(given.survival_sd),
        reference=given.reference,
        has_level=given.has_level,
    )


def _model(
    given: schema.OperatingModel, numbers: np.ndarray | None, survival: np.ndarray | None
) -> OperatingModel:
    """Return the discrete or instantaneous model, refusing keys that belong to the other.

    `numbers` and `survival` are any initial numbers and survival multipliers, read from their
    tables.
    """
    r0_and_compensation = given.unfished_recruits, given.compensation_ratio
    if given.model == "discrete":
        if numbers is not None or given.density_dependence or given.curve != "beverton-holt":
            raise InputError(
                "the discrete model starts unfished, with a Beverton-Holt curve and no Md"
            )
        if survival is not None:
            raise InputError("survival_multipliers need an instantaneous model")
        return DiscreteModel(
            *r0_and_compensation,
            steepness=given.steepness,
            density_dependence_age=given.density_dependence_age,
        )
    if given.density_dependence_age is not None:
        raise InputError("density_dependence_age is for the discrete model")
    return InstantaneousModel(
        *r0_and_compensation,
        steepness=given.steepness,
        density_dependence={int(age): value for age, value in given.density_dependence.items()},
        curve=given.curve,
        initial_numbers=numbers,
        survival_multipliers=survival,
    )
