"""Studies that are one calculation, with no scenarios."""

import abc
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from experiments.running.jobs import Header, Job, Study
from experiments.studies.inputs import Inputs
from experiments.studies.limits import check_replicates
from operating_models import InputError
from operating_models.readers.files.settings import Settings, validated

WHOLE = "study"  # the name of the one scenario


class SingleStudy(Study):
    """A study whose settings are stored as one scenario, and whose one job gives every table."""

    schema: ClassVar[type[Settings]]

    def __init__(
        self, header: Header, body: dict[str, Any], folder: Path, origin: str, only: Iterable[str]
    ) -> None:
        if list(only):
            raise InputError(f"{origin}: has no scenarios to choose among")
        check_replicates(origin, header.replicates)
        settings, inputs = validated(self.schema, body, origin), Inputs(folder)
        self.header, self.scenarios = header, {WHOLE: settings.model_dump()}
        self._job = self.prepare(settings, inputs, origin)
        self.files, self.alarms, self.own_code = inputs.files, inputs.alarms, inputs.own_code
        self.cautions = [*inputs.cautions, *self.cautions]

    @abc.abstractmethod
    def prepare(self, settings: Any, inputs: Inputs, origin: str) -> Job:
        """Return the study's one job, after reading and checking the data and setting `about`.

        Args:
            settings: The study file's tables, checked against `schema`.
            origin: What messages call that file.
        """

    def jobs(self, chunk_size: int) -> list[Job]:
        return [dataclasses.replace(self._job, name=f"{self.header.replicates} replicates")]

    def tables(self, outputs: Iterable[Any]) -> dict[str, pd.DataFrame]:
        (tables,) = outputs
        return tables
