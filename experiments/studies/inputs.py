"""The data files that a study names, read once and remembered for the manifest."""

import dataclasses
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from experiments.own_code.functions import OwnFunction
from experiments.stocks.at_age_tables import conditioned_on
from experiments.stocks.conditioned import DRAWS, conditioned_of, without_interim
from experiments.stocks.draws import OtherFitError
from experiments.storage.results import MANIFEST
from experiments.studies.schema import ConditionedTruth, years_of
from operating_models import ConditionedModel, InputError, StockData, bundled_stocks, load_stock
from operating_models.quantities import limit_basis
from operating_models.readers.files.tables import Table


class Inputs:
    """Reads stocks and tables relative to a study file's `folder`.

    Attributes:
        reading: A random label for this reading of the study, so that a user's Python files are run
            afresh at the next.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self.reading = folder, uuid.uuid4().hex
        self._conditioned: dict[tuple[str, str, bool], ConditionedModel] = {}
        self._stocks: dict[str, StockData] = {}
        self._tables: dict[str, Table] = {}
        self._others: list[Path] = []
        self._models: list[OwnFunction] = []

    @property
    def files(self) -> tuple[Path, ...]:
        """The paths of every file read so far."""
        paths = [file for data in self._stocks.values() for file in data.files]
        return tuple(
            dict.fromkeys([*paths, *self._others, *(table.path for table in self._tables.values())])
        )

    @property
    def alarms(self) -> list[str]:
        """Reasons not to trust the assessments behind the operating models that were read."""
        return self._remarks(lambda conditioned: conditioned.alarms)

    @property
    def cautions(self) -> list[str]:
        """The lesser warnings of the assessments behind the operating models that were read."""
        return self._remarks(lambda conditioned: conditioned.cautions)

    def _remarks(self, texts_of: Callable[[ConditionedModel], Iterable[str]]) -> list[str]:
        """Return some sentences of each assessment that was read, each with its source."""
        sentences = (
            f"From the assessment in {source}: {text}"
            for (source, *_), conditioned in self._conditioned.items()
            for text in texts_of(conditioned)
        )
        return list(dict.fromkeys(sentences))

    def stock(self, source: str) -> StockData:
        """Return a bundled stock by its name, or a stock in any format by its path."""
        if source not in self._stocks:
            bundled = source in bundled_stocks()
            self._stocks[source] = load_stock(source if bundled else self._folder / source)
        return self._stocks[source]

    def conditioned(
        self, source: str, truth: ConditionedTruth, forecast: bool = True
    ) -> ConditionedModel:
        """Return the operating model of an assessed stock, with the draws and curve of `truth`.

        A study manages every future year itself, so any catches that the assessment fixed in
        advance are left out.

        Args:
            source: The stock's name or path.
            forecast: Whether the study needs the assessment's assumptions about future years.
        """
        key = source, truth.model_dump_json(include={"draws", "at_age", "fitted_curve"}), forecast
        if key not in self._conditioned:
            assessed = self._assessed(source, truth, forecast)
            if curve := truth.fitted_curve:
                years = years_of("fitted_curve.years", curve.years)
                assessed = assessed.with_curve(curve.name, years, curve.break_ssb)
            self._conditioned[key] = without_interim(assessed)
            self._others += assessed.data.files
        return self._conditioned[key]

    def _assessed(self, source: str, truth: ConditionedTruth, forecast: bool) -> ConditionedModel:
        """Return the operating model of a stock's assessment, with the draws `truth` asks for."""
        data = self.stock(source)
        if truth.at_age is not None:
            if isinstance(truth.draws, str) or not truth.fitted_curve:
                raise InputError("at_age needs a fitted_curve, and has its own draws")
            assessed = conditioned_on(data, truth.at_age, self.table)
            return dataclasses.replace(assessed, draws=None) if truth.draws is False else assessed
        if truth.draws is False:
            return conditioned_of(data, None, "The study has `draws = false`", forecast=forecast)
        if isinstance(truth.draws, str):
            return conditioned_of(data, self.file(truth.draws), forecast=forecast)
        if (draws := _draws_beside(data)) is None and truth.draws:
            raise InputError("draws: the stock is not in the folder of a fit that has any")
        try:
            return conditioned_of(data, draws, forecast=forecast)
        except OtherFitError:
            if truth.draws:
                raise
            reason = "They are not about the stock's present estimates"
            return conditioned_of(data, None, reason, forecast=forecast)

    def file(self, name: str) -> Path:
        """Return the path of any other file, and remember it for the manifest."""
        self._others.append(self._folder / name)
        return self._others[-1]

    def function(self, text: str) -> OwnFunction:
        """Return the user's function that `"file.py:name"` names."""
        return OwnFunction.named(text, self.file, self.reading)

    def model_function(self, text: str) -> OwnFunction:
        """Return a user's function for an estimator or a truth, and count it in `own_code`."""
        self._models.append(self.function(text))
        return self._models[-1]

    @property
    def own_code(self) -> str:
        """A digest of the files of the user's own models, which changes when those do."""
        return "".join(sorted({function.digest() for function in self._models}))

    def table(self, file: str) -> Table:
        """Return the contents of a CSV file."""
        if file not in self._tables:
            self._tables[file] = Table(self._folder / file)
        return self._tables[file]

    def column(self, source: str) -> tuple[Table, str]:
        """Return the table and the column name of `"file.csv:column"`."""
        file, _, column = source.rpartition(":")
        if not file:
            raise InputError(f'{source!r} must be "file.csv:column"')
        return self.table(file), column


def _draws_beside(data: StockData) -> Path | None:
    """Return the file of draws of the fit in whose folder the stock lies, if there is one."""
    if not data.files or (folder := data.files[0].resolve().parent).name != "stock":
        return None
    is_there = all(folder.with_name(name).is_file() for name in (MANIFEST, DRAWS))
    return folder.with_name(DRAWS) if is_there else None


def about_stock(data: StockData) -> dict[str, Any]:
    """Return what a report needs to know of a stock."""
    stock = data.stock
    return {
        "stock": stock.name,
        "notes": " ".join([data.notes, *data.warnings]).strip(),
        "units": vars(stock.units),
        "limit_basis": limit_basis(stock),
        "first_age": stock.ages[0],
        "last_year": stock.years[-1],
        "has_bycatch": bool(stock.is_bycatch.any()),
    }
