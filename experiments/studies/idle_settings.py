"""Finding and naming the settings that a study gives, but that change none of its results."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from operating_models.readers.files.settings import Reasons


def without_effect(key: str, reason: str) -> str:
    """The sentence that names one."""
    return f"{key} has no effect, because {reason}."


def announced(sentences: Iterable[str]) -> list[str]:
    """Warn of each now, before any work is done, and return them for the report."""
    distinct = list(dict.fromkeys(sentences))
    for text in distinct:
        warnings.warn(text, stacklevel=3)
    return distinct


def effective(settings: Mapping[str, Any], reasons: Reasons, prefix: str = "") -> dict[str, Any]:
    """The `settings` without those that would change nothing."""
    return {
        key: effective(value, reasons, f"{prefix}{key}.") if isinstance(value, Mapping) else value
        for key, value in settings.items()
        if prefix + key not in reasons
    }


class IdleSettings:
    """A setting that several parts of a study inherit is idle only if it is so in all of them."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], set[tuple[str, str] | None]] = {}

    def add(self, layers: Iterable[tuple[str, Mapping[str, Any]]], reasons: Reasons) -> None:
        """One part, with its `layers` of settings, last on top. Each has a prefix for messages."""
        givers = {key: prefix for prefix, layer in layers for key in _given(layer)}
        for key, prefix in givers.items():
            idle = (pair for pair in reasons.items() if f"{key}.".startswith(f"{pair[0]}."))
            self._found.setdefault((prefix, key), set()).add(next(idle, None))

    def sentences(self) -> list[str]:
        """One for each idle setting."""
        idle = {}
        for (prefix, _), found in self._found.items():
            if None not in found:
                name, reason = min(filter(None, found))
                idle[prefix + name] = reason
        return [without_effect(*pair) for pair in idle.items()]


def _given(settings: Mapping[str, Any]) -> Iterator[str]:
    """Dotted keys. `false` most often removes a setting, so does not count as giving one."""
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from (f"{key}.{inner}" for inner in _given(value))
        elif value is not False:
            yield key
