"""Which scenarios a study has: those listed, crossed with the levels of any factors."""

import itertools
from typing import Any

from operating_models import InputError

Levels = dict[str, str]


def scenarios_of(
    body: dict[str, Any], origin: str
) -> dict[str, tuple[Levels, list[dict[str, Any]]]]:
    """By name, each scenario's level of every factor, and the changes to apply in order."""
    factors = body.get("factors", {})
    if not isinstance(factors, dict):
        raise InputError(f"{origin}: factors: should hold a table for each factor")
    tables = {f"factors.{name}": levels for name, levels in factors.items()}
    if "scenarios" in body or not tables:
        tables = {"scenarios": body.get("scenarios", {"base": {}}), **tables}
    for key, levels in tables.items():
        if not isinstance(levels, dict) or not levels:
            raise InputError(f"{origin}: {key}: should hold one or more tables of settings")
        for name, own in levels.items():
            if not isinstance(own, dict) or not name.strip() or not name.isprintable():
                raise InputError(f"{origin}: {key}.{name}: should be a named table of settings")
            if "/" in name and len(tables) > 1:
                raise InputError(f"{origin}: {key}.{name}: a level's name cannot contain /")

    return {
        "/".join(names): (
            {key.removeprefix("factors."): name for key, name in zip(tables, names, strict=True)},
            [levels[name] for levels, name in zip(tables.values(), names, strict=True)],
        )
        for names in itertools.product(*tables.values())
    }
