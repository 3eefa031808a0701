"""A user's own Python function, named in a study file as `"file.py:name"`."""

import functools
import inspect
import sys
import types
from dataclasses import dataclass
from typing import Any

from experiments.studies.inputs import Inputs
from operating_models import InputError
from operating_models.checks import position_of
from operating_models.readers.text import read_text


@dataclass(frozen=True)
class OwnFunction:
    """It carries its source, so a worker needs no file, and knows it for the same function."""

    file: str
    name: str
    source: str

    @classmethod
    def named(cls, text: str, inputs: Inputs) -> "OwnFunction":
        """Read the file, and run it."""
        file, _, name = text.rpartition(":")
        if not file.endswith(".py"):
            raise InputError(f'{text!r} must be "file.py:function"')
        source = read_text(inputs.file(file))
        try:
            contents = vars(_module(file, source))
        except Exception as error:  # a user's own code can raise anything
            raise InputError(f"{file} raised {type(error).__name__}: {error}") from error
        position_of(
            f"function in {file}:", name, [key for key in contents if callable(contents[key])]
        )
        return cls(file, name, source)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(getattr(_module(self.file, self.source), self.name))

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return getattr(_module(self.file, self.source), self.name)(*arguments, **parameters)


def any_has_run() -> bool:
    """Whether this process has run a user's file."""
    return _module.cache_info().misses > 0


@functools.cache
def _module(file: str, source: str) -> types.ModuleType:
    # Registered, since dataclasses look their module up.
    module = sys.modules[f"<{file}>"] = types.ModuleType(f"<{file}>")
    exec(compile(source, file, "exec"), vars(module))
    return module
