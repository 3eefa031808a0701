"""What every kind of study provides to the runner."""

import abc
import importlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType, ModuleType
from typing import Any, TypeVar

from pydantic import Field

from operating_models.readers.files.settings import Settings

Chunk = TypeVar("Chunk")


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
    """A piece of work for any process.

    Attributes:
        size: Its share of the progress bar.
        name: What it computes, under which its output is saved. Jobs share a name only if their
            last arguments are ranges of replicates, any part of which can be run alone.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    size: int
    name: str = ""

    @property
    def replicates(self) -> range | None:
        """Return its range of replicates, which is its last argument, or None if it has none."""
        return (
            self.arguments[-1] if self.arguments and isinstance(self.arguments[-1], range) else None
        )


def chunked(
    function: Callable[..., Any], named: Mapping[str, tuple[Any, ...]], total: int, size: int
) -> list[Job]:
    """Divide `total` replicates into jobs of up to `size`, for each named piece of work.

    `named` has, for each name, the arguments of `function` that come before the replicates. Every
    name's first job comes before all the others, so that workers compile different code at once.
    """
    chunks = [range(total)[start : start + size] for start in range(0, total, size)]
    return [
        Job(function, (*arguments, chunk), len(chunk), name)
        for group in (chunks[:1], chunks[1:])
        for name, arguments in named.items()
        for chunk in group
    ]


def in_groups(
    chunks: Iterable[Chunk], size_of: Callable[[Chunk], int], least: int
) -> Iterator[list[Chunk]]:
    """Yield successive chunks in groups, each but the last with at `least` so many replicates."""
    group: list[Chunk] = []
    for chunk in chunks:
        group.append(chunk)
        if sum(map(size_of, group)) >= least:
            yield group
            group = []
    if group:
        yield group


class Outputs(abc.ABC):
    """The outputs of a study's jobs. They may be on disk, and can be read more than once."""

    @abc.abstractmethod
    def __iter__(self) -> Iterator[Any]:
        """Yield every output, name by name."""

    @abc.abstractmethod
    def of(self, name: str) -> Iterator[Any]:
        """Yield the outputs of the jobs with this name, in order of replicate."""


class Study(abc.ABC):
    """A study whose settings have all been checked. Making one compiles nothing.

    A kind of study file is made from `header, body, folder, origin, only`: it checks the `body` of
    a file in `folder`, keeps the scenarios in `only` or all, and starts its messages with `origin`.

    Attributes:
        scenarios: By name, every setting with defaults filled in.
        about: What the report needs beside the settings and tables, such as units.
        files: The data files that were read.
        changes: By scenario, the settings that it gives itself and does not inherit.
        warnings: Faults of the study that its author can mend, such as settings without effect.
        cautions: What else the report must say, such as the cautions of a fit that it starts from.
        alarms: Reasons not to trust such a fit.
        digests: By name, hashes of inputs that are not files.
        own_code: Text that changes whenever the user's code that it names does. Empty without any.
        folder: The folder of its file, if it has one.
        stated: Each key to which its file or the user's options give a value, split at its dots.
        reloaded: Makes the study again, with other values for some keys. None if it cannot be.
    """

    has_replicates = True
    resumes = True  # from the saved outputs of its jobs
    stops_early = False  # once its Monte Carlo error is small enough
    separator = "/"  # between the levels in a scenario's name
    part, within = "scenario", "a scenario, or a level of a factor"  # as messages name them
    changes: Mapping[str, dict[str, Any]] = MappingProxyType({})
    warnings: Sequence[str] = ()
    cautions: Sequence[str] = ()
    alarms: Sequence[str] = ()
    digests: Mapping[str, str] = MappingProxyType({})
    own_code = ""
    folder: Path | None = None
    stated: Sequence[tuple[str, ...]] = ()
    reloaded: Callable[[Mapping[tuple[str, ...], Any]], "Study"] | None = None

    header: Header
    scenarios: dict[str, dict[str, Any]]
    about: dict[str, Any]
    files: tuple[Path, ...]

    def report(self) -> ModuleType:
        """Return the module that draws its results, which lies beside the study's own module."""
        return importlib.import_module(type(self).__module__.rpartition(".")[0] + ".report")

    def heirs(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """Return a pair for each scenario: the settings that it gives itself, and all that it has.

        They show whether a change to the shared settings would be inherited by any scenario.
        """
        return [(self.changes.get(name, {}), every) for name, every in self.scenarios.items()]

    def check_truths(self) -> None:  # noqa: B027 - most kinds have none
        """Refuse any simulated truth that collapses. This compiles, so it waits for the run."""

    def search_jobs(self, chunk_size: int) -> list[Job]:
        """Return the next round of any search, such as tuning, that `jobs` depend on."""
        return []

    def learn_from_search(self, outputs: Outputs) -> None:
        """Take the outputs of the last round of `search_jobs`."""
        raise NotImplementedError

    @abc.abstractmethod
    def jobs(self, chunk_size: int) -> list[Job]:
        """Return the work, in the order in which to start it."""

    @abc.abstractmethod
    def tables(self, outputs: Outputs) -> dict[str, Any]:
        """Return the results by file name, from the outputs of `jobs`.

        A name that ends in `.nc` has an `xarray.DataTree`, and any other a `pandas.DataFrame`. A
        `.parquet` table can be `Streamed`.
        """

    def monte_carlo_error(self, tables: dict[str, Any]) -> float:
        """Return the largest Monte Carlo error of its main results, or NaN if that is unknown.

        Only a study that `stops_early` needs this.
        """
        raise NotImplementedError
