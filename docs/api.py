"""Writes `reference/api.md` from the public names and their docstrings."""

import importlib
import inspect
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parent / "reference" / "api.md"
_OPENING = """# API

`import jaxmse` gives every name on this page, as in `jaxmse.fit_stock(...)`. Each can also be
imported from the package that it is listed under. The tables show the arguments that a function
needs, and `help(jaxmse.fit_stock)` gives the optional ones, with units and shapes.
[Working in Python](../how-to/python.md) shows them in use. `python docs/api.py` writes this page.
"""


def page() -> str:
    """A table of functions and one of classes, for each package."""
    lines = [_OPENING]
    for name in ("operating_models", "estimators", "mse", "experiments"):
        package = importlib.import_module(name)
        members = {key: getattr(package, key) for key in package.__all__}
        lines.append(f"## `{name}`\n")
        for heading, is_class in (("Function", False), ("Class", True)):
            lines += [f"| {heading} | Summary |", "|---|---|"]
            lines += [
                f"| `{key}{'' if is_class else _arguments(member)}` | {_summary(member)} |"
                for key, member in members.items()
                if inspect.isclass(member) == is_class
            ]
            lines.append("")
    return "\n".join(lines)


def _arguments(function: Any) -> str:
    every = inspect.signature(function).parameters.values()
    needed = [
        own.name + "=" * (own.kind == own.KEYWORD_ONLY)
        for own in every
        if own.default is own.empty and own.kind != own.VAR_KEYWORD
    ]
    return f"({', '.join(needed + ['…'] * (len(needed) < len(every)))})"


def _summary(member: Any) -> str:
    return (inspect.getdoc(member) or "").partition("\n")[0]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
