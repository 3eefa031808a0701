"""Which files a user's code depends on, so that saved results are dropped once any changes.

Python reports each file that it opens, and each program that it starts. It cannot see what such a
program or a compiled library reads, so any file that the code or its scripts name counts too.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax

from experiments import PACKAGES

_WORKING = "$PWD/"  # starts the label of a path that was relative to the working folder
_MISSING = "missing"
_SYSTEM = ("/bin", "/dev", "/etc", "/lib", "/proc", "/sys", "/usr", sys.prefix, sys.base_prefix)
_NOT_INPUTS = {"site-packages", "dist-packages", "__pycache__", ".git"}
_LONGEST_SCRIPT = 300_000  # bytes
_QUOTED = re.compile(r"""(?=(?:"([^"\n]{1,250})"|'([^'\n]{1,250})'))""")
_WORD = re.compile(r"[\w./\\-]{1,250}")
_FILE_NAME = re.compile(r"[\w -]+\.[A-Za-z]\w{0,7}")
_IMPLIED_SUFFIXES = ("", ".py", ".cpp", ".so", ".dll")

_recording: list[tuple["Reads", Path]] = []
_busy = threading.local()


class Reads:
    """The files that one study's code has read or named, each as it was when first seen."""

    def __init__(self) -> None:
        self._digests: dict[Path, str] = {}  # a relative path is from the working folder
        self._written: set[Path] = set()
        self._seen: set[tuple[str, Path]] = set()
        self._scanned: set[Path] = set()
        self._working = Path.cwd()

    def labelled(self, folder: Path) -> dict[str, str]:
        """Return each file's digest, by its path from the study's `folder`, for `are_current`."""
        return {
            (os.path.relpath(path, folder) if path.is_absolute() else f"{_WORKING}{path}"): digest
            for path, digest in self._digests.items()
            if self._working / path not in self._written
        }

    @contextlib.contextmanager
    def recording(self, folder: Path, texts: Iterable[str] = ()) -> Iterator[None]:
        """Note what is read while a file in `folder` runs, and any files that `texts` name."""
        _listen()
        known = len(self._digests)
        for text in set(texts):
            if (text, folder) not in self._seen:
                self._seen.add((text, folder))
                with contextlib.suppress(OSError):
                    self._add_named(text, folder, folder)
        _recording.append((self, folder))
        try:
            yield
        finally:
            _recording.pop()
            # What it made for one call, in a temporary folder say, is no input.
            for path in list(self._digests)[known:]:
                if not (path.parent if self._digests[path] == _MISSING else path).exists():
                    del self._digests[path]
                    self._scanned.discard(path)
            self._written = {
                file for file in self._written if file in self._digests or file.exists()
            }

    def note(self, event: str, arguments: tuple[Any, ...], folder: Path) -> None:
        """Record the files that one of Python's audit events opens, lists or names in a command.

        `arguments` are the event's, and `folder` is that of the user's file which is running.
        """
        first = _text(arguments[0])
        if event == "open" and first:
            if arguments[2] & (os.O_WRONLY | os.O_CREAT | os.O_TRUNC):
                self._written.add(Path(first).absolute())
            elif os.path.isfile(first) or (arguments[1] and not os.path.exists(first)):
                self._add(Path(first), folder, is_script=first.endswith(".py"))
        elif event in ("os.listdir", "os.scandir") and first:
            self._add(Path(first), folder)
        elif event in ("sqlite3.connect", "ctypes.dlopen", "os.system"):
            self._add_named(first, Path(), folder)
        elif event == "subprocess.Popen":
            working = _text(arguments[2])
            command = arguments[1] if isinstance(arguments[1], list | tuple) else [arguments[1]]
            for text in map(_text, [arguments[0], *command]):
                self._add_named(text, Path(working), folder)
            if working:
                self._add_folder(Path(working), folder)

    def _add_named(self, text: str, base: Path, folder: Path) -> None:
        """Record every file or folder that any word or quoted string in `text` may name.

        A name is looked for in `base`, in the `folder` of the user's file, and in the working
        folder.
        """
        quoted = {name for pair in _QUOTED.findall(text) for name in pair if name}
        quoted |= {text, text.rpartition("=")[2]} if 0 < len(text) < 4000 else set()
        words = {word for word in _WORD.findall(text) if re.search("[A-Za-z]", word)}
        words |= {word.replace(".", "/") for word in words} | {word.lstrip("/") for word in words}
        for start in {base, folder, Path()}:
            for name in quoted | words:
                for path in (start / f"{name}{suffix}" for suffix in _IMPLIED_SUFFIXES):
                    if os.path.isfile(path):
                        self._add(path, folder, is_script=True)
            for name in quoted:
                if os.path.isdir(start / name):
                    self._add_folder(start / name, folder)
        for name in filter(_FILE_NAME.fullmatch, quoted):
            self._add(folder / name, folder)  # it may be read only if it is there

    def _add_folder(self, path: Path, folder: Path) -> None:
        """Note every file of a folder that lies within the user's, unless it holds results."""
        whole = path.resolve()
        is_results = any((whole / name).exists() for name in ("manifest.json", "chunks"))
        if whole == folder or not whole.is_relative_to(folder) or is_results:
            return
        for entry in (whole, *whole.rglob("*")):
            self._add(entry, folder)

    def _add(self, path: Path, folder: Path, is_script: bool = False) -> None:
        """Note a file's digest, if it is new. For a script, also note the files that it names."""
        whole = Path(os.path.abspath(path))
        if not _can_be_input(whole, folder):
            return
        key = whole if path.is_absolute() or Path.cwd() != self._working else path
        if key not in self._digests and whole not in self._written:
            self._digests[key] = _digest_of(whole)
        if is_script and key not in self._scanned and whole.is_file():
            self._scanned.add(key)
            is_short = os.access(whole, os.R_OK) and whole.stat().st_size < _LONGEST_SCRIPT
            if is_short and b"\0" not in (text := whole.read_bytes()):
                self._add_named(text.decode(errors="replace"), whole.parent, folder)


def are_current(labelled: Iterable[tuple[str, str]], folder: Path) -> bool:
    """Return whether every recorded file is unchanged, for a study that is now in `folder`.

    `labelled` has each file's label and digest, as `Reads.labelled` gives them.
    """
    for label, digest in labelled:
        start = Path() if label.startswith(_WORKING) else folder
        if _digest_of(start / label.removeprefix(_WORKING)) != digest:
            return False
    return True


def _digest_of(path: Path) -> str:
    """Return the hash of a file's contents or of a folder's file names, or else "missing"."""
    try:
        if path.is_dir():
            names = sorted(entry.name for entry in path.iterdir() if entry.is_file())
            return hashlib.sha256(repr(names).encode()).hexdigest()
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass
    return _MISSING


@contextlib.contextmanager
def unrecorded() -> Iterator[None]:
    """Within this, what the thread reads is jaxmse's affair, and no input of a user's code."""
    earlier, _busy.is_so = getattr(_busy, "is_so", False), True
    try:
        yield
    finally:
        _busy.is_so = earlier


def _can_be_input(path: Path, folder: Path) -> bool:
    """Return whether a file is neither installed software nor a cache."""
    ours = [Path(__file__).parents[2] / package for package in ("jaxmse", *PACKAGES)]
    cache = jax.config.values["jax_compilation_cache_dir"]
    if _NOT_INPUTS & set(path.parts) or any(
        map(path.is_relative_to, [*ours, *filter(None, [cache])])
    ):
        return False
    return path.is_relative_to(folder) or not any(map(path.is_relative_to, _SYSTEM))


def _text(value: object) -> str:
    """Return a path or an argument as text, or "" for a file's number or anything else."""
    return os.fsdecode(value) if isinstance(value, str | bytes | os.PathLike) else ""


@functools.cache
def _listen() -> None:
    """Have Python report the files and programs that are opened, from now on."""
    events = {"open", "os.listdir", "os.scandir", "os.system", "subprocess.Popen"}
    events |= {"sqlite3.connect", "ctypes.dlopen"}

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if not _recording or event not in events or getattr(_busy, "is_so", False):
            return
        # A fault here is one that the user's own call will meet too.
        with unrecorded(), contextlib.suppress(OSError, ValueError):
            # Every import lists the user's folder, where logs and results come and go.
            if event == "open" or "importlib" not in sys._getframe(1).f_code.co_filename:
                reads, folder = _recording[-1]
                reads.note(event, arguments, folder)

    sys.addaudithook(hook)
