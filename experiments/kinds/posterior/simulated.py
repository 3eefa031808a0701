"""One simulated data set for a posterior, with the truth to judge that by."""

from dataclasses import dataclass
from typing import Any

from experiments.studies import schema
from experiments.studies.evaluation import Evaluation, Outcome, evaluated
from experiments.studies.inputs import Inputs
from experiments.studies.models import truth_settings
from experiments.studies.observation import monitoring_of
from experiments.studies.truths import at_shared_f, shortfall_share, simulator_of
from operating_models import InputError, Observations, Simulator, StockData, select
from operating_models.checks import naming
from operating_models.engine.compiling import without_optimisation
from operating_models.readers.files.settings import Reasons


@dataclass(frozen=True)
class Simulated:
    """A scenario's checked `[truth]` and `[observation]`.

    Attributes:
        reasons: Why any setting of the truth would change nothing.
    """

    simulator: Simulator
    settings: dict[str, Any]
    reasons: Reasons

    @classmethod
    def of(
        cls,
        table: dict[str, Any],
        stated: dict[str, Any],
        observation: schema.Observation | None,
        data: StockData,
        origin: str,
        inputs: Inputs,
    ) -> "Simulated":
        """Return the checked simulation that a scenario's `[truth]` and `[observation]` describe.

        Args:
            table: The whole `[truth]` table.
            stated: The part of that table which the scenario gives itself, and does not inherit.
            origin: The file and scenario, with which messages start.
        """
        if observation is None:
            raise InputError(f"{origin}: observation: must be given with a truth")
        truth = truth_settings(table, stated, origin)
        if truth.is_conditioned:
            raise InputError(f"{origin}: truth: a conditioned one needs a simulation study")
        with naming(origin, "observation"):
            monitoring = monitoring_of(observation, data.stock)
        with naming(origin, "truth"):
            simulator = simulator_of(truth, data, monitoring, 1, inputs)
        return cls(simulator, truth.model_dump(), truth.idle())

    @without_optimisation()
    def draw(self, seed: int, evaluation: Evaluation) -> tuple[Observations, Outcome, list[str]]:
        """Simulate one data set, which is replicate 0 of a simulation study with this seed.

        Returns:
            The data, the true population's outcome, and a caution if it could not supply the
            catches.
        """
        simulator, short = self.simulator, 0.0
        if self.settings["condition_on"] == "fishing_mortality":
            simulator, short = at_shared_f(simulator)
        history, data = select(simulator.replicates(1, seed=seed), 0)
        short += float(shortfall_share(history))
        text = f"The true stock could not supply {short:.1%} of one fleet's recorded catches."
        true = evaluated(evaluation, simulator.model, history, data.catch[-1])
        return data, true, [text] if short > 0 else []
