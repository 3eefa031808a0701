"""From a closed-loop study's settings to its operating models."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from experiments.kinds.closed_loop import schema
from experiments.stocks.conditioned import replaced_recruitment
from experiments.studies.inputs import Inputs
from experiments.studies.merging import merged
from experiments.studies.models import truth_settings
from experiments.studies.observation import monitoring_of
from experiments.studies.schema import ConditionedTruth
from experiments.studies.truths import check_alike, simulator_of
from mse import ClosedLoop, Procedure, YearlyError, closed_loop_of
from operating_models import InputError, Monitoring, Stock
from operating_models.checks import naming
from operating_models.readers.settings import validated


@dataclass(frozen=True)
class World:
    """An operating model, checked and ready to send to a worker.

    Attributes:
        truth: Its checked `[truth]` table. `settings` has the rest.
        stated: The future schedules of its own assessment, if that has any.
        cautions: How it departs from that assessment, or what its own stock's notes say.
        own_rules: By name, each procedure with a user's rule, as it was when the study was read.
        token: Lets a worker recognise one that it has already prepared.
    """

    loop: ClosedLoop
    settings: schema.World
    truth: Any
    stated: Stock | None
    cautions: list[str]
    own_rules: dict[str, Procedure] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def weight(self) -> float:
        """In the reference set."""
        return self.settings.weight

    @property
    def shares_f(self) -> bool:
        """Whether its replicates are to share one F history, which needs compiled code to find."""
        return getattr(self.truth, "condition_on", "") == "fishing_mortality"


def world_of(
    file: schema.File, own: dict[str, Any], needs_data: bool, inputs: Inputs, origin: str
) -> World:
    """One of `[operating_models]`.

    If a procedure `needs_data` and the study describes none, an assessed stock has its own.
    """
    given = validated(schema.World, merged(file.inherited, own), origin)
    truth, known = truth_settings(given.truth, own.get("truth", {}), origin), None
    with naming(origin, "stock"):
        data = inputs.stock(given.stock)
        check_alike(inputs.stock(file.stock).stock, data.stock)
    cautions = [*filter(None, [data.notes]), *data.warnings] * (given.stock != file.stock)
    if isinstance(truth, ConditionedTruth):
        with naming(origin, "truth"):
            known = inputs.conditioned(given.stock, truth.draws)
        cautions += replaced_recruitment(known, given.loop.recruitment or truth.recruitment)
    with naming(origin, "observation"):
        observation = given.observation
        monitoring = monitoring_of(observation, data.stock) if observation else Monitoring()
    if known is not None and needs_data and not observation:
        monitoring = known.monitoring
        cautions += [f"It has no {name}, whose error is unknown." for name in known.unmonitored]
    with naming(origin, "truth"):
        draws = observation.draws_per_history if observation else 1
        simulator = simulator_of(truth, known or data, monitoring, draws, inputs)
    if given.stock != file.stock and given.loop.future and "future" not in own.get("loop", {}):
        raise InputError(f"{origin}: has its own stock, so needs its own loop.future, or false")
    with naming(origin, "loop"):
        options = _options(given.loop, inputs)
        if known is None:
            loop = ClosedLoop(simulator, file.years, **options)
        else:
            loop = closed_loop_of(known, file.years, simulator, **options)
    return World(loop, given, truth, known.future.stock if known else None, cautions)


def _options(loop: schema.Loop, inputs: Inputs) -> dict[str, Any]:
    """The arguments of `ClosedLoop` that the study gives."""
    options = {key: value for key, value in loop if value is not None}
    for key in options.keys() & {"implementation", "bycatch_effort"}:
        options[key] = YearlyError(**dict(options[key]))
    if future := options.pop("future", None):
        options["future"] = inputs.stock(future).stock
    if loop.recruitment:
        options["recruitment"] = loop.recruitment.build()
    return options
