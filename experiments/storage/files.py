"""Writing files so that none is left half written, and nothing of the user's is lost.

`write_files` is for what a user may edit, and never changes a file that is there. `replacing` is
for the tables and reports that jaxmse rewrites. Neither writes through a link.
"""

import contextlib
import itertools
import os
import secrets
import stat
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from operating_models import InputError

_PARTIAL = ".jaxmse-partial"


def write_files(files: Mapping[str, str | bytes], folder: Path) -> None:
    """Write those of `files` that `folder` lacks, in order. A name may be "subfolder/file".

    Raises:
        InputError: Before anything is written, if one is there with other contents.
    """
    if changed := changed_files(files, folder):
        raise InputError(
            f"{folder / changed[0]}: already exists, and is different; move it away, or choose "
            "another folder"
        )
    for name, contents in files.items():
        if not (path := within(folder, name)).exists():
            with replacing(path) as partial:
                partial.write_bytes(_as_bytes(contents))


def changed_files(files: Mapping[str, str | bytes], folder: Path) -> list[str]:
    """Return the names of those `files` that `folder` already has, but not with these contents."""
    return [
        name
        for name, contents in files.items()
        if os.path.lexists(folder / name) and not holds(folder / name, _as_bytes(contents))
    ]


def holds(path: Path, contents: bytes) -> bool:
    """Return whether `path` is a file that can be read, with exactly these contents."""
    try:
        is_alike = path.is_file() and path.stat().st_size == len(contents)
        return is_alike and path.read_bytes() == contents
    except OSError:
        return False


def within(folder: Path, name: str) -> Path:
    """Return the path of "subfolder/file", refusing a link that could lead it out of `folder`."""
    for subfolder in Path(name).parents[:-1]:
        if (folder / subfolder).is_symlink():
            raise InputError(
                f"{folder / subfolder}: is a link, so writing to it could replace files elsewhere; "
                "remove it, or choose another folder"
            )
    return folder / name


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file that becomes `path` if all goes well. Refuse a read-only `path`."""
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{_PARTIAL}")
    try:
        with blaming_disk(path):
            if os.path.lexists(path) and not path.lstat().st_mode & stat.S_IWUSR:
                raise InputError(f"{path}: cannot be written: it is read-only")
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.touch(exist_ok=False)
            yield partial
            os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def blaming_disk(path: Path) -> Iterator[None]:
    """Turn a full disk, a lack of permission or the like into an error that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def remove_partial_files(folder: Path) -> None:
    """Delete the temporary files that a killed command left in a folder of results."""
    for place in (folder, folder / "chunks", folder / "figures", folder / "stock"):
        for path in place.glob(f".*{_PARTIAL}"):
            path.unlink()


def set_aside(folder: Path, names: Iterable[str]) -> Path:
    """Move files of `folder` into a new subfolder, `earlier` or `earlier-2`, and return that."""
    choices = itertools.chain(["earlier"], (f"earlier-{n}" for n in itertools.count(2)))
    aside = next(folder / name for name in choices if not os.path.lexists(folder / name))
    with blaming_disk(aside):
        aside.mkdir()
        for name in names:
            (folder / name).rename(aside / name)
    return aside


def _as_bytes(contents: str | bytes) -> bytes:
    return contents.encode() if isinstance(contents, str) else contents
