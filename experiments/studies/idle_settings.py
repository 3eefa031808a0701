"""Finding and naming the settings that a study gives, but that change none of its results.

Such a setting is "idle". `Reasons` say why each is, by its dotted key.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from operating_models.readers.files.settings import Reasons


def without_effect(key: str, reason: str) -> str:
    """Return the sentence that says why a setting changes nothing."""
    return f"{key} has no effect, because {reason}."


def announced(sentences: Iterable[str]) -> list[str]:
    """Warn of each sentence now, before any work is done, and return them for the report."""
    distinct = list(dict.fromkeys(sentences))
    for text in distinct:
        warnings.warn(text, stacklevel=3)
    return distinct


def effective(settings: Mapping[str, Any], reasons: Reasons, prefix: str = "") -> dict[str, Any]:
    """Return the `settings` without the idle ones, whose dotted keys are in `reasons`.

    `prefix` is the dotted key of the table itself, with its last dot.
    """
    return {
        key: effective(value, reasons, f"{prefix}{key}.") if isinstance(value, Mapping) else value
        for key, value in settings.items()
        if prefix + key not in reasons
    }


class IdleSettings:
    """Gathers the settings that change nothing in any of the scenarios that inherit them."""

    def __init__(self) -> None:
        # By prefix and key: each scenario's idle key and reason, or None if it uses the setting.
        self._verdicts: dict[tuple[str, str], set[tuple[str, str] | None]] = {}

    def add(self, layers: Iterable[tuple[str, Mapping[str, Any]]], reasons: Reasons) -> None:
        """Record one scenario: its `layers` of settings, and the `reasons` why some are idle.

        Later layers replace earlier ones. Each has the prefix of its keys in the study file.
        """
        givers = {key: prefix for prefix, layer in layers for key in _dotted_keys(layer)}
        for key, prefix in givers.items():
            idle = (pair for pair in reasons.items() if f"{key}.".startswith(f"{pair[0]}."))
            self._verdicts.setdefault((prefix, key), set()).add(next(idle, None))

    def sentences(self) -> list[str]:
        """Return a sentence for each setting that is idle in every scenario that has it."""
        idle = {}
        for (prefix, _), verdicts in self._verdicts.items():
            if None not in verdicts:
                name, reason = min(filter(None, verdicts))
                idle[prefix + name] = reason
        return [without_effect(*pair) for pair in idle.items()]


def _dotted_keys(settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield the dotted keys that a table sets. `false` mostly removes one, so is left out."""
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from (f"{key}.{inner}" for inner in _dotted_keys(value))
        elif value is not False:
            yield key
