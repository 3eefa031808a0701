"""A study's tunings, as jobs that workers share and that a killed run resumes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from experiments.kinds.closed_loop.replicates import run_tuning_trial
from experiments.kinds.closed_loop.worlds import World
from experiments.running.jobs import Job, Outputs, chunked
from mse import Procedure, Tuned, Tuning
from mse.evaluation.comparison import shares_of
from mse.evaluation.trials import Outcomes, Trial
from mse.evaluation.tuning import search

_QUICK_REPLICATES = 256  # in one job, if no assessment is fitted


class _NotYetRunError(Exception):
    """A search needs the outcomes of some `trials`."""

    def __init__(self, trials: list[Trial]) -> None:
        self.trials = trials


class TuningJobs:
    """The searches of every procedure that is tuned, on the reference set.

    They go in rounds. Each search is replayed from its start, with the outcomes that are known,
    until it needs others: `jobs` gives those, and `learn` takes them.

    Attributes:
        tuned: By procedure, the result of each search that has ended.
    """

    def __init__(
        self,
        tunings: Mapping[str, tuple[Procedure, Tuning]],
        worlds: Mapping[str, World],
        seed: int,
    ) -> None:
        self._tunings, self._worlds, self._seed = tunings, worlds, seed
        self._weights = shares_of(list(worlds), {name: one.weight for name, one in worlds.items()})
        self._known: dict[tuple[str, Trial], dict[str, Outcomes]] = {}
        self._waiting: list[tuple[str, Trial]] = []
        self.tuned: dict[str, Tuned] = {}

    def jobs(self, chunk_size: int) -> list[Job]:
        """Return the jobs of the next round, or none once every search has ended."""
        jobs, self._waiting = list[Job](), []
        for name, (procedure, tuning) in self._tunings.items():
            trials, shared = self._next_trials(name), (name, procedure, tuning)
            self._waiting += [(name, trial) for trial in trials]
            named = {
                _label(name, trial, model): (self._worlds[model], *shared, trial, self._seed)
                for trial in trials
                for model in self._weights
            }
            size = chunk_size if procedure.is_fitted else max(chunk_size, _QUICK_REPLICATES)
            jobs += chunked(run_tuning_trial, named, tuning.replicates, size)
        return jobs

    def learn(self, outputs: Outputs) -> None:
        """Record the outputs of the last `jobs`."""
        for name, trial in self._waiting:
            self._known[name, trial] = {
                model: Outcomes(
                    *map(np.concatenate, zip(*outputs.of(_label(name, trial, model)), strict=True))
                )
                for model in self._weights
            }

    def table(self) -> pd.DataFrame:
        """Return `tuning.csv`, which has a row for each procedure and parameter.

        Each has the tuned `value`, the yield and risk on the tuning draws and on fresh ones,
        whether the limit of risk was `reached`, and whether it `holds` on the fresh draws.
        """
        tables = []
        for name, (_, tuning) in self._tunings.items():
            tuned, risk = self.tuned[name], tuning.risk if tuning.green is None else "not_green"
            values = {"parameter": list(tuned.parameters), "value": list(tuned.parameters.values())}
            results = {"_".join(key): value for key, value in tuned.results.stack().items()}
            flags = {"reached": tuned.reached, "holds": tuned.holds, "n": tuning.replicates}
            tables.append(
                pd.DataFrame({"procedure": name, **values, "risk": risk} | results | flags)
            )
        return pd.concat(tables, ignore_index=True)

    def _next_trials(self, name: str) -> list[Trial]:
        """Return the trials that one search needs next. If it needs none, it is now `tuned`."""

        def known_outcomes(trials: list[Trial]) -> list[dict[str, Outcomes]]:
            if unknown := [trial for trial in trials if (name, trial) not in self._known]:
                raise _NotYetRunError(unknown)
            return [self._known[name, trial] for trial in trials]

        if name not in self.tuned:
            try:
                self.tuned[name] = search(*self._tunings[name], self._weights, known_outcomes)
            except _NotYetRunError as needed:
                return needed.trials
        return []


def _label(name: str, trial: Trial, model: str) -> str:
    """Return the name under which one trial's outcomes in an operating model are saved."""
    return repr(("tuning", name, *trial, model))
