"""What every kind of study provides to the runner."""

import abc
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

from pydantic import Field

from operating_models.readers.settings import Settings


class Header(Settings):
    """The keys that every study file has."""

    format_version: int
    kind: str = "simulation-estimation"
    title: str = ""
    description: str = ""
    replicates: int = Field(default=100, ge=1, le=2**31)
    seed: int = Field(default=1, ge=0, lt=2**32)


@dataclass(frozen=True)
class Job:
    """A piece of work for any process. `size` is its share of the progress bar."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    size: int


class Study(abc.ABC):
    """A study whose settings have all been checked. Making one compiles nothing.

    A kind of study file is made from `header, body, folder, origin, only`: it checks the `body` of
    a file in `folder`, keeps the scenarios in `only` or all, and starts its messages with `origin`.

    Attributes:
        scenarios: By name, every setting with defaults filled in.
        about: What the report needs beside the settings and tables, such as units.
        files: The data files that were read.
        changes: By scenario, the settings that it gives itself and does not inherit.
    """

    has_replicates = True
    separator = "/"  # between the levels in a scenario's name
    changes: Mapping[str, dict[str, Any]] = MappingProxyType({})

    header: Header
    scenarios: dict[str, dict[str, Any]]
    about: dict[str, Any]
    files: tuple[Path, ...]

    def first_jobs(self) -> list[Job]:
        """Any work that `jobs` depend on."""
        return []

    def learn(self, outputs: list[Any]) -> None:
        """Take the outputs of `first_jobs`, in their order."""
        raise NotImplementedError

    @abc.abstractmethod
    def jobs(self, chunk_size: int) -> list[Job]:
        """The work, in the order in which to start it."""

    @abc.abstractmethod
    def tables(self, outputs: Iterable[Any]) -> dict[str, Any]:
        """The results by file name, from the jobs' outputs in any order.

        A name that ends in `.nc` has an `xarray.DataTree`, and any other a `pandas.DataFrame`.
        """
