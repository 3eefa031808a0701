"""Which scenarios a study has: those listed, crossed with any factors and sweeps."""

import itertools
from typing import Any

from experiments.studies.merging import nested
from operating_models import InputError
from operating_models.checks import naming

Levels = dict[str, str]


def scenarios_of(
    body: dict[str, Any], origin: str, separator: str
) -> dict[str, tuple[Levels, list[dict[str, Any]]]]:
    """By name, each scenario's level of every factor, and the changes to apply in order."""
    factors = body.get("factors", {})
    if not isinstance(factors, dict):
        raise InputError(f"{origin}: factors: should hold a table for each factor")
    tables = {f"factors.{name}": levels for name, levels in factors.items()}
    tables |= _swept(body.get("sweep", {}), origin)
    if "scenarios" in body or not tables:
        tables = {"scenarios": body.get("scenarios", {"base": {}}), **tables}
    for key, levels in tables.items():
        if not isinstance(levels, dict) or not levels:
            raise InputError(f"{origin}: {key}: should hold one or more tables of settings")
        for name, own in levels.items():
            if not isinstance(own, dict) or not name.strip() or not name.isprintable():
                raise InputError(f"{origin}: {key}.{name}: should be a named table of settings")
            if separator in name and len(tables) > 1:
                raise InputError(
                    f"{origin}: {key}.{name}: a level's name cannot contain {separator}"
                )

    return {
        separator.join(names): (
            {key.split(".", 1)[-1]: name for key, name in zip(tables, names, strict=True)},
            [levels[name] for levels, name in zip(tables.values(), names, strict=True)],
        )
        for names in itertools.product(*tables.values())
    }


def prefixes_of(levels: Levels, body: dict[str, Any]) -> list[str]:
    """What stands in the file before the keys of each of a scenario's changes."""

    def prefix(factor: str, level: str) -> str:
        if factor in body.get("factors", {}):
            return f"factors.{factor}.{level}."
        return f"scenarios.{level}." if factor == "scenarios" else "sweep."

    return [prefix(*pair) for pair in levels.items()]


def _swept(sweep: Any, origin: str, path: str = "") -> dict[str, dict[str, Any]]:
    """A factor for each list of values. Its key may be quoted whole, or be nested tables."""
    if not isinstance(sweep, dict):
        raise InputError(f"{origin}: sweep{path}: should be a list of values for a setting")
    factors: dict[str, dict[str, Any]] = {}
    for key, values in sweep.items():
        where = f"{path}.{key}"
        if not isinstance(values, list):
            factors |= _swept(values, origin, where)
            continue
        with naming(origin, f"sweep{where}"):
            levels = {
                f"{value:g}" if isinstance(value, float) else str(value).replace("/", "-"): nested(
                    where[1:], value
                )
                for value in values
            }
            if len(levels) < len(values) or any(isinstance(value, dict | list) for value in values):
                raise InputError("needs distinct single values; use factors for tables and lists")
        factors[f"sweep{where}"] = levels
    return factors
