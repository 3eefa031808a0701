"""A failed fit's message, without the paths of the machine that it ran on."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path


def without_paths(message: str, function: Callable[..., object]) -> str:
    """Return the message with paths relative to the study, so that results can be shared.

    The study's folder is the `study_folder` of a function that a study file names, and otherwise
    the working folder. A temporary folder becomes "<temporary>", and the home folder "~".
    """
    if not message:
        return message
    study = getattr(function, "study_folder", None) or Path.cwd()
    temporary = rf"{_folder_pattern(Path(tempfile.gettempdir()))}[\\/]+[^\s\\/'\"]+"
    for folder, pattern, name in (
        (study, _folder_pattern(study) + r"[\\/]+", ""),
        (study, _folder_pattern(study) + r"(?![\w.-])", "."),
        (Path(tempfile.gettempdir()), temporary, "<temporary>"),
        (Path.home(), _folder_pattern(Path.home()) + r"(?![\w.-])", "~"),
    ):
        if folder != folder.parent:  # every path starts with the root
            message = re.sub(pattern, name, message)
    return message


def _folder_pattern(folder: Path) -> str:
    """Return a regular expression for the folder at the start of a path.

    It matches Windows's backslashes whether they are doubled or not.
    """
    return r"(?<![\w.])" + re.escape(str(folder)).replace(r"\\", r"[\\/]+")
