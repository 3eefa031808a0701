"""The keys of a model named "file.py:function": that function's own parameters."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Literal

from pydantic import create_model

from estimators.own.estimator import OwnEstimator
from estimators.settings import EstimatorSettings
from operating_models import InputError, Stock
from operating_models.readers.settings import Reasons
from operating_models.user_function import named_parameters


class OwnSettings(EstimatorSettings):
    estimator = OwnEstimator
    function: ClassVar[Any] = None

    standard_errors: Literal[False] = False

    @classmethod
    def of(cls, function: Callable[..., Any]) -> type["OwnSettings"]:
        """With a key for each of the function's parameters."""
        fields: dict[str, Any] = {}
        for name, default in named_parameters(function, 2).items():
            if name in (*cls.model_fields, "posterior", *dir(cls)) or name.startswith("_"):
                raise InputError(f"jaxmse uses the name {name!r} itself, so rename that parameter")
            fields[name] = Any, ... if default is inspect.Parameter.empty else None
        table = create_model(cls.__name__, __base__=cls, **fields)
        table.function = staticmethod(function)
        return table

    def arguments(self) -> dict[str, Any]:
        given = sorted(self.model_fields_set - OwnSettings.model_fields.keys())
        return {name: getattr(self, name) for name in given}

    def build(self, stock: Stock) -> OwnEstimator:
        return OwnEstimator(stock, self.function, **self.arguments())

    def idle(self, data: Any) -> Reasons:
        return {"restarts": "your function makes its own searches"}

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """The parameters stand apart, so that none is mistaken for another model's setting."""
        shared = super().model_dump(include=set(OwnSettings.model_fields))
        return shared | {"parameters": self.arguments()}
