"""The pieces of a report, and the way that it writes numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:  # a command prints its numbers before Matplotlib has loaded
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    """A figure, drawn when the page needs it and saved as `figures/{name}.png`."""

    name: str
    caption: str
    build: Callable[[], "Figure"]

    def draw(self) -> "Figure":
        """Return the figure, with fonts for the users' names in it."""
        from experiments.reports.lettering import lettered

        return lettered(self.build())


@dataclass(frozen=True)
class TextTable:
    """A table of text. Its first `labels` columns are set left and the rest, as numbers, right."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, charts and tables in order."""

    heading: str
    parts: Sequence[str | Chart | TextTable]


def percent(fraction: float, *, signed: bool = False, digits: int = 0) -> str:
    """Return a fraction as a percentage, or a dash if it is NaN.

    Unless it is `signed`, a share that would round to 0% or 100% is written as "<1%" or ">99%".
    """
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
    """Return a fraction as a percentage, with any standard error in percentage points."""
    text = percent(fraction, signed=signed, digits=1)
    return text if math.isnan(error) else f"{text} ± {100 * error:.1f}"


def points(difference: float, error: float = math.nan) -> str:
    """Return a difference between fractions in percentage points, with any standard error."""
    text = percent(difference, signed=True, digits=1).removesuffix("%")
    return text if math.isnan(error) else f"{text} ± {100 * error:.1f}"


def number(value: float, digits: int = 3) -> str:
    """Return a value to some significant digits, with no exponent in the usual range."""
    if math.isnan(value):
        return "\N{EN DASH}"
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def capitalised(text: str) -> str:
    """Return the text with a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]


def quoted(name: str) -> str:
    """Return a user's own name for something in quotation marks, for use within a sentence."""
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"


def higher_minima(opening: str, misled: int, searched: int, total: int) -> str:
    """Return sentences on fits whose first search missed the best minimum of the objective.

    Args:
        opening: Says where, as in "In C1".
        misled: The fits for which a search from another stock size found a lower minimum.
        searched: The fits that were searched again in that way, out of the `total`.
    """
    outcome = (
        f"{opening}, {misled:,} of the {searched:,} fits that were tried again from other stock "
        "sizes had stopped at a higher minimum. Those are corrected"
    )
    if searched < total:
        return f"{outcome}, but the rest are unchecked. Run the study again to check every fit."
    return f"{outcome}, and no fit was left unchecked."


def failed_fits(opening: str, messages: pd.Series, total: int) -> str:
    """Return a sentence on why fits failed.

    Args:
        opening: Says where, as in "In C1".
        messages: How many fits failed with each message, indexed by its text.
        total: All the fits that were run.
    """
    common = messages.sort_values(ascending=False, kind="stable")
    listed = "; ".join(f'{count:,} with "{text}"' for text, count in common[:3].items())
    if len(common) > 3:
        listed += f"; and {common[3:].sum():,} with other messages"
    return f"{opening}, {common.sum():,} of {total:,} fits failed: {listed}."
