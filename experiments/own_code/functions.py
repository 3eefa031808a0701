"""A user's own Python function, named in a study file as `"file.py:name"`."""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.own_code.modules import OwnModules
from operating_models import InputError
from operating_models.checks import position_of
from operating_models.readers.text import read_text

_FILES_REMEMBERED = 64


@dataclass(frozen=True)
class OwnFunction:
    """It carries its source, so a worker needs only the other files that this reads or imports.

    Attributes:
        folder: Where the file is.
        reading: Tells one reading of a study from the next, which runs the file afresh.
    """

    file: str
    name: str
    source: str
    folder: Path | None = None
    reading: str = ""

    @classmethod
    def named(cls, text: str, path_of: Callable[[str], Path], reading: str) -> "OwnFunction":
        """Read the file that `path_of` finds, and run it."""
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
        """Of its source, the user's modules that it imports, and the files that any of them names.

        That covers a program or a control file beside it. It cannot cover one that is elsewhere.
        """
        paths, sources, digest = self._modules.files(), [self.source], hashlib.sha256()
        sources += [path.read_text("utf-8", "replace") for path in paths]
        for word in sorted(set(re.findall(r"[\w./-]{1,200}", " ".join(sources)))):
            named = (Path(self.folder or "", word + suffix) for suffix in ("", ".py"))
            paths += [path for path in named if path.is_file() and not Path(word).is_absolute()]
        for part in (self.source.encode(), *map(Path.read_bytes, paths)):
            digest.update(part)
        return digest.hexdigest()

    @property
    def _modules(self) -> OwnModules:
        return _module(self.file, self.source, self.folder, self.reading)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(getattr(self._modules.main, self.name))

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        modules = self._modules
        with modules.active():
            return getattr(modules.main, self.name)(*arguments, **parameters)


def any_has_run() -> bool:
    """Whether this process has run a user's file."""
    return _module.cache_info().misses > 0


@functools.lru_cache(_FILES_REMEMBERED)
def _module(file: str, source: str, folder: Path | None, reading: str) -> OwnModules:
    try:
        return OwnModules(file, source, folder)
    except Exception as error:  # a user's own code can raise anything
        raise InputError(f"{file} raised {type(error).__name__}: {error}") from error
