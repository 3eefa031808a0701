"""Naming a user's file that would be imported in place of one of jaxmse's packages."""

from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("operating_models", "estimators", "mse", "experiments")


def refuse_shadows() -> None:
    """Raise an ImportError if a user's file or folder hides one of jaxmse's packages.

    Python looks in a script's own folder first, so `mse.py` there would be imported instead.
    """
    installed = Path(__file__).resolve().parents[1]
    for name in _PACKAGES:
        if (spec := find_spec(name)) is None:
            continue  # its import says so
        found = Path(next(iter(spec.submodule_search_locations or [str(spec.origin)])))
        if found.resolve() != (installed / name).resolve():
            raise ImportError(
                f"{found} has the name of one of jaxmse's packages, `{name}`, and Python finds it "
                f"first. Rename it, say to my_{found.name}, and restart Python if it is running"
            )


refuse_shadows()
