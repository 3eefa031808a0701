"""Running and showing studies. The names below are the public interface.

Each is imported on first use, so that the command line starts without waiting for JAX.
"""

import importlib
import time
from typing import Any

IMPORTED_AT = time.time()  # to tell whether a source file has been edited since
# The packages that hold the source. The package `jaxmse` only offers their names.
PACKAGES = ("operating_models", "estimators", "mse", "experiments")
# The module that defines each public name.
_MODULES = {
    "Results": "storage.results",
    "advise_stock": "commands.advise.advising",
    "bundled_studies": "catalogue",
    "check_stock": "commands.check",
    "export_slick": "kinds.closed_loop.slick",
    "find_reference_points": "commands.reference_points.finding",
    "fit_stock": "commands.fit.fitting",
    "import_stock": "stocks.writing",
    "init_study": "copying",
    "load_conditioned": "stocks.conditioned",
    "load_results": "storage.results",
    "plot_residuals": "reports.residuals",
    "run_study": "launching",
    "write_report": "launching",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    """Import the module of a public name on first use, and return that name's value."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
