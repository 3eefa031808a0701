"""The pieces of a report, and the way that it writes numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from experiments.reports.lettering import lettered


@dataclass(frozen=True)
class Chart:
    """A figure, drawn when the page needs it and saved as `figures/{name}.png`."""

    name: str
    caption: str
    build: Callable[[], Figure]

    def draw(self) -> Figure:
        """The figure, with fonts for the users' names in it."""
        return lettered(self.build())


@dataclass(frozen=True)
class Grid:
    """A table of text. Its first `labels` columns are set left and the rest, as numbers, right."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, charts and grids in order."""

    heading: str
    parts: Sequence[str | Chart | Grid]


def percent(fraction: float, *, signed: bool = False, digits: int = 0) -> str:
    """A fraction as a percentage, or a dash if it is missing. Only all or none is 100% or 0%."""
    if math.isnan(fraction):
        return "\N{EN DASH}"
    if math.isinf(fraction):
        return "unbounded"
    text = f"{100 * fraction:{'+z' if signed else ''},.{digits}f}"
    if not signed and 0 < fraction < 1 and float(text) in (0, 100):
        step = 10.0**-digits
        return f"<{step:.{digits}f}%" if fraction < 0.5 else f">{100 - step:.{digits}f}%"
    return text.replace("-", "\N{MINUS SIGN}") + "%"


def with_error(fraction: float, error: float, *, signed: bool = False) -> str:
    """A percentage, and its standard error in percentage points if it has one."""
    text = percent(fraction, signed=signed, digits=1)
    return text if math.isnan(error) else f"{text} ± {100 * error:.1f}"


def points(difference: float, error: float = math.nan) -> str:
    """A difference between fractions in percentage points, with any standard error."""
    text = percent(difference, signed=True, digits=1).removesuffix("%")
    return text if math.isnan(error) else f"{text} ± {100 * error:.1f}"


def number(value: float, digits: int = 3) -> str:
    """A value to some significant digits, without an exponent in the usual range."""
    if math.isnan(value):
        return "\N{EN DASH}"
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def quoted(name: str) -> str:
    """A user's own name for something, within a sentence."""
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"


def higher_minima(opening: str, misled: int, searched: int, total: int) -> str:
    """What searching some of the `total` fits again, from other stock sizes, has found."""
    found = (
        f"{opening}, {misled:,} of the {searched:,} fits that were tried again from other stock "
        "sizes had stopped at a higher minimum. Those are corrected"
    )
    if searched < total:
        return f"{found}, but the rest are unchecked. Run the study again to check every fit."
    return f"{found}, and no fit was left unchecked."


def failed_fits(opening: str, messages: Any, total: int) -> str:
    """A sentence on an estimator's own reasons, from a Series of counts by message."""
    common = messages.sort_values(ascending=False, kind="stable")
    listed = "; ".join(f'{count:,} with "{text}"' for text, count in common[:3].items())
    others = f"; and {common[3:].sum():,} with other messages" * (len(common) > 3)
    return f"{opening}, {common.sum():,} of {total:,} fits failed: {listed}{others}."
