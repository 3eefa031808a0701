"""What a process computes with: its code, and the cache of what it has compiled."""

import contextlib
import functools
import hashlib
import importlib
import os
import platform
import warnings
import zlib
from importlib import metadata
from pathlib import Path

import filelock
import jax

import operating_models  # noqa: F401 - sets JAX's flags before its first computation
from experiments import PACKAGES
from experiments.running.locks import can_lock

_NUMERICAL = ("jax", "jaxlib", "equinox", "blackjax", "jaxopt")
_LARGEST_CACHE = 2_000_000_000  # bytes


@functools.cache
def code_of(device: str) -> str:
    """Return twelve characters that change with jaxmse's source, JAX's version or the `device`."""
    return hashlib.sha256(repr([device, *versions().values()]).encode()).hexdigest()[:12]


@functools.cache
def versions() -> dict[str, str]:
    """Return, by name, the version of everything that must be alike for results to be."""
    source = "".join(path.read_text(encoding="utf-8") for path in source_files())
    libraries = {name: version_of(name) for name in _NUMERICAL}
    return {"jaxmse's source": hashlib.sha256(source.encode()).hexdigest()[:12], **libraries}


def version_of(package: str) -> str:
    """Return the version of an installed package, or "not installed"."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


@functools.cache
def source_files() -> list[Path]:
    """Return jaxmse's Python files, in the same order on any system."""
    folders = [Path(importlib.import_module(package).__path__[0]) for package in PACKAGES]
    return [path for folder in folders for path in sorted(folder.rglob("*.py"), key=Path.as_posix)]


@functools.cache
def use_compilation_cache() -> Path | None:
    """Have JAX keep compiled code in a private folder, and return that folder.

    It returns None, and changes nothing in JAX, if JAX already has a folder, if `JAXMSE_CACHE` is
    "off", or if the folder cannot safely be used.
    """
    given = os.environ.get("JAXMSE_CACHE")
    if given == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return None
    # Compiled code suits one kind of processor, and a cluster's nodes may share a home folder.
    folder = Path(given or _user_cache()) / f"compiled-{_processor()}"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = folder.stat()
        if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022):
            raise PermissionError("others can write to it, and its code would be run")
        if not can_lock(folder):
            raise OSError(
                "its files cannot be locked. Set JAXMSE_CACHE to a folder on a local disk"
            )
        _remove_cut_entries(folder)
    except OSError as error:
        warnings.warn(
            f"{folder} is not used for compiled code: {error.strerror or error}", stacklevel=2
        )
        return None
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _LARGEST_CACHE)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    return folder


def _remove_cut_entries(folder: Path) -> None:
    """Delete any compiled code that a full disk has cut short, which JAX would never replace.

    Only entries that are new since the last look are read. JAX writes an entry's time last, but
    also whenever it reads one.
    """
    with filelock.FileLock(folder / ".lockfile"):  # JAX holds this while it writes
        last_look = folder / ".checked"
        since = last_look.stat().st_mtime if last_look.exists() else 0.0
        for entry in folder.glob("*-cache"):
            time = entry.with_name(f"{entry.name.removesuffix('-cache')}-atime")
            if not time.exists() or (entry.stat().st_mtime >= since and _is_cut(entry)):
                entry.unlink()
                time.unlink(missing_ok=True)
        last_look.touch()


def _is_cut(entry: Path) -> bool:
    """Return whether a file is empty, or is compressed by zlib but stops before its end."""
    contents, stream = entry.read_bytes(), zlib.decompressobj()
    with contextlib.suppress(zlib.error):  # JAX uses another method where that is installed
        stream.decompress(contents)
        return not stream.eof
    return False


def _user_cache() -> str:
    import platformdirs

    return platformdirs.user_cache_dir("jaxmse")


def _processor() -> str:
    """Return eight characters that differ between kinds of processor."""
    try:
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(
        f"{platform.machine()} {features or platform.processor()}".encode()
    ).hexdigest()[:8]
