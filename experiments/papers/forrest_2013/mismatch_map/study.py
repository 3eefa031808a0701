"""A conventional truth, and beside it truths with density dependence of each strength and age.

They all have the same F history, and the same unfished numbers once that mortality is over. So a
cell differs from its control only in when its young fish die, and not in size or in fishing.
"""

import dataclasses
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import equinox as eqx
import numpy as np
from pydantic import Field

from experiments.kinds.simulation.scenario import Scenario
from experiments.kinds.simulation.study import SimulationStudy
from experiments.running.jobs import Header
from experiments.studies.scenarios import Levels
from operating_models import InputError, InstantaneousModel, Stock
from operating_models.readers.files.settings import Distinct, Positive, Settings, validated

FACTOR, CONTROL = "density dependence", "none"
Share = Annotated[float, Field(gt=0, lt=1)]


class _Map(Settings):
    """The `[map]` table, which gives a cell for each of its shares at each of its ages.

    Attributes:
        shares: Each share of an unfished cohort that density dependence is to kill.
        ages: Each age at which it is to act.
        misleading: The relative error that a cell must add to its control's, to count as
            misleading.
    """

    shares: Annotated[list[Share], Field(min_length=1, max_length=100), Distinct]
    ages: Annotated[list[int], Field(min_length=1, max_length=100), Distinct]
    misleading: Positive = 0.1


class MismatchMap(SimulationStudy):
    """A simulation study whose first factor is made from its `[map]` table."""

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        self._map = settings = validated(_Map, body.get("map", {}), origin, "map")
        factors, truth = body.get("factors", {}), body.get("truth")
        if not isinstance(factors, dict) or FACTOR in factors or "scenarios" in body:
            raise InputError(f"{origin}: takes factors other than {FACTOR!r}, and no scenarios")
        if not isinstance(truth, dict) or truth.get("model") != "conventional":
            raise InputError(f'{origin}: truth.model: must be "conventional", which is the control')
        self._origin = origin
        self._cells = {
            f"{100 * share:g}% at age {age}": (share, age)
            for age, share in itertools.product(settings.ages, settings.shares)
        }
        # Every cell has an Md at every age, so that they share their compiled code.
        zeros = {str(age): 0.0 for age in settings.ages}
        level = {"truth": {"model": "density-dependent", "density_dependence": zeros}}
        map_factor = {FACTOR: dict.fromkeys([CONTROL, *self._cells], level)}
        rest = {key: value for key, value in body.items() if key != "map"}
        super().__init__(header, rest | {"factors": map_factor | factors}, folder, origin, only)

    def _finished(self, scenario: Scenario, levels: Levels) -> Scenario:
        """Give a cell its density dependence, and the control whose F history it shares."""
        settings = scenario.settings | {"map": self._map.model_dump()}
        base = scenario.simulator.model
        if settings["truth"].get("condition_on") != "fishing_mortality" or not isinstance(
            base, InstantaneousModel
        ):
            raise InputError(
                f"{self._origin}: truth: needs a built-in curve and mortality, and condition_on = "
                '"fishing_mortality"'
            )
        if settings["control"]:
            raise InputError(f"{self._origin}: control: each cell of a map has its own already")
        if levels[FACTOR] == CONTROL:
            return dataclasses.replace(scenario, settings=settings)
        model = crowded(base, scenario.data.stock, *self._cells[levels[FACTOR]])
        settings["control"] = self.separator.join((levels | {FACTOR: CONTROL}).values())
        settings["truth"] = settings["truth"] | {
            "unfished_recruits": float(model.unfished_recruits),
            "density_dependence": {str(a): float(md) for a, md in model.density_dependence.items()},
        }
        simulator = eqx.tree_at(lambda old: old.model, scenario.simulator, model)
        return dataclasses.replace(
            scenario, settings=settings, simulator=simulator, fished_like=base
        )


def crowded(model: InstantaneousModel, stock: Stock, share: float, age: int) -> InstantaneousModel:
    """Return the model with density dependence that kills a `share` of an unfished cohort.

    It acts at one `age`, and R0 is raised so that as many fish survive that age as before. Its
    strength Md divides survival by `1 + Md k N`, where `k = (1 - exp(-M)) / M`. Groups have their
    mean M.
    """
    recruits = model.unfished_recruits / (1 - share)
    *younger, at_age = stock.natural_mortality[0, :, : stock.ages.index(age) + 1].mean(axis=0)
    exposed = recruits * np.exp(-np.sum(younger)) * -np.expm1(-at_age) / at_age
    strengths = model.density_dependence | {age: share / (1 - share) / exposed}
    return dataclasses.replace(model, unfished_recruits=recruits, density_dependence=strengths)


STUDY = MismatchMap
