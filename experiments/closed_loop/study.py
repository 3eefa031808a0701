"""A closed-loop study: every procedure in every operating model."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.closed_loop import schema
from experiments.closed_loop.building import estimators_of, metrics_of, procedure_of, world_of
from experiments.closed_loop.chunks import Runs, run_chunk, run_tuning
from experiments.studies.inputs import Inputs, about_stock, naming
from experiments.studies.interface import Header, Job, Study
from experiments.studies.single import WHOLE
from mse import Performance, Trajectories
from mse.evaluation.comparison import shares_of
from mse.loop.checking import check_procedure
from operating_models import InputError
from operating_models.checks import position_of
from operating_models.readers.settings import validated

_LABELS = ["operating_model", "procedure"]


class ClosedLoopStudy(Study):
    """`only` names operating models, procedures or both."""

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        file, inputs, only = validated(schema.File, body, origin), Inputs(folder), list(only)
        with naming(origin, "stock"):
            data = inputs.stock(file.stock)
        years = range(data.stock.years.stop, data.stock.years.stop + file.years)
        self._worlds = {
            name: world_of(file, own, inputs, f"{origin}: operating_models.{name}")
            for name, own in file.operating_models.items()
        }
        weights = {name: world.weight for name, world in self._worlds.items()}
        with naming(origin, "operating_models"):
            shares_of(list(weights), weights)
        for name in only:
            with naming(origin, "--only"):
                position_of("operating model or procedure", name, [*weights, *file.procedures])
        models, names = (
            [name for name in every if name in only] or list(every)
            for every in (weights, file.procedures)
        )
        weights = {name: weights[name] for name in models}
        self._weights = weights if any(weights.values()) else dict.fromkeys(models, 1.0)

        estimators = estimators_of(file, years, inputs, origin)
        self._procedures, self._tunings, self._tuned = {}, {}, list[pd.DataFrame]()
        for name in names:
            where = f"{origin}: procedures.{name}"
            procedure, tuning = procedure_of(file, file.procedures[name], estimators, inputs, where)
            self._procedures[name] = procedure
            for model, world in self._worlds.items():
                check_procedure(
                    world.loop, procedure, where + f", in {model}" * (len(self._worlds) > 1)
                )
                if tuning is not None:
                    self._tunings[name] = tuning
                    with naming(where, "tune"):
                        tuning.check(world.loop, procedure)
        with naming(origin, "performance"):
            self._metrics = metrics_of(file.performance, years, data.stock, inputs)
            for pair in file.performance.contrasts:
                if (
                    len({position_of("procedure", name, list(file.procedures)) for name in pair})
                    < 2
                ):
                    raise InputError("contrasts: each needs two different procedures")

        self.header, self.files, self._regret = header, inputs.files, file.performance.regret
        running = {"running": {"operating_models": models, "procedures": names}}
        self.scenarios = {WHOLE: file.model_dump() | running}
        # Nobody has perfect information, so it is a yardstick and not a choice.
        real = [
            name for name in names if self._procedures[name].estimator is not estimators["perfect"]
        ]
        about = {"weights": shares_of(models, self._weights), "choices": real or names}
        self.about = about_stock(data) | about

    def first_jobs(self) -> list[Job]:
        return [
            Job(
                run_tuning,
                (name, self._worlds, self._procedures[name], tuning, self.header.seed),
                1,
            )
            for name, tuning in self._tunings.items()
        ]

    def learn(self, outputs: list[pd.DataFrame]) -> None:
        self._tuned = outputs
        for table in outputs:
            name, values = table.procedure[0], dict(zip(table.parameter, table.value, strict=True))
            self._procedures[name] = self._procedures[name].with_parameters(values)

    def jobs(self, chunk_size: int) -> list[Job]:
        total, seed = self.header.replicates, self.header.seed
        chunks = [range(total)[start : start + chunk_size] for start in range(0, total, chunk_size)]
        return [
            Job(run_chunk, (model, self._worlds[model], self._procedures, seed, chunk), len(chunk))
            for group in (chunks[:1], chunks[1:])
            for model in self._weights
            for chunk in group
        ]

    def tables(self, outputs: Iterable[Runs]) -> dict[str, pd.DataFrame]:
        parts = defaultdict(list)
        for output in outputs:
            for key, run in output.items():
                parts[key].append(run)
        runs = {
            model: {name: _joined(parts.pop((model, name))) for name in self._procedures}
            for model in self._weights
        }
        every = {(model, name): run for model, own in runs.items() for name, run in own.items()}
        performance = Performance(runs, self._weights, self._metrics)
        choosing = self._regret, self.about["choices"]
        described = [(part.name, part.caption, part.is_share) for part in self._metrics]
        tables = {
            "performance.csv": performance.table(),
            "differences.csv": performance.differences(),
            "regret.csv": performance.regret(*choosing),
            "information.csv": pd.DataFrame(
                [performance.value_of_information(*choosing).to_dict()]
            ),
            "metrics.csv": pd.DataFrame(described, columns=["metric", "caption", "is_share"]),
            "counts.csv": pd.DataFrame(
                [dict(zip(_LABELS, key, strict=True)) | _counts(run) for key, run in every.items()]
            ),
            "trajectories.parquet": pd.concat(
                {key: run.table() for key, run in every.items()}, names=_LABELS
            ).reset_index(),
        }
        return tables | (
            {"tuning.csv": pd.concat(self._tuned, ignore_index=True)} if self._tuned else {}
        )


def _joined(parts: list[Trajectories]) -> Trajectories:
    parts = sorted(parts, key=lambda run: run.replicate[0])
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def _counts(run: Trajectories) -> dict[str, Any]:
    faulty = np.array(run.years)[run.faulty.any(axis=0)]
    return {
        "n": len(run.replicate),
        "assessments": int(run.assessed.sum()),
        "fallbacks": int((run.fallback & run.assessed).sum()),
        "n_faulty": int(run.faulty.any(axis=1).sum()),
        "first_faulty_year": min(faulty, default=np.nan),
    }


STUDY = ClosedLoopStudy
