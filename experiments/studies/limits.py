"""The largest study that is accepted, and the names that its parts may have."""

import math
import unicodedata
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator, Field

from operating_models import InputError
from operating_models.checks import listing

MOST_REPLICATES = 1_000_000
MOST_SCENARIOS = 2_000
MOST_FITS = 20_000_000  # scenarios times replicates
MOST_YEARLY_VALUES = 200_000_000  # of one quantity, such as SSB, that a study holds together


def _checked_name(name: str) -> str:
    """Return a name, refusing one that is blank or has a control character."""
    if not name.strip() or any(unicodedata.category(letter) == "Cc" for letter in name):
        raise ValueError(f"{name!r} cannot be a name, which needs some text, all on one line")
    return name


Name = Annotated[str, AfterValidator(_checked_name)]
CalendarYear = Annotated[int, Field(ge=-9999, le=9999)]


def check_size(origin: str, counts: Mapping[str, int], most: int) -> None:
    """Refuse a study whose `counts`, multiplied together, are above the limit `most`.

    Args:
        origin: The file or key that the message names.
        counts: By plural noun, such as `{"scenarios": 12, "replicates": 500}`.
    """
    if math.prod(counts.values()) > most:
        asked = listing([f"{count:,} {name}" for name, count in counts.items()])
        raise InputError(
            f"{origin}: asks for {asked}, but the limit on {' times '.join(counts)} is {most:,}"
        )


def check_replicates(origin: str, replicates: int) -> None:
    """Refuse more replicates than any study can have."""
    check_size(origin, {"replicates": replicates}, MOST_REPLICATES)
