"""Running and showing studies. The names below are the public interface.

Each is imported on first use, so that the command line starts without waiting for JAX.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.advice.advising import advise_stock
    from experiments.assessment.fitting import fit_stock
    from experiments.reports.page import write_report
    from experiments.reports.residuals import plot_residuals
    from experiments.results import Results, load_results
    from experiments.running.runner import run_study
    from experiments.stocks.checking import check_stock
    from experiments.stocks.conditioned import load_conditioned
    from experiments.stocks.writing import import_stock
    from experiments.studies.catalogue import bundled_studies
    from experiments.studies.copying import init_study

IMPORTED_AT = time.time()

_MODULES = {
    "Results": "results",
    "advise_stock": "advice.advising",
    "bundled_studies": "studies.catalogue",
    "check_stock": "stocks.checking",
    "fit_stock": "assessment.fitting",
    "import_stock": "stocks.writing",
    "init_study": "studies.copying",
    "load_conditioned": "stocks.conditioned",
    "load_results": "results",
    "plot_residuals": "reports.residuals",
    "run_study": "running.runner",
    "write_report": "reports.page",
}

__all__ = [
    "Results",
    "advise_stock",
    "bundled_studies",
    "check_stock",
    "fit_stock",
    "import_stock",
    "init_study",
    "load_conditioned",
    "load_results",
    "plot_residuals",
    "run_study",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
