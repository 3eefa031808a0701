"""What stock folders from earlier releases do not state, recovered from what they do."""

from collections.abc import Iterable

# Words of the cautions that those releases gave about a stock-recruit curve.
_ABOUT_THE_CURVE = "curve is fitted afterwards", "That curve has CR"


def unmarked_curve_cautions(cautions: Iterable[str]) -> tuple[str, ...]:
    """Return the cautions about the stock-recruit curve, for a folder without `curve_cautions`."""
    return tuple(text for text in cautions if any(words in text for words in _ABOUT_THE_CURVE))
