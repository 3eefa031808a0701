"""The data files that a study names, read once and remembered for the manifest."""

import uuid
from pathlib import Path
from typing import Any

from experiments.own_code.functions import OwnFunction
from experiments.stocks.at_age_tables import conditioned_on
from experiments.stocks.conditioned import conditioned_of, replaced_recruitment, without_interim
from experiments.studies.schema import years_of
from operating_models import ConditionedModel, InputError, StockData, bundled_stocks, load_stock
from operating_models.readers.tables import Table


class Inputs:
    """Reads stocks and tables relative to a study file's `folder`.

    Attributes:
        reading: Differs each time that a study is read.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self.reading = folder, uuid.uuid4().hex
        self._conditioned: dict[tuple[Any, ...], ConditionedModel] = {}
        self._stocks: dict[str, StockData] = {}
        self._tables: dict[str, Table] = {}
        self._others: list[Path] = []
        self._models: list[OwnFunction] = []
        self._replaced: dict[str, None] = {}

    @property
    def files(self) -> tuple[Path, ...]:
        """Everything read so far."""
        paths = [file for data in self._stocks.values() for file in data.files]
        return tuple(
            dict.fromkeys([*paths, *self._others, *(table.path for table in self._tables.values())])
        )

    @property
    def alarms(self) -> list[str]:
        """Those of the assessments behind the operating models that were read."""
        return self._remarks("alarms")

    @property
    def cautions(self) -> list[str]:
        """Likewise."""
        return [*self._remarks("cautions"), *self._replaced]

    def _remarks(self, kind: str) -> list[str]:
        sentences = (
            f"From the assessment in {source}: {text}"
            for (source, *_), conditioned in self._conditioned.items()
            for text in getattr(conditioned, kind)
        )
        return list(dict.fromkeys(sentences))

    def stock(self, source: str) -> StockData:
        """A bundled stock, or one in any format."""
        if source not in self._stocks:
            bundled = source in bundled_stocks()
            self._stocks[source] = load_stock(source if bundled else self._folder / source)
        return self._stocks[source]

    def conditioned(self, source: str, truth: Any, forecast: bool = True) -> ConditionedModel:
        """A stock's operating model as a checked `[truth]` table has it, with any `forecast`.

        A study manages every future year itself, so it has no interim years.
        """
        key = source, truth.model_dump_json(include={"draws", "at_age", "fitted_curve"}), forecast
        if key not in self._conditioned:
            found = self._assessed(source, truth, forecast)
            if curve := truth.fitted_curve:
                years = years_of("fitted_curve.years", curve.years)
                found = found.with_curve(curve.name, years, curve.break_ssb)
            self._conditioned[key] = without_interim(found)
            self._others += found.data.files
        return self._conditioned[key]

    def _assessed(self, source: str, truth: Any, forecast: bool) -> ConditionedModel:
        if truth.at_age is None:
            path, remedy = (
                truth.draws and self.file(truth.draws),
                "Name them in the truth's `draws`",
            )
            return conditioned_of(self.stock(source), path or None, remedy, forecast=forecast)
        if truth.draws or not truth.fitted_curve:
            raise InputError("at_age needs a fitted_curve, and has its own draws")
        return conditioned_on(self.stock(source), truth.at_age, self.table)

    def truth(self, source: str, truth: Any, forecast: bool = True) -> ConditionedModel:
        """That of a checked `[truth]` table, with a caution for any setting that this replaces."""
        known = self.conditioned(source, truth, forecast)
        self._replaced |= dict.fromkeys(replaced_recruitment(known, truth.recruitment))
        return known

    def file(self, name: str) -> Path:
        """The path of any other file."""
        self._others.append(self._folder / name)
        return self._others[-1]

    def function(self, text: str) -> OwnFunction:
        """The user's function `"file.py:name"`."""
        return OwnFunction.named(text, self.file, self.reading)

    def model_function(self, text: str) -> OwnFunction:
        """Likewise for an estimator or an operating model, which then counts in `own_code`."""
        self._models.append(self.function(text))
        return self._models[-1]

    @property
    def own_code(self) -> str:
        """Changes with the files that the user's models import or name."""
        return "".join(sorted({function.digest() for function in self._models}))

    def table(self, file: str) -> Table:
        """A CSV file."""
        if file not in self._tables:
            self._tables[file] = Table(self._folder / file)
        return self._tables[file]

    def column(self, source: str) -> tuple[Table, str]:
        """The table and the column name of `"file.csv:column"`."""
        file, _, column = source.rpartition(":")
        if not file:
            raise InputError(f'{source!r} must be "file.csv:column"')
        return self.table(file), column


def about_stock(data: StockData) -> dict[str, Any]:
    """What a report needs to know of a stock."""
    stock = data.stock
    return {
        "stock": stock.name,
        "notes": " ".join([data.notes, *data.warnings]).strip(),
        "units": vars(stock.units),
        "first_age": stock.ages[0],
        "last_year": stock.years[-1],
        "has_bycatch": bool(stock.is_bycatch.any()),
    }
