"""A user's own Python function, named in a study file as `"file.py:name"`."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.own_code.modules import OwnModules
from experiments.own_code.reads import Reads
from operating_models import InputError
from operating_models.checks import position_of
from operating_models.readers.files.text import read_text

_FILES_REMEMBERED = 64
_latest: list[Reads] = []  # those of the study whose code ran last in this process


@dataclass(frozen=True)
class OwnFunction:
    """A user's function, with its source, so that a worker needs only the files that it reads.

    Attributes:
        file: The file's path, as the study file gives it.
        name: The function's name.
        source: The text of the whole file.
        folder: Where the file is.
        reading: A token that differs each time a study is loaded, so that the file is run afresh.
    """

    file: str
    name: str
    source: str
    folder: Path | None = None
    reading: str = ""

    @classmethod
    def named(cls, text: str, path_of: Callable[[str], Path], reading: str) -> "OwnFunction":
        """Return the function that a `text` such as "file.py:name" names, after running its file.

        `path_of` finds that file, from its path as the study gives it.
        """
        file, _, name = text.rpartition(":")
        if not file.endswith(".py"):
            raise InputError(f'{text!r} must be "file.py:function"')
        path = path_of(file)
        function = cls(file, name, read_text(path), path.resolve().parent, reading)
        contents = vars(function._modules.main)
        position_of(
            f"function in {file}:", name, [key for key in contents if callable(contents[key])]
        )
        return function

    def digest(self) -> str:
        """Return the hash of its source. `files_read` finds the other files that it needs."""
        return hashlib.sha256(self.source.encode()).hexdigest()

    @property
    def study_folder(self) -> Path | None:
        """The folder that `file` is relative to, or the file's own if that cannot be told."""
        if self.folder is None or Path(self.file).is_absolute() or ".." in Path(self.file).parts:
            return self.folder
        return (self.folder / "any").parents[len(Path(self.file).parts) - 1]

    @property
    def _modules(self) -> OwnModules:
        return _module(self.file, self.source, self.folder, self.reading)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(getattr(self._modules.main, self.name))

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        modules = self._modules
        _latest[:] = [modules.reads]
        with modules.active(_texts(parameters)):
            return getattr(modules.main, self.name)(*arguments, **parameters)


def files_read(folder: Path) -> dict[str, str]:
    """Return the hashes of the files that the user's code has read or named, by path from `folder`.

    They are those of the study whose function was called last in this process, if any was.
    """
    return _latest[0].labelled(folder) if _latest else {}


def _texts(value: object) -> Iterator[str]:
    """Yield the strings among a function's parameters, any of which may name a file."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)


@functools.lru_cache(_FILES_REMEMBERED)
def _reads(reading: str) -> Reads:
    """Return the one record of files read that all the functions of a study share."""
    return Reads()


def any_has_run() -> bool:
    """Return whether this process has run a user's file."""
    return _module.cache_info().misses > 0


@functools.lru_cache(_FILES_REMEMBERED)
def _module(file: str, source: str, folder: Path | None, reading: str) -> OwnModules:
    """Run a user's file, once for each `reading` of the study that names it."""
    try:
        return OwnModules(file, source, folder, _reads(reading))
    except Exception as error:  # a user's own code can raise anything
        raise InputError(f"{file} raised {type(error).__name__}: {error}") from error
