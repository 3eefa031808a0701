"""A failed fit's message, without the paths of the machine that it ran on."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any


def without_paths(message: str, function: Callable[..., Any]) -> str:
    """Paths become relative to the study, so that results can be shared and failures counted.

    A function that a study file names has a `study_folder`. Any other's is the working folder.
    """
    if not message:
        return message
    study = getattr(function, "study_folder", None) or Path.cwd()
    temporary = rf"{_pattern(Path(tempfile.gettempdir()))}[\\/]+[^\s\\/'\"]+"
    for folder, pattern, name in (
        (study, _pattern(study) + r"[\\/]+", ""),
        (study, _pattern(study) + r"(?![\w.-])", "."),
        (Path(tempfile.gettempdir()), temporary, "<temporary>"),
        (Path.home(), _pattern(Path.home()) + r"(?![\w.-])", "~"),
    ):
        if folder != folder.parent:  # every path starts with the root
            message = re.sub(pattern, name, message)
    return message


def _pattern(folder: Path) -> str:
    """Matches it at the start of a path, with Windows's backslashes doubled or not."""
    return r"(?<![\w.])" + re.escape(str(folder)).replace(r"\\", r"[\\/]+")
