"""Where the years and ages of a series lie among those of its stock."""

from operating_models.checks import InputError
from operating_models.stock import Stock, span


def unbroken(label: str, values: range) -> range:
    """Return years or ages, refusing them unless they are a range with a step of 1."""
    if not isinstance(values, range) or values.step != 1:
        raise InputError(f"{label} must be a range with a step of 1")
    return values


def window(label: str, part: range, whole: range) -> slice:
    """Return where some years or ages lie among the stock's, refusing any that lie outside."""
    if not part or part[0] < whole[0] or part[-1] > whole[-1]:
        raise InputError(f"{label} {part.start}-{part.stop - 1} must lie within {span(whole)}")
    return slice(part.start - whole.start, part.stop - whole.start)


def rows_of(label: str, years: range, stock: Stock) -> slice:
    """Return the rows of some years, counted back from the stock's last.

    They then also suit a history that has been cut to start with the first year of any data.
    """
    rows, count = window(label, years, stock.years), len(stock.years)
    return slice(rows.start - count, rows.stop - count or None)
