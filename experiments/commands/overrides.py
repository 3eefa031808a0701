"""Joining a command's own options, such as `--blim`, with the keys given by `--set`."""

from collections.abc import Mapping

from experiments.studies.merging import merged, nested
from operating_models import InputError


def with_overrides(
    options: Mapping[str, object], overrides: Mapping[str, object]
) -> dict[str, object]:
    """Return one nested table of the `options` that are not None, and the dotted `overrides`.

    Raises:
        InputError: If a key is in both.
    """
    contents = {key: value for key, value in options.items() if value is not None}
    for key, value in overrides.items():
        if key in contents:
            raise InputError(f"{key} is given twice")
        contents = merged(contents, nested(key, value))
    return contents
