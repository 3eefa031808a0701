"""A line on the terminal that says what a command is doing. A log gets nothing from here."""

import contextlib
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.text import Text

_QUIET_SECONDS = 0.5  # so that a quick command shows nothing
# JAX reports the start and the end of each of these.
_COMPILING = "/jax/core/compile/"

_compilations: list[int] = []
_is_loaded = threading.Event()
_shown: list[Live] = []


def activity() -> str:
    """Return what the process is doing, such as "fitting start 1 of 8: compiling"."""
    if not _is_loaded.is_set():
        return "loading"
    from operating_models.engine.activity import steps

    return ": ".join([*steps(), "compiling"] if _compilations else steps())


def follow_work() -> None:
    """Have `activity` report the work and compiling under way. Call it once JAX is imported."""
    import jax

    import operating_models  # noqa: F401

    def started(event: str, *_: object, **__: object) -> None:
        if event.startswith(_COMPILING):
            _compilations.append(1)

    def ended(event: str, *_: object, **__: object) -> None:
        if event.startswith(_COMPILING) and _compilations:
            _compilations.pop()

    if not _is_loaded.is_set():
        jax.monitoring.register_scalar_listener(started)
        jax.monitoring.register_event_duration_secs_listener(ended)
        _is_loaded.set()


@contextlib.contextmanager
def showing_activity() -> Iterator[None]:
    """Show the activity and its seconds on standard error, if a terminal, and then erase them."""
    console, started = Console(stderr=True, highlight=False), time.monotonic()

    def line() -> Text:
        seconds = time.monotonic() - started
        words = f"{seconds:3.0f} s  {activity() or 'working'}" if seconds > _QUIET_SECONDS else ""
        return Text(words, no_wrap=True, overflow="ellipsis")

    if not console.is_interactive:
        yield
        return
    with Live(get_renderable=line, console=console, transient=True, redirect_stdout=False) as live:
        _shown.append(live)
        try:
            yield
        finally:
            _shown.remove(live)


@contextlib.contextmanager
def making_way() -> Iterator[None]:
    """Hide the line of activity while a progress bar is shown."""
    for live in _shown:
        live.stop()
    try:
        yield
    finally:
        for live in _shown:
            live.start()
