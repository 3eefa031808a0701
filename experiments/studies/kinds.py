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
    "decision-table": "experiments.decisions",
    "vpa-projections": "experiments.vpa_projections",
    "closed-loop": "experiments.closed_loop",
    "closure-experiment": "experiments.closure",
}
# Results of commands that have no study file.
_COMMANDS = {"fit": "experiments.assessment", "advice": "experiments.advice"}


def module_for(kind: str, name: str) -> ModuleType:
    """Import one module of a kind, so that workers never load the drawing libraries."""
    if kind in _COMMANDS and name == "report":
        return importlib.import_module(f"{_COMMANDS[kind]}.report")
    position_of("kind", kind, list(_PACKAGES))
    return importlib.import_module(f"{_PACKAGES[kind]}.{name}")
