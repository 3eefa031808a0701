"""Running a user's file, and the files of theirs that it imports, as they are now.

Python would reuse any module that it has imported before, and any bytecode whose source has the
same size and was saved in the same second.
"""

import contextlib
import functools
import sys
import sysconfig
import threading
import types
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path

from experiments import PACKAGES
from experiments.own_code.reads import Reads, unrecorded

_NEVER_OWN = {"__main__", "jaxmse", *PACKAGES}
_NEVER_OWN |= {"jax", "jaxlib", "equinox", "numpy", "pandas", "scipy"}
_lock = threading.RLock()


class OwnModules:
    """A user's file that has been run, with the modules of theirs that it has imported.

    Attributes:
        main: The file itself, as a module.
        reads: The record of the files that its code reads.
    """

    def __init__(self, file: str, source: str, folder: Path | None, reads: Reads) -> None:
        self.reads, self._folder = reads, folder or Path.cwd()
        self._imported: dict[str, types.ModuleType] = {}
        # The user's file may change its search path, and that must last from call to call.
        self._path = list(sys.path) if folder is None else [str(folder), *sys.path]
        # Registered, since dataclasses look their module up.
        self.main = sys.modules[f"<{file}>"] = types.ModuleType(f"<{file}>")
        if folder is not None:
            self.main.__file__ = str(folder / Path(file).name)
        with self.active([source]):
            exec(compile(source, file, "exec"), vars(self.main))

    @contextlib.contextmanager
    def active(self, texts: Iterable[str] = ()) -> Iterator[None]:
        """Within this, `import` looks in the file's folder first, and sees no earlier copy.

        The files that are read are noted, and so are any that `texts` name.
        """
        with _lock, self.reads.recording(self._folder, texts):
            hidden, path = _take_own(), list(sys.path)
            sys.modules.update(self._imported)
            sys.meta_path.insert(0, _Finder)
            sys.path[:] = self._path
            PathFinder.invalidate_caches()
            try:
                yield
            finally:
                sys.meta_path.remove(_Finder)
                self._imported, self._path, sys.path[:] = _take_own(), list(sys.path), path
                sys.modules.update(hidden)


class _Loader(SourceFileLoader):
    """Compiles a module from its source each time, and never from saved bytecode."""

    def get_code(self, fullname: str) -> types.CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class _Finder:
    """Finds modules as Python would, and gives those of the user's to `_Loader`."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None = None, target: types.ModuleType | None = None
    ) -> ModuleSpec | None:
        finders = (finder for finder in sys.meta_path if finder is not _Finder)
        spec = next(
            filter(None, (finder.find_spec(name, path, target) for finder in finders)), None
        )
        if spec and type(spec.loader) is SourceFileLoader and _is_own(name, spec.origin):
            spec.loader = _Loader(name, str(spec.origin))
        return spec


def _take_own() -> dict[str, types.ModuleType]:
    """Remove the user's modules from those that Python remembers, and return them."""

    def origin(module: object) -> str | None:
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if isinstance(spec, ModuleSpec) and spec.origin is None:  # a package with no __init__.py
            folders = getattr(spec.submodule_search_locations, "_path", ())
            return next((str(Path(folder, "__init__.py")) for folder in folders), None)
        return getattr(spec, "origin", None)

    names = [name for name, module in list(sys.modules.items()) if _is_own(name, origin(module))]
    return {name: sys.modules.pop(name) for name in names}


@functools.cache
def _is_own(name: str, origin: str | None) -> bool:
    """Return whether a module is Python source that is neither installed nor part of Python."""
    if name.partition(".")[0] in _NEVER_OWN or not str(origin).endswith(".py"):
        return False
    path = Path(str(origin))
    if path.is_relative_to(sysconfig.get_path("stdlib")):
        return False
    return not any(map(_holds_installed, path.parents[: name.count(".") + 2])) and not (
        {"site-packages", "dist-packages"} & set(path.parts)
    )


@functools.cache
def _holds_installed(folder: Path) -> bool:
    """Return whether pip has installed any package in this folder."""
    with unrecorded():
        return any(folder.glob("*.dist-info"))
