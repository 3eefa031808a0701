"""The kinds of study, each a package with a `study` and a `report` module."""

import importlib
from types import ModuleType

from operating_models.checks import position_of

_PACKAGES = {
    "simulation-estimation": "experiments.simulation",
    "estimability": "experiments.estimability",
    "posterior": "experiments.posterior",
    "sra-tables": "experiments.sra_tables",
    "demography": "experiments.demography",
    "equilibrium": "experiments.equilibrium",
}


def module_for(kind: str, name: str) -> ModuleType:
    """Import one module of a kind, so that workers never load the drawing libraries."""
    if (kind, name) == ("fit", "report"):  # results of `jaxmse fit`, which has no study file
        return importlib.import_module("experiments.assessment.report")
    position_of("kind", kind, list(_PACKAGES))
    return importlib.import_module(f"{_PACKAGES[kind]}.{name}")
