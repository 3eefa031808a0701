"""Refusing a stock folder's unusual values, unless its settings say that they are meant.

An unusual value is one that is legal, but is probably in the wrong unit.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

from operating_models.checks import InputError, suggestion
from operating_models.readers.folder.schema import StockFile
from operating_models.readers.unusual import ACCEPT, SETTING_SDS, Unusual


def refuse_unusual(
    path: Path,
    settings: StockFile,
    values: Iterable[Unusual],
    place_of: Callable[[str, Unusual], str],
) -> None:
    """Refuse the first of the unusual `values` that the settings do not accept.

    `path` holds the settings, and `place_of` finds a value in the table that a source names.
    """
    sources = _sources(settings)
    if unknown := [key for key in settings.accept_unusual if key not in sources]:
        raise InputError(
            f"{path}: {ACCEPT}: {unknown[0]!r} is not a key. {suggestion(unknown[0], sources)}"
        )
    # Such a folder is refused only for its weights and M.
    is_excused = _is_from_first_release(settings)
    for unusual in values:
        key, source = unusual.key, sources[unusual.key]
        is_biology = key.endswith((".weight", ".natural_mortality"))
        if key not in settings.accept_unusual and (is_biology or not is_excused):
            place = place_of(source, unusual) if isinstance(source, str) else f"{path}: {key}"
            raise unusual.in_settings(place)


def _sources(settings: StockFile) -> dict[str, object]:
    """Return, by dotted key, each setting's value or the name of the table that holds it."""
    sections = {
        "biology": dict(settings.biology),
        **{f"fleets.{name}": dict(fleet) for name, fleet in settings.fleets.items()},
        **{f"surveys.{name}": dict(survey) for name, survey in settings.surveys.items()},
    }
    sources = {
        f"{name}.{key}": section[key] for name, section in sections.items() for key in section
    }
    return (
        sources | dict.fromkeys(SETTING_SDS) | {"tables.discards": settings.tables.get("discards")}
    )


def _is_from_first_release(settings: StockFile) -> bool:
    """Return whether jaxmse wrote the folder, in a release that could not mark values as meant.

    Such a folder states every key, where people leave most out. It may hold an sd that stands for
    a lambda of 0, or a catch that another program estimated.
    """
    return (
        ACCEPT not in settings.model_fields_set
        and {"notes", "groups"} <= settings.model_fields_set
        and settings.units.ssb is not None
        and all(
            {"bycatch", "timing"} <= fleet.model_fields_set for fleet in settings.fleets.values()
        )
    )
