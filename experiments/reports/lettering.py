"""Drawing users' names in figures, in whatever script they are written."""

import contextlib
import functools
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

_USUAL_FONT = "DejaVu Sans"


def lettered(figure: Figure) -> Figure:
    """Return the figure with a font for every letter, and a tag in place of any that none has."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_locator(), FixedLocator):
            places = axis.get_majorticklocs()
            labels = axis.get_major_formatter().format_ticks(list(places))
            if not "".join(labels).isascii():
                families = families_for("".join(labels))
                axis.set_ticks(places, [*map(legible, labels)], fontfamily=families)
    for text in _texts(figure):
        if not (words := text.get_text()).isascii():
            text.set(text=legible(words), fontfamily=families_for(words))
    return figure


def legible(text: str) -> str:
    """Return the text with a tag, such as `[#1A2B]`, for each run of letters that no font has."""
    return "".join(_tag(run) if is_lacking else run for is_lacking, run in _runs(text))


def families_for(text: str) -> list[str]:
    """Return the usual font, and then any others that the letters of the `text` need."""
    return list(dict.fromkeys([_USUAL_FONT, *filter(None, map(_family_with, text))]))


def tag_keys(names: Iterable[str]) -> list[str]:
    """Return a sentence that explains the tags which figures have for these names, if any."""
    runs = dict.fromkeys(run for name in names for is_lacking, run in _runs(name) if is_lacking)
    if not runs:
        return []
    keys = ", ".join(f"{_tag(run)} for {run}" for run in runs)
    return [
        f"No font on this computer has the letters of some names, so the figures have {keys}. "
        "Install one that does, and `jaxmse report` will draw them."
    ]


def _texts(figure: Figure) -> Iterator[Text]:
    """Yield every text of a figure but the labels of ticks, which are made only as it is drawn."""
    yield from figure.texts
    for legend in filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)]):
        yield from legend.get_texts()
    for axes in figure.axes:
        yield from (child for child in axes.get_children() if isinstance(child, Text))
        yield from (axes.xaxis.label, axes.yaxis.label)


def _runs(text: str) -> list[tuple[bool, str]]:
    """Split the text into runs of letters, each after a flag that is True if no font has them."""
    groups = itertools.groupby(text, lambda letter: _family_with(letter) is None)
    return [(is_lacking, "".join(letters)) for is_lacking, letters in groups]


def _tag(run: str) -> str:
    """Return a short code to stand for some letters, which is the same in every report."""
    return f"[#{zlib.crc32(run.encode()) % 2**16:04X}]"


@functools.cache
def _family_with(letter: str) -> str | None:
    """Return the name of a font that has this letter, or None if none is installed."""
    if letter.isascii() or _has_letter(font_manager.findfont(_USUAL_FONT), letter):
        return _USUAL_FONT
    return next(
        (name for name, path in _installed_fonts().items() if _has_letter(path, letter)), None
    )


def _has_letter(path: str, letter: str) -> bool:
    """Return whether the font in this file can draw the letter."""
    return bool(font_manager.get_font(path).get_char_index(ord(letter)))


@functools.cache
def _installed_fonts() -> dict[str, str]:
    """Return the regular file of each family of fonts, by name, with sans-serif ones first."""
    manager = font_manager.fontManager
    # Matplotlib lists fonts only once, and so does not know those that were installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError):  # such as a font of coloured bitmaps
            manager.addfont(path)
    regular = [font for font in manager.ttflist if (font.style, font.weight) == ("normal", 400)]
    regular.sort(key=lambda font: ("Sans" not in font.name, font.name, font.fname))
    # The "Last Resort" font has a box for every letter.
    return {font.name: font.fname for font in regular if not re.search("Last ?Resort", font.name)}
