"""The keys of a model named "file.py:function": that function's own parameters."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Literal

from pydantic import create_model

from estimators.own.estimator import OwnEstimator
from estimators.productivity_keys import with_compensation_ratio, with_steepness
from estimators.settings import EstimatorSettings
from operating_models import InputError, Monitoring, Observations, Stock
from operating_models.engine.user_function import named_parameters, takes_any_name
from operating_models.readers.files.settings import Reasons


class OwnSettings(EstimatorSettings):
    """The keys that any user's function has. `of` adds those of one function's parameters."""

    estimator = OwnEstimator
    function: ClassVar[Any] = None

    standard_errors: Literal[False] = False

    @classmethod
    def of(cls, function: Callable[..., object], given: Collection[str]) -> type["OwnSettings"]:
        """Return a class of settings with a key for each of the function's parameters.

        `given` has the keys that the user has set. If the function takes any name, as with
        `**options`, the class has each of those too.
        """
        fields: dict[str, Any] = {}
        given = set(given) - cls.model_fields.keys()
        others = dict.fromkeys(sorted(given) if takes_any_name(function) else ())
        parameters = named_parameters(function, 2)  # those after its stock and its data
        for name, default in (others | parameters).items():
            is_needed = default is inspect.Parameter.empty
            if name not in (*cls.model_fields, "posterior", *dir(cls)) and name[0] != "_":
                fields[name] = Any, ... if is_needed else None
            elif is_needed or name in given:
                raise InputError(f"jaxmse uses the name {name!r} itself, so rename that parameter")
        table = create_model(cls.__name__, __base__=cls, **fields)
        table.function = staticmethod(function)
        return table

    def arguments(self) -> dict[str, Any]:
        """Return the function's parameters that the user has set."""
        given = sorted(self.model_fields_set - OwnSettings.model_fields.keys())
        return {name: getattr(self, name) for name in given}

    def build(self, stock: Stock) -> OwnEstimator:
        return OwnEstimator(stock, self.function, **self.arguments())

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        return "your own function"

    @classmethod
    def translated(cls, table: Mapping[str, Any], curve: object) -> dict[str, Any]:
        """Return the table with productivity in whichever form the function takes, if it takes one.

        A steepness becomes a compensation ratio, or the reverse.
        """
        if "compensation_ratio" in cls.model_fields:
            return with_compensation_ratio(table, curve)
        return with_steepness(table) if "steepness" in cls.model_fields else dict(table)

    def idle(self, data: Observations | Monitoring) -> Reasons:
        """Return the keys that change nothing for a user's function, each with the reason."""
        return {"restarts": "your function makes its own searches"}

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """Return the settings to save, with the function's own under `parameters`.

        They stand apart so that none is mistaken for another model's setting.
        """
        shared = super().model_dump(include=set(OwnSettings.model_fields))
        return shared | {"parameters": self.arguments()}
