"""What a long computation is doing now, for a display to show. Nothing is printed here."""

import contextlib
from collections.abc import Iterator

_steps: list[str] = []


@contextlib.contextmanager
def activity(words: str) -> Iterator[None]:
    """Name the work within, as in `activity("fitting start 2 of 5")`."""
    _steps.append(words)
    try:
        yield
    finally:
        _steps.remove(words)


def steps() -> list[str]:
    """Return the words of each piece of work under way, the outermost first."""
    return list(_steps)
